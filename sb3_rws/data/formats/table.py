"""What every table shares, whether text, a workbook, Parquet or a DataFrame: from its columns to the rows of a log."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from sb3_rws.data.columns import Description
from sb3_rws.data.ends import FLAG_KINDS
from sb3_rws.data.errors import DatasetError, check_size, listed, warn
from sb3_rws.data.formats.csv_columns import Columns, matching_order
from sb3_rws.data.formats.csv_numbers import holds_numbers
from sb3_rws.data.names import EXTRA_PREFIX, MARKERS, NEXT_PREFIX, is_bookkeeping, plain
from sb3_rws.data.options import ReadOptions
from sb3_rws.data.ordering import Markers
from sb3_rws.data.rows import Rows

#: Some rows' numbers in the file, and their values by column: 1-D, or 2-D where the cells hold vectors.
Chunk = tuple[np.ndarray, Mapping[int, np.ndarray]]
SAMPLE_ROWS = 200
#: The markers whose cells need not be numbers.
TEXT_MARKERS = ("episode", "time")
_SENTENCE = re.compile(r"[^\W\d_][^(\[]*[ ./]|\W+\w.*\.[a-z]{3,4}$")
_TEXT_NAME = re.compile("language|instruction|prompt|task|text|name|note")


def no_header(seen: Sequence[str], options: ReadOptions) -> str:
    """What a table lacks when :func:`find_columns` finds nothing in it."""
    missing = [name for names in options.named.values() for name in names if plain(name) not in map(plain, seen)]
    wanted = f"the column {listed(missing)}" if missing else "columns such as observation_0 and action_0"
    return f"needs a header with {wanted}, but has {listed(seen)}. Other names, or column numbers, go in columns= (--columns)"


def settled(
    header: Sequence[str], columns: Columns, cells_of: Callable[[int], Iterable[Any]], options: ReadOptions
) -> Columns:
    """Return the columns without those of sentences and file names. ``cells_of`` gives a column's first cells."""

    def has_numbers(index: int) -> bool:
        cells = (cell for cell in cells_of(index) if cell is not None)
        return any(holds_numbers(cell) if isinstance(cell, str) else np.asarray(cell).dtype.kind in "biuf" for cell in cells)

    def is_text(index: int) -> bool:
        cells = (cell for cell in cells_of(index) if isinstance(cell, str | bytes) and cell.strip())
        return not has_numbers(index) and any(
            _TEXT_NAME.search(plain(header[index])) or _SENTENCE.match(str(cell)) for cell in cells
        )

    texts = {
        index for field in columns.keys() - MARKERS.keys() - options.named.keys() for index in columns[field] if is_text(index)
    }
    used = {index for indices in columns.values() for index in indices}
    unread = [
        name for index, name in enumerate(header) if index not in used and not is_bookkeeping(name) and has_numbers(index)
    ]
    if unread and "observation" not in options.named:
        warn(
            f"Left out the columns {listed(unread)}. To keep some as an extra observation, pass "
            f"columns={{'{EXTRA_PREFIX}<key>': [...]}} (--columns {EXTRA_PREFIX}<key>=...)."
        )
    kept = {field: [index for index in indices if index not in texts] for field, indices in columns.items()}
    return {
        field: indices or columns[field] for field, indices in kept.items() if indices or field in ("observation", "action")
    }


def rows_of(
    header: Sequence[str],
    columns: Columns,
    chunks: Iterable[Chunk],
    unit: str,
    options: ReadOptions,
    units: Sequence[str] = (),
) -> Rows:
    """
    Return a table's rows by field.

    :param unit: What the file calls a row, for messages.
    :param units: The table's row of units.
    """
    columns = _with_matching_axes(header, columns, options)
    vectors = {field: indices for field, indices in columns.items() if field not in MARKERS}
    parts: dict[str | int, list[np.ndarray]] = {}
    sources: dict[str, list[int]] = {}
    n_bytes = 0
    for numbers, values in chunks:
        parts.setdefault("numbers", []).append(numbers)
        for field, indices in vectors.items():
            with np.errstate(over="ignore"):  # reported as infinite, with its place
                block = np.vstack([values[index].T for index in indices], dtype=np.float32).T
            parts.setdefault(field, []).append(block)
            sources[field] = [index for index in indices for _ in range(values[index][:1].size)]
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
    sources = {field.removeprefix(EXTRA_PREFIX): indices for field, indices in sources.items()}
    _drop_restatements(fields, sources, header, options)
    names, below = (
        {field: [row[index] for index in indices] for field, indices in sources.items()}
        for row in (header, units or [""] * len(header))
    )
    rows = Rows(fields, following, markers, lambda row: f"{unit} {row_numbers[row]}", names)
    rows.description, rows.time_unit = (
        Description.of_header(names, below),
        units[columns["time"][0]] if units and "time" in columns else "",
    )
    return rows


def _drop_restatements(
    fields: dict[str, np.ndarray], sources: dict[str, list[int]], header: Sequence[str], options: ReadOptions
) -> None:
    """Beside a whole ``action`` or ``observation.state``, some tables have its parts, and the same in other terms."""

    def is_within(part: np.ndarray, whole: np.ndarray) -> bool:
        return all((whole[:1000] == column[:, None]).all(axis=0).any() for column in part[:1000].T)

    for key in [key for key in fields if key.startswith("state.") and is_within(fields[key], fields["observation"])]:
        del fields[key], sources[key]
    cells, actions = np.array([header[index] for index in sources["action"]]), fields["action"]
    parts = [name for name in dict.fromkeys(cells.tolist()) if re.match(r"action[./]\D", name)]
    if "action" in options.named or not parts or not (is_whole := cells == "action").any():
        return
    if any(is_within(actions[:, cells == part], actions[:, is_whole]) for part in parts):
        fields["action"], sources["action"] = actions[:, is_whole], [header.index("action")] * is_whole.sum()
        reading = f"The action is 'action' alone, which {listed(parts)} seem to restate. To join them to it"
    else:
        reading = f"The action is 'action' joined with {listed(parts)}. If those only restate it"
    warn(f"{reading}, list the action's columns in columns={{'action': [...]}} (--columns action=...).")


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

    with suppress(ValueError, TypeError):
        return times.astype(float)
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
            own = Description.of_header({"observation": names["observation"]}, {}).names["observation"]
            names["achieved_goal"] = list(options.for_columns(own, None).goals_in(np.array([names["observation"]]))[0])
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
