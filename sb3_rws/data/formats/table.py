"""What every table shares, whether text, a workbook, Parquet or a DataFrame: from its columns to the rows of a log."""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from sb3_rws.data.ends import FLAG_KINDS
from sb3_rws.data.errors import DatasetError, check_size, listed, warn
from sb3_rws.data.formats.csv_columns import Columns, find_columns, matching_order
from sb3_rws.data.names import EXTRA_PREFIX, MARKERS, NEXT_PREFIX, is_bookkeeping, plain
from sb3_rws.data.options import ReadOptions
from sb3_rws.data.ordering import Markers
from sb3_rws.data.rows import Rows

#: Some rows' numbers in the file, and their values by column: 1-D, or 2-D where the cells hold vectors.
Chunk = tuple[np.ndarray, Mapping[int, np.ndarray]]


def needed_columns(header: Sequence[str], options: ReadOptions) -> Columns | None:
    """As :func:`find_columns`, without a time that a step makes needless."""
    columns = find_columns(header, options.named)
    if columns and "time" in options.named and "step" not in options.named:
        columns.pop("step", None)
    elif (
        columns
        and "episode" in columns
        and any(plain(header[index]) in ("step", "frame_index") for index in columns.get("step", ()))
    ):
        columns.pop("time", None)
    if columns:
        columns.pop("length", None)
    return columns


def no_header(seen: Sequence[str], options: ReadOptions) -> str:
    """What a table lacks when :func:`find_columns` finds nothing in it."""
    missing = [name for names in options.named.values() for name in names if plain(name) not in map(plain, seen)]
    wanted = f"the column {listed(missing)}" if missing else "columns such as observation_0 and action_0"
    return f"needs a header with {wanted}, but has {listed(seen)}. Other names, or column numbers, go in columns= (--columns)"


def warn_of_unread(
    header: Sequence[str], columns: Columns, holds_numbers: Callable[[int], bool], options: ReadOptions
) -> None:
    """Name the numeric columns that no field takes, unless the user has picked the observation's."""
    used = {index for indices in columns.values() for index in indices}
    unread = [
        name for index, name in enumerate(header) if index not in used and not is_bookkeeping(name) and holds_numbers(index)
    ]
    if unread and "observation" not in options.named:
        warn(
            f"Left out the columns {listed(unread)}. To keep some as an extra observation, pass "
            f"columns={{'{EXTRA_PREFIX}<key>': [...]}} (--columns {EXTRA_PREFIX}<key>=...)."
        )


def rows_of(header: Sequence[str], columns: Columns, chunks: Iterable[Chunk], unit: str, options: ReadOptions) -> Rows:
    """:param unit: What the file calls a row, for messages."""
    columns = _with_matching_axes(header, columns, options)
    vectors = {field: indices for field, indices in columns.items() if field not in MARKERS}
    parts: dict[str | int, list[np.ndarray]] = {}
    names: dict[str, list[str]] = {}
    n_bytes = 0
    for numbers, values in chunks:
        parts.setdefault("numbers", []).append(numbers)
        for field, indices in vectors.items():
            with np.errstate(over="ignore"):  # reported as infinite, with its place
                block = np.vstack([values[index].T for index in indices], dtype=np.float32).T
            parts.setdefault(field, []).append(block)
            names[field] = [header[index] for index in indices for _ in range(values[index][:1].size)]
            check_size(n_bytes := n_bytes + block.nbytes, options.max_bytes)
        for index in {index for kind in MARKERS for index in columns.get(kind, ())}:
            if values[index].ndim > 1 and values[index].shape[1] > 1:
                raise DatasetError(f"the column '{header[index]}' needs one value in each row, not a vector")
            parts.setdefault(index, []).append(values[index].ravel())
    if not parts:
        raise DatasetError("the dataset is empty: there are no rows below the header")
    row_numbers = np.concatenate(parts.pop("numbers"))
    markers: Markers = {}
    for kind in MARKERS.keys() & columns.keys():
        markers[kind] = {header[index].strip(): _marker(kind, np.concatenate(parts[index])) for index in columns[kind]}
    fields = {field: _stacked(parts.pop(field)) for field in vectors}
    following = {field.removeprefix(NEXT_PREFIX): fields.pop(field) for field in vectors if field.startswith(NEXT_PREFIX)}
    for field, next_states in following.items():
        if field not in fields or next_states.shape != fields[field].shape:
            raise DatasetError(f"the columns of '{NEXT_PREFIX}{field}' are not as many as those of '{field}'")
    fields = {field.removeprefix(EXTRA_PREFIX): values for field, values in fields.items()}
    names = {field.removeprefix(EXTRA_PREFIX): labels for field, labels in names.items()}
    return Rows(fields, following, markers, lambda row: f"{unit} {row_numbers[row]}", names)


def _stacked(blocks: list[np.ndarray]) -> np.ndarray:
    stacked = np.empty((sum(map(len, blocks)), blocks[0].shape[1]), np.float32)
    return np.concatenate(blocks, out=stacked)


def _marker(kind: str, values: np.ndarray) -> np.ndarray:
    if kind in FLAG_KINDS:
        return np.where(np.isnan(values), kind == "not_done", values)
    return _seconds(values) if kind == "time" and values.dtype == object else values


def _seconds(times: np.ndarray) -> np.ndarray:
    """Times written as numbers or ISO dates. Any other form is NaN, as 01/02 may be in January or in February."""
    import pandas as pd

    numbers = pd.to_numeric(pd.Series(times).astype(str).str.replace(",", "."), errors="coerce")
    if numbers.notna().any():
        return numbers.to_numpy(float)
    dates = pd.to_datetime(pd.Series(times), format="ISO8601", errors="coerce", utc=True)
    return (dates - dates.min()).dt.total_seconds().to_numpy(float)


def _with_matching_axes(header: Sequence[str], columns: Columns, options: ReadOptions) -> Columns:
    """Put each field's columns in the order of the field that it is compared with."""
    names = {field: [header[index] for index in indices] for field, indices in columns.items()}
    if options.goal_columns is not None:
        try:
            names["achieved_goal"] = list(options.goals_in(np.array([names["observation"]]))[0])
        except DatasetError:  # the cells hold vectors, which have no labels
            names.pop("achieved_goal", None)
    pairs = {"desired_goal": "achieved_goal", "next_observation": "observation"}
    pairs |= {"next_achieved_goal": "achieved_goal"} if options.goal_columns is None else {}
    matched = dict(columns)
    for field, reference in pairs.items():
        is_open = field in names and reference in names and field not in options.named
        if is_open and (order := matching_order(names[field], names[reference])):
            matched[field] = [columns[field][position] for position in order]
    return matched
