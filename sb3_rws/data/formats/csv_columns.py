"""Works out from a CSV header which columns hold which field."""

import re
import warnings
from collections.abc import Mapping, Sequence

from sb3_rws.data.errors import DatasetError
from sb3_rws.data.layouts import EXTRA_PREFIX

VECTORS = {
    "observation": "observations?|obs|state|o",
    "achieved_goal": "achieved_goals?|achieved|ag",
    "desired_goal": "desired_goals?|goals?|g",
    "action": "actions?|act|u",
    "next_observation": "next_(?:observations?|obs|state)",
    "next_achieved_goal": "next_(?:achieved_goals?|ag)",
}
MARKERS = {
    "episode": "(?:episode|ep|trajectory|traj)(?:_(?:id|index|idx|number))?",
    "step": "step|timestep|time_step|step_index|t",
    "done": "dones?|terminals?|terminated|timeouts?|truncated",
}
Columns = dict[str, list[int]]


def _plain(name: str) -> str:
    """``Achieved Goal[0]`` and ``achieved_goal_0`` are the same name."""
    return re.sub(r"[\W_]+", "_", name.casefold()).strip("_")


def find_columns(header: Sequence[str], named: Mapping[str, str | Sequence[str]]) -> Columns | None:
    """The column numbers of each field, or None if ``header`` is not the header row."""
    if unknown := named.keys() - {*VECTORS, *MARKERS}:
        raise DatasetError(f"columns= has unknown fields {sorted(unknown)}; the fields are {[*VECTORS, *MARKERS]}")
    names = [_plain(name) for name in header]
    columns: Columns = {}
    for field, given in named.items():
        wanted = [_plain(name) for name in ([given] if isinstance(given, str) else given)]
        if not set(wanted) <= set(names):
            return None
        columns[field] = [names.index(name) for name in wanted]
    for field in [field for field in VECTORS if field not in named]:
        columns[field] = _vector_columns(names, VECTORS[field])
    for field in [field for field in MARKERS if field not in named]:
        columns[field] = [index for index, name in enumerate(names) if re.fullmatch(MARKERS[field], name)]
    for index, name in enumerate(header):
        if extra := re.fullmatch(rf"({EXTRA_PREFIX}.+)_\d+", name.strip()):
            columns.setdefault(extra[1], []).append(index)
    if not (columns["observation"] and columns["action"]):
        return None
    for index in {index for indices in columns.values() for index in indices}:
        if names.count(names[index]) > 1:
            raise DatasetError(f"the header has two columns named '{header[index]}'")
    return {field: indices for field, indices in columns.items() if indices}


def _vector_columns(names: Sequence[str], prefix: str) -> list[int]:
    """Numbered columns in their numbers' order; failing those, the columns with the prefix in the file's order."""
    numbered = {
        index: int(match[1]) for index, name in enumerate(names) if (match := re.fullmatch(rf"(?:{prefix})_?(\d+)", name))
    }
    prefixed = [index for index, name in enumerate(names) if re.fullmatch(rf"(?:{prefix})(_.+)?", name)]
    if not numbered:
        return prefixed
    if others := [names[index] for index in prefixed if index not in numbered]:
        warnings.warn(f"Ignoring the CSV columns {others}. To use them, list each field's columns in columns=.", stacklevel=2)
    return sorted(numbered, key=numbered.__getitem__)
