"""Works out from a table's header which columns hold which field."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

from sb3_rws.data.errors import DatasetError, check_limit, listed
from sb3_rws.data.names import EXTRA_PREFIX, MARKERS, STATE_FIELDS, VECTORS, is_bookkeeping, marker_kind, plain
from sb3_rws.data.options import ReadOptions

Columns = dict[str, list[int]]

MAX_COLUMNS = 100_000
_FIELDS = {key: re.compile(rf"(?:{VECTORS[key]})(?:_.+|\d+)?") for key in sorted(VECTORS, key=lambda key: "next" not in key)}
# LeRobot and flattened dicts write 'observation.state' or 'obs/achieved_goal[0]'.
_IN_GROUP = re.compile(r"(?P<next>next[._/])?(?:observations?|obs)[./](?P<key>.+)", re.IGNORECASE)
_GOAL_KEY = re.compile(r"(?:achieved|desired)_goal|observation")


def find_columns(header: Sequence[str], options: ReadOptions) -> Columns | None:
    """Return the column numbers of each field, or None if ``header`` is not the header row."""
    check_limit(len(header), MAX_COLUMNS, "columns")
    named = tuple((field, tuple(names)) for field, names in options.named.items())
    columns = _find_columns(tuple(header), named, options.actions == "next_state")
    return columns and dict(columns)


@lru_cache(maxsize=8)  # the files of a folder share their header
def _find_columns(header: tuple[str, ...], named: tuple[tuple[str, Any], ...], makes_actions: bool) -> Columns | None:
    places = {plain(name): index for index, name in [*enumerate(header)][::-1]}
    places |= {name.strip(): index for index, name in [*enumerate(header)][::-1]}
    columns = {field: [_place_of(name, places, len(header)) for name in names] for field, names in named}
    if any(-1 in indices for indices in columns.values()):
        return None
    by_number = {index for field, names in named if all(str(name).isdigit() for name in names) for index in columns[field]}
    extras = _extra_columns(header)
    is_extra = {index for indices in extras.values() for index in indices}
    is_taken = is_extra | {index for field in columns if field in MARKERS for index in columns[field]}
    found: Columns = {}
    for index, name in enumerate(map(_plain, header)):
        if index not in is_taken and (kind := marker_kind(name) or _field_of(name)) and kind != "length":
            found.setdefault(kind, []).append(index)
    if "time" in columns:
        found.pop("step", None)
    labels = {label_of(header[index]) for field in STATE_FIELDS for index in found.get(field, ())}
    found |= {field: _in_order(found[field], header, field, labels) for field in VECTORS.keys() & found.keys()}
    columns = {field: indices for field, indices in (found | extras | columns).items() if indices}
    if "observation" not in columns or not ("action" in columns or makes_actions):
        return None
    counts = Counter(map(plain, header))
    for index in {index for indices in columns.values() for index in indices} - by_number - is_extra:
        if counts[plain(header[index])] > 1:
            raise DatasetError(f"the header has two columns named '{header[index]}'")
    return {"action": columns["observation"]} | columns


@lru_cache(maxsize=MAX_COLUMNS)
def label_of(name: str) -> str:
    """What follows the field in a column's name: ``x`` for ``Goal X``."""
    name = _plain(name)
    field = _field_of(name)
    return re.sub(rf"^(?:{VECTORS[field]})(?:_|(?=\d)|$)", "", name) if field else name


def matching_order(names: Sequence[str], reference: Sequence[str]) -> list[int] | None:
    """The order of the columns ``names`` that gives them the axes of ``reference``. None if the labels do not tell."""
    ours, theirs = [label_of(name) for name in names], [label_of(name) for name in reference]
    ends = [[label.rpartition("_")[2] for label in labels] for labels in (ours, theirs)]
    for own, other in ((ours, theirs), ends):
        is_numbered = all(label.isdigit() for label in own + other)
        if sorted(own) == sorted(other) and len(set(own)) == len(own) and not is_numbered:
            return list(map({label: index for index, label in enumerate(own)}.__getitem__, other))
    shared = {label for label in set(ours) & set(theirs) if not label.isdigit()}
    if len(ours) == len(theirs) and shared and ours != theirs:
        raise DatasetError(f"the axes of {listed(names)} are not those of {listed(reference)}. Pair them in columns=")
    return None


def _plain(name: str) -> str:
    match = _IN_GROUP.fullmatch(name.strip())
    return plain((match["next"] or "") + match["key"] if match and _GOAL_KEY.match(match["key"]) else name)


def _field_of(name: str) -> str | None:
    return next((field for field, pattern in _FIELDS.items() if pattern.fullmatch(name)), None)


def _place_of(name: str | int, places: Mapping[str, int], n_columns: int) -> int:
    """The column of this name or else of this number, or -1."""
    by_name = places.get(name, places.get(plain(name), -1)) if isinstance(name, str) else -1
    return int(name) if by_name < 0 and str(name).isdigit() and int(name) < n_columns else by_name


def _extra_columns(header: Sequence[str]) -> Columns:
    """Those named ``extra/<key>``, and LeRobot's ``observation.<key>`` beside ``observation.state``."""
    keys = [match["key"] if (match := _IN_GROUP.fullmatch(name.strip())) and not match["next"] else "" for name in header]
    has_main_key = "state" in keys or any(key.startswith("observation") for key in keys)
    extras: Columns = {}
    for index, (name, key) in enumerate(zip(header, keys, strict=True)):
        if name.strip().startswith(EXTRA_PREFIX):
            extras.setdefault(re.sub(r"(?<=/.)(.*)_\d+$", r"\1", name.strip(), flags=re.DOTALL), []).append(index)
        elif has_main_key and key and not (key == "state" or _GOAL_KEY.match(key)):
            extras.setdefault(EXTRA_PREFIX + re.sub(r"[._\[]\d+\]?$", "", key), []).append(index)
    return {field: _by_number(indices, header) for field, indices in extras.items()}


def _in_order(indices: list[int], header: Sequence[str], field: str, state_labels: set[str]) -> list[int]:
    """Beside numbered columns, a labelled one is a further part such as a gripper, or a note such as ``goal_reached``."""
    labels = {index: label_of(header[index]) for index in indices}
    if any(label.isdigit() for label in labels.values()):
        is_known = state_labels.__contains__ if field == "desired_goal" else lambda label: not is_bookkeeping(label)
        indices = [index for index, label in labels.items() if label.isdigit() or is_known(label)]
    return _by_number(indices, header)


def _by_number(indices: list[int], header: Sequence[str]) -> list[int]:
    """Columns whose names differ only in their numbers trade places, to stand in the numbers' order."""
    stems, queues = {index: re.sub(r"_?\d+", "#", plain(header[index])) for index in indices}, dict[str, list[int]]()
    for index in sorted(indices, key=lambda index: list(map(int, re.findall(r"\d+", header[index]))), reverse=True):
        queues.setdefault(stems[index], []).append(index)
    return [queues[stems[index]].pop() for index in indices]
