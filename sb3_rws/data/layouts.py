"""
The two ways in which files lay episodes out in named arrays.

The episodic layout (WGCSL, GoFAR, GOAT) has one entry per episode in ``o``, ``ag``, ``u`` and ``g``, or a group of
arrays per episode (robomimic, d3rlpy 2). The flat layout (D4RL, OGBench) has one row per step, and markers of the ends.
"""

import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from sb3_rws.data.array_names import METADATA, NAMES, Selection, is_worth_a_word, may_be_read, select
from sb3_rws.data.ends import FLAG_KINDS
from sb3_rws.data.episodes import FLAGS, Labelled, as_table
from sb3_rws.data.errors import DatasetError, listed, naming, warn
from sb3_rws.data.names import EXTRA_PREFIX, NEXT_PREFIX, STATE_FIELDS, STEP_FIELDS
from sb3_rws.data.options import ReadOptions
from sb3_rws.data.ordering import Markers
from sb3_rws.data.pictures import is_picture
from sb3_rws.data.rows import Rows
from sb3_rws.data.store import EpisodeStore

NEXT_NAMES = {"observation": "next_observations", "achieved_goal": "next_achieved_goals"}
END_FLAGS = ("terminals", "timeouts", "dones", "terminations", "truncations")
VERSION = 1


def is_used(name: object, options: ReadOptions | None = None) -> bool:
    """Whether a layout may read the array of this name. Readers skip the others."""
    return may_be_read(name, options.named if options else {})


def dataset_from_arrays(arrays: Mapping[str, Any], options: ReadOptions) -> EpisodeStore:
    """Read either layout. An array that a reader skipped is given as ``...``."""
    options.refuse("decimal", source="arrays")
    arrays = flattened(arrays)
    selection = select(arrays, options.named, _pictures_in(arrays), options.pictures)
    metadata = decode_metadata(arrays[METADATA]) if METADATA in arrays else {}
    for name in selection.names - selection.markers.keys():
        if not isinstance(arrays[name], list | np.ndarray) or getattr(arrays[name], "ndim", 1) == 0:
            raise DatasetError(f"'{name}' must be an array or a list, not {arrays[name]!r:.40}")
    first, actions = selection.fields["observation"][0], arrays[selection.fields["action"][0]]
    state_depth = 2 if is_picture(arrays[first]) else depth(arrays[first])
    if first == "o" or len(actions) == 0 or max(np.ndim(actions[0]), state_depth - 1) >= 2:
        names = [name for name in selection.names if _length(arrays[name]) is not None]
        _check_equal_lengths({name: arrays[name] for name in [first, *names]}, "episodes")
        skipped = dict.fromkeys((name for name in arrays if name not in names and _could_be_data(arrays[name])), ...)
        episodes = (
            (f"episode {index}", skipped | {name: arrays[name][index] for name in names}) for index in range(len(actions))
        )
        return dataset_from_groups(episodes, options, metadata)
    if len(arrays[first]) == len(actions) + 1 and (options.is_part or options.episode_ends is not None):
        return dataset_from_groups([("the episode", arrays)], options, metadata)
    _warn_of_unread(name for name in arrays.keys() - selection.names if _could_be_data(arrays[name]))
    rows = _flat_rows(arrays, selection)
    rows.metadata = metadata | _origins(selection)
    return rows.to_episodes(options)


