"""
The two ways in which files lay episodes out in named arrays.

The episodic layout (WGCSL, GoFAR, GOAT) has one entry per episode in ``o``, ``ag``, ``u`` and ``g``, or a group of
arrays per episode (robomimic, d3rlpy 2). The flat layout (D4RL, OGBench) has one row per step, and markers of the ends.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from statistics import median
from typing import Any

import numpy as np

from sb3_rws.data.array_names import METADATA, NAMES, Selection, is_worth_a_word, odd_arrays, select
from sb3_rws.data.columns import Description, numbered
from sb3_rws.data.ends import FLAG_KINDS
from sb3_rws.data.episodes import FLAGS, Labelled, as_table
from sb3_rws.data.errors import DatasetError, check_size, listed, naming, warn
from sb3_rws.data.formats.arrays import NamedArrays, Stored, decode_description, decode_metadata
from sb3_rws.data.names import EXTRA_PREFIX, NEXT_PREFIX, STATE_FIELDS, STEP_FIELDS
from sb3_rws.data.nesting import depth, flattened, length
from sb3_rws.data.options import ReadOptions
from sb3_rws.data.ordering import Markers
from sb3_rws.data.pictures import is_picture
from sb3_rws.data.rows import Rows
from sb3_rws.data.store import FINAL_ACTION, EpisodeStore
from sb3_rws.data.timing import gaps_in, rate_of


def episodes_of(found: NamedArrays, options: ReadOptions) -> EpisodeStore:
    """Name what a reader has found, and split it into episodes."""
    wanted = options.split_among(found.splits)
    if found.groups is None:
        return dataset_from_arrays(found.arrays, options)
    groups = found.groups if wanted is None else (group for group in found.groups if group[0] in wanted)
    return dataset_from_groups(groups, options, found.metadata, found.keep_all, found.description)


def dataset_from_arrays(arrays: Mapping[str, Any], options: ReadOptions) -> EpisodeStore:
    """Read either layout."""
    options.refuse("decimal", source="arrays")
    selection = _selection(arrays := flattened(arrays), options)
    arrays, _ = _read(arrays, selection.names | {METADATA}, options.max_bytes)
    metadata = decode_metadata(arrays[METADATA]) if METADATA in arrays else {}
    description = decode_description(arrays[METADATA]) if METADATA in arrays else None
    for name in selection.names - selection.markers.keys():
        if not isinstance(arrays[name], list | np.ndarray) or getattr(arrays[name], "ndim", 1) == 0:
            raise DatasetError(f"'{name}' must be an array or a list, not {arrays[name]!r:.40}")
    first, actions = selection.fields["observation"][0], arrays[selection.fields["action"][0]]
    state_depth = 2 if is_picture(arrays[first]) else depth(arrays[first])
    if first == "o" or len(actions) == 0 or max(np.ndim(actions[0]), state_depth - 1) >= 2:
        names = [name for name in selection.names if length(arrays[name]) is not None]
        _check_equal_lengths({name: arrays[name] for name in [first, *names]}, "episodes")
        _warn_of_unread(name for name in arrays.keys() - names - selection.skipped if _could_be_data(arrays[name]))
        episodes = ((f"episode {index}", {name: arrays[name][index] for name in names}) for index in range(len(actions)))
        return dataset_from_groups(episodes, options, metadata, description=description)
    if len(arrays[first]) == len(actions) + 1 and (options.is_part or options.episode_ends is not None or options.cut):
        return dataset_from_groups([("the episode", arrays)], options, metadata)
    _warn_of_unread(name for name in arrays.keys() - selection.names - selection.skipped if _could_be_data(arrays[name]))
    rows = _flat_rows(arrays, selection)
    rows.metadata, rows.description = metadata | _origins(selection), description or _description(arrays, selection)
    store = rows.to_episodes(options)
    store.has_discounts, store.final_actions = "discount" in arrays, None if METADATA in arrays else store.final_actions
    return store


def dataset_from_groups(
    groups: Iterable[Labelled],
    options: ReadOptions,
    metadata: Mapping[str, Any] | None = None,
    keep_all: bool = False,
    description: Description | None = None,
) -> EpisodeStore:
    """
    Read episodes that each have named arrays of their own.

    :param keep_all: Offer the arrays of unknown names as extra observations.
    """
    options.refuse("decimal", source="arrays")
    if ordering := options.named.keys() & {"episode", "step", "time", "length"}:
        raise DatasetError(f"columns= cannot give {listed(ordering)} here: the file keeps its episodes apart, each in order")
    selections: dict[tuple[str, ...], Selection] = {}
    unread: set[str] = set()
    rates: list[float] = []

    def episodes() -> Iterator[Labelled]:
        nonlocal options, description
        n_bytes, first_names = 0, None
        for label, group in groups:
            with naming(label):
                if not isinstance(group, Mapping):
                    raise DatasetError(f"expected a dict of arrays, got {type(group).__name__}")
                if (names := tuple(arrays := flattened(group))) not in selections:
                    selections[names] = _selection(arrays, options)
                selection = selections[names]
                arrays, n_bytes = _read(arrays, selection.names, options.max_bytes, n_bytes)
                if first_names is None:
                    first_names, description = selection.fields["observation"], description or _description(arrays, selection)
                    options = options.for_columns(description.names.get("observation"), arrays[first_names[0]])
                elif len(first_names) > 1 and (own := selection.fields["observation"]) != first_names:
                    raise DatasetError(f"its observation is {listed(own)}, but the first episode's is {listed(first_names)}")
                others = {name: arrays[name] for name in arrays.keys() - selection.names - selection.skipped}
                unread.update(name for name, values in others.items() if not keep_all and _could_be_data(values))
                episode = (others if keep_all else {}) | _episode(arrays, selection, options)
                rates.extend(_check_clocks(arrays, selection, episode, label, options))
            yield label, episode

    store = EpisodeStore.from_labelled(episodes(), trusted=options.episode_ends)
    _warn_of_unread(unread)
    store.has_discounts, described = "discount" in next(iter(selections)), options.with_goal(description or Description())
    metadata = {**(metadata or {}), **_origins(next(iter(selections.values())))}
    return store.described(metadata=metadata, description=described, fps=described.fps or (median(rates) if rates else None))


def _selection(arrays: Mapping[str, Any], options: ReadOptions) -> Selection:
    odd = odd_arrays(arrays, options.named)
    for name in [] if options.columns else [name for name in arrays if name in NAMES["observation"][:4]]:
        check_size(getattr(arrays[name], "bytes_in_memory", 0), options.max_bytes)  # whatever else the file may lack
    for reason in dict.fromkeys(odd.values()):
        if names := [name for name in odd if odd[name] == reason and not name.startswith("next")]:
            warn(f"Left out {listed(names)}: {reason}.")
    selection = select([name for name in arrays if name not in odd], options.named, _pictures_in(arrays), options.pictures)
    selection.skipped = odd.keys() | (set() if options.pictures else _pictures_in(arrays) - selection.names)
    return selection


def _read(arrays: Mapping[str, Any], names: set[str], max_bytes: int, n_bytes: int = 0) -> tuple[dict[str, Any], int]:
    """The arrays with the named ones read from their file, and the bytes that all so far take."""
    stored = {name: array for name, array in arrays.items() if name in names and isinstance(array, Stored)}
    check_size(n_bytes := n_bytes + sum(array.bytes_in_memory for array in stored.values()), max_bytes)
    return flattened({**arrays, **{name: array.read() for name, array in stored.items()}}), n_bytes


def _description(arrays: Mapping[str, Any], selection: Selection) -> Description:
    """A column is named after its array, where that is one of a group."""
    names = {}
    for field, own in selection.fields.items():
        if (len(own) > 1 or "/" in own[0] or own[0] not in NAMES.get(field, own)) and all(
            length(arrays[name]) for name in own
        ):
            keys = [re.sub(r"^(o|obs|observations?|actions?)/", "", name) for name in own]
            names[field] = (
                numbered([key for key, name in zip(keys, own, strict=True) for _ in range(np.size(arrays[name][0]))])
                if depth(arrays[own[0]]) <= 2
                else []
            )
    return Description(names)


def _check_clocks(
    arrays: Mapping[str, Any], selection: Selection, episode: dict[str, Any], label: str, options: ReadOptions
) -> list[float]:
    """Flag the gaps in an episode's time as ends. Returns its frame rate, if it tells one."""
    for name in [name for name, kind in selection.markers.items() if kind == "time"]:
        times = np.ravel(arrays[name])
        if times.dtype.kind in "iuf" and len(times) > 1 and 0 <= len(episode["observation"]) - len(times) <= 1:
            is_end = np.arange(len(times)) == len(times) - 1
            is_gap = gaps_in(times, is_end, name, f"{label}, step {{}}".format, options.episode_ends is None)
            episode[FLAGS] |= {f"a gap in {name}": ("done", is_gap)} if is_gap.any() else {}
            return [rate] if (rate := rate_of(times, is_end | is_gap, name)) else []
    return []


