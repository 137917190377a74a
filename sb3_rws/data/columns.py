"""What a dataset knows of its columns: their names and units, and the rate of its rows."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from itertools import count
from numbers import Integral
from typing import Any, Self

from sb3_rws.data.errors import DatasetError, listed
from sb3_rws.data.names import plain
from sb3_rws.hints import did_you_mean

_UNIT = re.compile(r"(?P<name>.+?)\s*[\[(](?P<unit>[^\d\])][^\])]{0,11})[\])]")
_FIELD = re.compile(r"^(?:observations?|obs|states?|actions?|acts?|achieved_goals?|desired_goals?|goals?|ag)_(?=.)")
#: Such a label in brackets is an axis, as in ``obs[x]``.
_AXES = ("x", "y", "z", "w")


@dataclass(frozen=True)
class Description:
    """
    :param names: By field, a name for each column.
    :param units: By field, a unit for each column, which is empty where it is unknown.
    :param fps: Steps per second.
    """

    names: Mapping[str, Sequence[str]] = field(default_factory=dict)
    units: Mapping[str, Sequence[str]] = field(default_factory=dict)
    fps: float | None = None

    @classmethod
    def of_header(cls, cells: Mapping[str, Sequence[str]], units: Mapping[str, Sequence[str]]) -> Self:
        """Return the description of a table, whose header may have a unit in brackets after a name."""
        names, found = {}, {}
        for key, header in cells.items():
            matches = [match if (match := _UNIT.fullmatch(cell)) and match["unit"] not in _AXES else None for cell in header]
            names[key] = numbered([match["name"] if match else cell for match, cell in zip(matches, header, strict=True)])
            below = units.get(key) or [""] * len(header)
            found[key] = [match["unit"] if match else one.strip("-[]() ") for match, one in zip(matches, below, strict=True)]
        return cls(names, {key: values for key, values in found.items() if any(values)})

    def for_widths(self, widths: Mapping[str, int]) -> Self:
        """Return the part that fits fields of these widths. A desired goal is named as the achieved one is."""

        def fitting(lists: Mapping[str, Sequence[str]]) -> dict[str, list[str]]:
            lists = {**lists, "desired_goal": lists.get("achieved_goal", ())}
            return {key: list(map(str, lists[key])) for key, width in widths.items() if len(lists.get(key, ())) == width}

        names = {key: values for key, values in fitting(self.names).items() if len(set(values)) == len(values)}
        return replace(self, names=names, units=fitting(self.units))

    def picking(self, target: str, source: str, columns: Sequence[int] | slice) -> Self:
        """Return the description in which the field ``target`` is these columns of ``source``."""

        def picked(lists: Mapping[str, Sequence[str]]) -> dict[str, Sequence[str]]:
            others = {key: values for key, values in lists.items() if key != target}
            if not (values := lists.get(source)):
                return others
            return others | {target: values[columns] if isinstance(columns, slice) else [values[one] for one in columns]}

        return replace(self, names=picked(self.names), units=picked(self.units))


def numbered(names: Sequence[str]) -> list[str]:
    """Return the names with ``.0``, ``.1`` and so on after those that stand more than once, as a vector's does."""
    totals, counts = Counter(names), defaultdict[str, Iterator[int]](count)
    return [f"{name}.{next(counts[name])}" if totals[name] > 1 else name for name in names]


def label(name: str) -> str:
    """Return a name without its field, case and punctuation: ``pan`` for ``State Pan`` and ``action.pan``."""
    return _FIELD.sub("", _FIELD.sub("", plain(name)))


def are_numbers(names: Sequence[str]) -> bool:
    """Return whether the names say nothing but their columns' places."""
    return all(re.fullmatch(r"(?:obs|state|action|act|goal|ag|[oug]|axis|motor)?_?\d+|", label(name)) for name in names)


def columns_matching(wanted: Any, names: Sequence[str] | None, n_columns: int, option: str) -> list[int]:
    """Return the columns that a number, a name or a glob stands for."""
    if isinstance(wanted, Integral) or (str(wanted) not in (names or ()) and re.fullmatch(r"-?\d+", str(wanted))):
        if not -n_columns <= int(wanted) < n_columns:
            raise DatasetError(f"{option}: there is no column {wanted} among {n_columns}, which are counted from 0")
        return [int(wanted) % n_columns]
    if not names:
        raise DatasetError(f"{option}: the columns have no names, so '{wanted}' is none of them. Give numbers, counted from 0")
    text = str(wanted)
    tests = (
        text.__eq__,
        lambda name: fnmatchcase(name, text),
        lambda name: plain(text) in (plain(name), label(name), plain(re.sub(r"\.\d+$", "", name))) and "*" not in text,
        lambda name: fnmatchcase(label(name), text.lower()),
    )
    for test in tests:
        if found := [column for column, name in enumerate(names) if test(name)]:
            return found
    hint = did_you_mean(text, names)
    raise DatasetError(f"{option}: no column matches '{text}'.{hint} There are {listed(names, 40)}")