def dataset_from_groups(
    groups: Iterable[Labelled], options: ReadOptions, metadata: Mapping[str, Any] | None = None, keep_all: bool = False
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

    def episodes() -> Iterator[Labelled]:
        for label, group in groups:
            with naming(label):
                if not isinstance(group, Mapping):
                    raise DatasetError(f"expected a dict of arrays, got {type(group).__name__}")
                arrays = flattened(group)
                if (names := tuple(arrays)) not in selections:
                    selections[names] = select(names, options.named, _pictures_in(arrays), options.pictures)
                others = {name: arrays[name] for name in arrays.keys() - selections[names].names}
                unread.update(name for name, values in others.items() if not keep_all and _could_be_data(values))
                episode = (others if keep_all else {}) | _episode(arrays, selections[names], options)
            yield label, episode

    store = EpisodeStore.from_labelled(episodes(), trusted=options.episode_ends)
    _warn_of_unread(unread)
    return store.described(metadata={**(metadata or {}), **_origins(next(iter(selections.values())))})


def flattened(arrays: Mapping[Any, Any], prefix: str = "") -> dict[str, Any]:
    """Nested dicts, and lists with a dict per step, as arrays named ``outer/inner``."""
    flat: dict[str, Any] = {}
    for key, values in arrays.items():
        if _holds_dicts(values):
            keys = dict.fromkeys(inner for step in _dicts_in(values) for inner in step)
            flat |= flattened({inner: _column(values, inner) for inner in keys}, f"{prefix}{key}/")
        elif values is not None:
            flat[f"{prefix}{key}"] = values
    return flat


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
    goals = options.goals_in(dataset["observation"])
    if "desired_goal" in dataset and goals.shape[1:] != dataset["desired_goal"].shape[1:]:
        raise DatasetError(
            f"goal_columns picks {goals.shape[1]} values, but 'desired_goal' has {dataset['desired_goal'].shape[1]}"
        )
    return type(dataset)({**dataset.arrays, "achieved_goal": goals}, dataset.lengths, dataset.metadata, dataset.source)


def _pictures_in(arrays: Mapping[str, Any]) -> set[str]:
    def holds_pictures(values: Any) -> bool:
        return getattr(values, "dtype", None) == np.uint8 and values.ndim >= 4

    return {name for name, values in arrays.items() if holds_pictures(values)}


def _is_list(values: Any) -> bool:
    return isinstance(values, list | tuple) or (isinstance(values, np.ndarray) and values.dtype == object and values.ndim > 0)


def _holds_dicts(values: Any) -> bool:
    return isinstance(values, Mapping) or (_is_list(values) and len(values) > 0 and _holds_dicts(values[0]))


def _dicts_in(values: Any) -> Iterator[Mapping[Any, Any]]:
    if isinstance(values, Mapping):
        yield values
    for inner in values if _is_list(values) else ():
        yield from _dicts_in(inner)


def _column(values: Any, key: Any) -> Any:
    if isinstance(values, Mapping):
        return values.get(key)
    return [_column(inner, key) for inner in values] if _is_list(values) else None


def _length(values: Any) -> int | None:
    return len(values) if isinstance(values, list | tuple) or getattr(values, "ndim", 0) > 0 else None


def depth(values: Any) -> int:
    """The number of dimensions, also of uneven lists."""
    return 1 + depth(values[0]) if _length(values) else 0


def _could_be_data(values: Any) -> bool:
    return values is ... or (bool(_length(values)) and not isinstance(values[0], str | bytes))


def _warn_of_unread(names: Iterable[str]) -> None:
    if unread := sorted(filter(is_worth_a_word, names)):
        warn(
            f"Left out {listed(unread)}. To keep one as an extra observation, pass "
            f"columns={{'{EXTRA_PREFIX}<key>': '{unread[0]}'}} (--columns {EXTRA_PREFIX}<key>={unread[0]})."
        )


def _origins(selection: Selection) -> dict[str, Any]:
    """The order in which arrays were joined, which whoever runs the policy must follow."""
    joined = {field: names for field, names in selection.fields.items() if len(names) > 1}
    return {"joined": joined} if joined else {}


def _joined(arrays: Mapping[str, Any], names: list[str]) -> Any:
    if skipped := [name for name in names if arrays[name] is ...]:
        raise DatasetError(f"{listed(skipped)} needs one vector per step, or a uint8 image")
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
        if len(values) == n_rows or kind in FLAG_KINDS or len(values) > 1:  # a single value describes the whole file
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


def _stored_name(field: str, layout: int) -> str:
    return NAMES[field][layout] if field in STATE_FIELDS + STEP_FIELDS else EXTRA_PREFIX + field


def episodic_arrays(dataset: EpisodeStore) -> dict[str, Any]:
    """The episodic layout: 3-D arrays, or lists of arrays when the lengths differ."""
    arrays: dict[str, Any] = {METADATA: encode_metadata(dataset)}
    for field, array in dataset.arrays.items():
        if np.ptp(dataset.lengths) == 0:
            arrays[_stored_name(field, 0)] = np.array(array).reshape(dataset.n_episodes, -1, *array.shape[1:])
        else:
            arrays[_stored_name(field, 0)] = [np.array(episode[field]) for episode in dataset.episodes()]
    return arrays


def flat_arrays(dataset: EpisodeStore) -> dict[str, Any]:
    """The flat layout with a row per state. As in OGBench, an episode's last row repeats its last action."""
    ends = dataset.starts + dataset.lengths
    terminals = np.zeros(len(dataset["observation"]), dtype=bool)
    terminals[ends + np.arange(dataset.n_episodes)] = True
    arrays: dict[str, Any] = {METADATA: encode_metadata(dataset), "terminals": terminals}
    for field, array in dataset.arrays.items():
        arrays[_stored_name(field, 1)] = np.insert(array, ends, array[ends - 1], axis=0) if field in STEP_FIELDS else array
    return arrays


def encode_metadata(dataset: EpisodeStore) -> str:
    """The metadata and the layouts' version, as JSON."""
    return json.dumps({"version": VERSION, "fingerprint": dataset.fingerprint, "metadata": dataset.metadata})


def decode_metadata(stored: Any) -> dict[str, Any]:
    """The metadata that :func:`encode_metadata` wrote."""
    record = json.loads(np.asarray(stored).item())
    if record["version"] > VERSION:
        raise DatasetError(f"it has layout version {record['version']}; upgrade sb3-rws, which reads up to {VERSION}")
    return record["metadata"]