def with_achieved_goal(episode: dict[str, Any], options: ReadOptions) -> dict[str, Any]:
    """Fill in ``achieved_goal`` from the observation, if it is missing or the user named its columns."""
    if "achieved_goal" in episode and options.goal_columns is None:
        return episode
    episode = {key: values for key, values in episode.items() if key != "next_achieved_goal"}
    prefixes = [prefix for prefix in ("", NEXT_PREFIX) if f"{prefix}observation" in episode]
    return episode | {
        f"{p}achieved_goal": options.goals_in(as_table(episode[f"{p}observation"], "observation")) for p in prefixes
    }


def with_options(dataset: EpisodeStore, options: ReadOptions, source: str) -> EpisodeStore:
    """Episodes whose fields and ends are settled already, with the one option that can still apply."""
    options.refuse("columns", "decimal", "episode_ends", source=source)
    if options.goal_columns is None:
        return dataset
    options = options.for_columns(dataset.names.get("observation"), dataset["observation"])
    goals = options.goals_in(dataset["observation"])
    if "desired_goal" in dataset and goals.shape[1:] != dataset["desired_goal"].shape[1:]:
        raise DatasetError(
            f"goal_columns picks {goals.shape[1]} values, but 'desired_goal' has {dataset['desired_goal'].shape[1]}"
        )
    return dataset.with_arrays({**dataset.arrays, "achieved_goal": goals}, options.with_goal(dataset.description))


