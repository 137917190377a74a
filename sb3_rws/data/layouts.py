"""
The two ways in which files lay episodes out in named arrays.

The episodic layout (WGCSL, GoFAR, GOAT) has one entry per episode in ``o``, ``ag``, ``u`` and ``g``.
The flat layout (D4RL, OGBench) has one row per step, and flags that mark the ends.
"""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from sb3_rws.data.dataset import GoalDataset
from sb3_rws.data.episodes import STATE_FIELDS, STEP_FIELDS
from sb3_rws.data.errors import DatasetError
from sb3_rws.data.options import ReadOptions

# The first name of each field is written in the episodic layout, and the second in the flat one.
NAMES = {
    "observation": ("o", "observations", "observation", "obs", "observations/observation"),
    "achieved_goal": ("ag", "achieved_goals", "achieved_goal", "observations/achieved_goal"),
    "action": ("u", "actions", "action"),
    "desired_goal": ("g", "desired_goals", "desired_goal", "goals", "goal", "infos/goal", "observations/desired_goal"),
}
NEXT_NAMES = {"observation": "next_observations", "achieved_goal": "next_achieved_goals"}
END_FLAGS = ("terminals", "timeouts", "dones", "terminations", "truncations")
EXTRA_PREFIX = "extra/"
METADATA = "sb3_rws_metadata"
VERSION = 1


def is_used(name: object) -> bool:
    """Whether a layout reads the array of this name. Readers skip the others."""
    known = (*sum(NAMES.values(), ()), *NEXT_NAMES.values(), *END_FLAGS, METADATA)
    return isinstance(name, str) and (name in known or name.startswith(EXTRA_PREFIX))


def dataset_from_arrays(arrays: Mapping[str, Any], options: ReadOptions) -> GoalDataset:
    """Read either layout."""
    found = {field: next((name for name in names if arrays.get(name) is not None), None) for field, names in NAMES.items()}
    for field in ("observation", "action"):
        if found[field] is None:
            raise DatasetError(f"'{field}' is missing: there is no array named any of {', '.join(NAMES[field])}")
    fields = {field: arrays[name] for field, name in found.items() if name is not None}
    fields |= {name.removeprefix(EXTRA_PREFIX): arrays[name] for name in arrays if name.startswith(EXTRA_PREFIX)}
    for field, values in fields.items():
        if not isinstance(values, list | np.ndarray) or getattr(values, "ndim", 1) == 0:
            raise DatasetError(f"'{field}' must be an array or a list, not {values!r:.40}")
    states = fields["observation"]
    is_flat = found["observation"] != "o" and len(states) > 0 and np.ndim(states[0]) < 2
    episodes = _flat_episodes(fields, arrays, options) if is_flat else _listed_episodes(fields)
    metadata = decode_metadata(arrays[METADATA]) if METADATA in arrays else None
    return GoalDataset.from_episodes((with_achieved_goal(episode, options) for episode in episodes), metadata)


def with_achieved_goal(episode: dict[str, Any], options: ReadOptions) -> dict[str, Any]:
    """Fill in ``achieved_goal`` from the observation, if it is missing or the user named its columns."""
    if "achieved_goal" in episode and options.goal_columns is None:
        return episode
    return episode | {"achieved_goal": options.goals_in(episode["observation"])}


def _check_equal_lengths(fields: Mapping[str, Any], unit: str) -> None:
    expected = len(fields["observation"])
    for field, values in fields.items():
        if len(values) != expected:
            raise DatasetError(f"'{field}' has {len(values)} {unit}, but 'observation' has {expected}")


def _listed_episodes(fields: dict[str, Any]) -> Iterator[dict[str, Any]]:
    _check_equal_lengths(fields, "episodes")
    for values in zip(*fields.values(), strict=True):
        yield dict(zip(fields, values, strict=True))


def _flat_episodes(fields: dict[str, Any], arrays: Mapping[str, Any], options: ReadOptions) -> Iterator[dict[str, Any]]:
    flags = {name: np.ravel(arrays[name]) for name in END_FLAGS if name in arrays}
    if not flags:
        raise DatasetError(f"nothing marks the ends of episodes: add an array named one of {', '.join(END_FLAGS)}")
    following = {name: arrays[name] for name in NEXT_NAMES.values() if name in arrays}
    _check_equal_lengths(fields | flags | following, "rows")
    for name, values in flags.items():
        if len(bad := np.flatnonzero((values != 0) & (values != 1))):
            raise DatasetError(f"'{name}' must be 0 or 1, but is {values[bad[0]]} at row {bad[0]}")
    if options.goal_columns is not None:
        fields.pop("achieved_goal", None)
    state_fields = [field for field in fields if field not in STEP_FIELDS]
    has_final_states = all(NEXT_NAMES.get(field) in following for field in state_fields)
    is_end = np.any(list(flags.values()), axis=0)
    is_end[-1] = True
    start = 0
    for end in (np.flatnonzero(is_end) + 1).tolist():
        episode = {field: values[start:end] for field, values in fields.items()}
        if has_final_states:
            for field in state_fields:
                episode[field] = np.concatenate([episode[field], following[NEXT_NAMES[field]][end - 1 : end]])
        else:
            episode["action"] = episode["action"][:-1]
        yield episode
        start = end


def _stored_name(field: str, layout: int) -> str:
    return NAMES[field][layout] if field in STATE_FIELDS + STEP_FIELDS else EXTRA_PREFIX + field


def episodic_arrays(dataset: GoalDataset) -> dict[str, Any]:
    """The episodic layout: 3-D arrays, or lists of arrays when the lengths differ."""
    arrays: dict[str, Any] = {METADATA: encode_metadata(dataset)}
    for field, array in dataset.arrays.items():
        if np.ptp(dataset.lengths) == 0:
            arrays[_stored_name(field, 0)] = np.array(array).reshape(dataset.n_episodes, -1, array.shape[1])
        else:
            arrays[_stored_name(field, 0)] = [np.array(episode[field]) for episode in dataset.episodes()]
    return arrays


def flat_arrays(dataset: GoalDataset) -> dict[str, Any]:
    """The flat layout with a row per state. As in OGBench, an episode's last row repeats its last action."""
    ends = dataset.starts + dataset.lengths
    terminals = np.zeros(len(dataset["observation"]), dtype=bool)
    terminals[ends + np.arange(dataset.n_episodes)] = True
    arrays: dict[str, Any] = {METADATA: encode_metadata(dataset), "terminals": terminals}
    for field, array in dataset.arrays.items():
        arrays[_stored_name(field, 1)] = np.insert(array, ends, array[ends - 1], axis=0) if field in STEP_FIELDS else array
    return arrays


def encode_metadata(dataset: GoalDataset) -> str:
    """The metadata and the layouts' version, as JSON."""
    return json.dumps({"version": VERSION, "fingerprint": dataset.fingerprint, "metadata": dataset.metadata})


def decode_metadata(stored: Any) -> dict[str, Any]:
    """The metadata that :func:`encode_metadata` wrote."""
    record = json.loads(np.asarray(stored).item())
    if record["version"] > VERSION:
        raise DatasetError(f"it has layout version {record['version']}; upgrade sb3-rws, which reads up to {VERSION}")
    return record["metadata"]
