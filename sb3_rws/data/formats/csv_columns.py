"""Works out from a table's header which columns hold which field."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

from sb3_rws.data.errors import DatasetError, listed, warn
from sb3_rws.data.names import EXTRA_PREFIX, MARKERS, VECTORS, marker_kind, plain

Columns = dict[str, list[int]]

# LeRobot and flattened dicts write 'observation.state' or 'obs/achieved_goal[0]'.
_IN_GROUP = re.compile(r"(?P<next>next[._/])?(?:observations?|obs)[./](?P<key>.+)", re.IGNORECASE)
_GOAL_KEY = re.compile(r"(?:achieved|desired)_goal|observation")


def find_columns(header: Sequence[str], named: Mapping[str, Any]) -> Columns | None:
    """The column numbers of each field, or None if ``header`` is not the header row."""
    given = {field: _given_columns(header, names) for field, names in named.items()}
    if None in given.values():
        return None
    columns: Columns = {field: indices or [] for field, indices in given.items()}
    extras = _extra_columns(header)
    is_taken = {index for field in columns if field in MARKERS for index in columns[field]}
    is_taken |= {index for indices in extras.values() for index in indices}
    names = ["" if index in is_taken else _plain(name) for index, name in enumerate(header)]
    found = {kind: [index for index, name in enumerate(names) if marker_kind(name) == kind] for kind in MARKERS}
    fields = [_field_of(name) for name in names]
    found |= {field: [index for index, its in enumerate(fields) if its == field] for field in VECTORS}
    if not all(columns.get(field, found[field]) for field in ("observation", "action")):
        return None
    for field in VECTORS.keys() - columns.keys():
        found[field] = _in_order(found[field], header, field)
    columns = {field: indices for field, indices in (found | extras | columns).items() if indices}
    by_name = {index for field in columns if not _is_positional(named.get(field)) for index in columns[field]}
    counts = Counter(map(plain, header))
    for index in by_name - {index for indices in extras.values() for index in indices}:
        if counts[plain(header[index])] > 1:
            raise DatasetError(f"the header has two columns named '{header[index]}'")
    return columns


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
            return [own.index(label) for label in other]
    shared = {label for label in set(ours) & set(theirs) if not label.isdigit()}
    if len(ours) == len(theirs) and shared and ours != theirs:
        raise DatasetError(
            f"the axes of {listed(names)} are not those of {listed(reference)}. "
            "To pair them, list the first in columns= (--columns)"
        )
    return None


def _plain(name: str) -> str:
    match = _IN_GROUP.fullmatch(name.strip())
    return plain((match["next"] or "") + match["key"] if match and _GOAL_KEY.match(match["key"]) else name)


def _field_of(name: str) -> str | None:
    fields = sorted(VECTORS, key=lambda field: not field.startswith("next"))
    return next((field for field in fields if re.fullmatch(rf"(?:{VECTORS[field]})(?:_.+|\d+)?", name)), None)


def _is_positional(names: Any) -> bool:
    return bool(names) and all(str(name).isdigit() for name in ([names] if isinstance(names, str | Integral) else names))


def _given_columns(header: Sequence[str], wanted: Any) -> list[int] | None:
    indices = []
    for name in [wanted] if isinstance(wanted, str | Integral) else wanted:
        matches = [
            index for index, found in enumerate(header) if not isinstance(name, Integral) and plain(found) == plain(name)
        ]
        if matches:
            indices.append(next((index for index in matches if header[index].strip() == name), matches[0]))
        elif str(name).isdigit() and int(name) < len(header):
            indices.append(int(name))
        else:
            return None
    return indices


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


def _in_order(indices: list[int], header: Sequence[str], field: str) -> list[int]:
    """Beside columns that have only a number, one with a label is something else, such as ``goal_reached``."""
    if numbered := [index for index in indices if label_of(header[index]).isdigit()]:
        if others := [header[index] for index in indices if index not in numbered]:
            warn(f"Ignoring the columns {listed(others)}. To use them, list each field's columns in columns=.")
        numbers = sorted(int(label_of(header[index])) for index in numbered)
        if numbers != list(range(numbers[0], numbers[0] + len(numbers))):
            warn(f"The columns of '{field}' are numbered {numbers}, with a gap or a repeat.")
    elif field in ("observation", "achieved_goal", "action"):  # the others are matched to these
        axes = [label for index in indices if (label := label_of(header[index])) in ("x", "y", "z")]
        if axes != sorted(axes):
            warn(f"The axes of '{field}' are read in the file's order, {listed(axes)}. For another, list them in columns=.")
    return _by_number(numbered or indices, header)


def _by_number(indices: list[int], header: Sequence[str]) -> list[int]:
    """Columns whose names differ only in their numbers trade places, to stand in the numbers' order."""
    stems = {index: re.sub(r"_?\d+", "#", plain(header[index])) for index in indices}
    ranked = sorted(indices, key=lambda index: [int(number) for number in re.findall(r"\d+", header[index])], reverse=True)
    queues = {stem: [index for index in ranked if stems[index] == stem] for stem in stems.values()}
    return [queues[stems[index]].pop() for index in indices]