def _pictures_in(arrays: Mapping[str, Any]) -> set[str]:
    def holds_pictures(values: Any) -> bool:
        return getattr(values, "dtype", None) == np.uint8 and values.ndim >= 4

    return {name for name, values in arrays.items() if holds_pictures(values)}


def _could_be_data(values: Any) -> bool:
    if isinstance(values, Stored):
        return values.ndim > 0 and values.dtype.kind in "biufO"
    return bool(length(values)) and not isinstance(values[0], str | bytes)


def _warn_of_unread(names: Iterable[str]) -> None:
    unread = sorted(filter(is_worth_a_word, names))
    if actions := [name for name in unread if re.search(r"(^|[_/.])actions?($|[_/.])", name)]:
        warn(
            f"Left out {listed(actions)}, which may restate the action, or be a further part of it. If so, list "
            f"all its parts: "
            f"columns={{'action': [..., '{actions[0]}']}} (--columns action=...,{actions[0]})."
        )
    if unread := [name for name in unread if name not in actions]:
        warn(
            f"Left out {listed(unread)}. To keep one as an extra observation, pass "
            f"columns={{'{EXTRA_PREFIX}<key>': '{unread[0]}'}} (--columns {EXTRA_PREFIX}<key>={unread[0]})."
        )


def _origins(selection: Selection) -> dict[str, Any]:
    """The order in which arrays were joined, which whoever runs the policy must follow."""
    joined = {field: names for field, names in selection.fields.items() if len(names) > 1}
    return {"joined": joined} if joined else {}


def _joined(arrays: Mapping[str, Any], names: list[str]) -> Any:
    if len(names) == 1:
        return arrays[names[0]]
    tables = {name: as_table(arrays[name], name) for name in names}
    _check_equal_lengths(tables, "rows")
    if pictures := [name for name, table in tables.items() if is_picture(table)]:
        raise DatasetError(f"{listed(pictures)} cannot be joined with other arrays; give a picture a field of its own")
    return np.hstack(list(tables.values()))


def _episode(arrays: Mapping[str, Any], selection: Selection, options: ReadOptions) -> dict[str, Any]:
    episode = {field: _joined(arrays, names) for field, names in selection.fields.items()}
    episode |= {NEXT_PREFIX + field: _joined(arrays, names) for field, names in selection.following.items()}
    flags = {name: (kind, arrays[name]) for name, kind in selection.markers.items() if kind in FLAG_KINDS}
    if not selection.following and 1 < (length(episode["action"]) or 0) == length(episode["observation"]):
        episode[FINAL_ACTION] = episode["action"][-1]
    return with_achieved_goal(episode, options) | {FLAGS: flags}


def _check_equal_lengths(arrays: Mapping[str, Any], unit: str) -> None:
    first, expected = next((name, len(values)) for name, values in arrays.items())
    for name, values in arrays.items():
        if len(values) != expected:
            raise DatasetError(f"'{name}' has {len(values)} {unit}, but '{first}' has {expected}")


def _flat_rows(arrays: Mapping[str, Any], selection: Selection) -> Rows:
    def table(field: str, names: list[str]) -> np.ndarray:
        values = _joined(arrays, names)
        is_matrix = field not in STATE_FIELDS + STEP_FIELDS and getattr(values, "ndim", 0) == 3
        return as_table(values.reshape(len(values), -1) if is_matrix else values, names[0])

    fields = {field: table(field, names) for field, names in selection.fields.items()}
    following = {field: table(field, names) for field, names in selection.following.items()}
    n_rows = len(fields["observation"])
    markers: Markers = {}
    for name, kind in selection.markers.items():
        kind, values = _marker(name, kind, np.ravel(arrays[name]), n_rows)
        if len(values) == n_rows or kind in FLAG_KINDS or 2 * len(values) > max(n_rows, 2):  # fewer describe whole episodes
            markers.setdefault(kind, {})[name] = values
    _check_equal_lengths(
        {name: arrays[name] for names in (*selection.fields.values(), *selection.following.values()) for name in names}
        | {name: values for named in markers.values() for name, values in named.items()},
        "rows",
    )
    for field, values in following.items():
        if values.shape != fields[field].shape:
            raise DatasetError(f"'{selection.following[field][0]}' has shape {values.shape}, not {fields[field].shape}")
    return Rows(fields, following, markers, next_name=selection.following.get("observation", [""])[0])


def _marker(name: str, kind: str, values: np.ndarray, n_rows: int) -> tuple[str, np.ndarray]:
    """A marker with a value per row. Some files list each episode's length, start or end in its place."""
    is_list_of_rows = values.dtype.kind in "iu" and 0 < len(values) < n_rows and (np.diff(values) > 0).all()
    if kind == "length":
        if values.sum() != n_rows:
            raise DatasetError(f"'{name}' adds up to {values.sum()}, but there are {n_rows} rows")
        stops = np.cumsum(values)
    elif kind == "first" and is_list_of_rows and values[0] == 0:
        stops = values[1:]
    elif kind == "done" and is_list_of_rows and values[-1] in (n_rows, n_rows - 1):
        stops = values + (n_rows - values[-1])
    else:
        return kind, values.astype(str) if values.dtype.kind == "S" else values
    return "episode", np.searchsorted(stops, np.arange(n_rows), side="right")
