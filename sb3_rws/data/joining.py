"""Makes datasets agree before they are joined: columns are matched by name, and units and frame rates must be the same."""

from collections.abc import Mapping, Sequence
from typing import TypeVar

from sb3_rws.data.columns import Description, are_numbers, label
from sb3_rws.data.errors import DatasetError, listed, naming, warn
from sb3_rws.data.store import EpisodeStore

Store = TypeVar("Store", bound=EpisodeStore)
SAME_RATE = 1.1


def in_agreement(parts: Mapping[str, Store]) -> tuple[list[Store], Description]:
    """Return the parts with their columns in one order, and the description that holds for them all."""
    common, matched = Description(), []
    for name, part in parts.items():
        with naming(name):
            matched.append(part := matching(part, common))
        own = part.description
        names = {
            **own.names,
            **{key: one for key, one in common.names.items() if not are_numbers(one) or key not in own.names},
        }
        common = Description(names, {**own.units, **common.units}, common.fps or own.fps)
    return matched, common


def matching(dataset: Store, wanted: Description) -> Store:
    """Return ``dataset`` with its columns in the order of ``wanted``. Raise if they are other columns, units or rates."""
    own, arrays = dataset.description, dict(dataset.arrays)
    if own.fps and wanted.fps and not 1 / SAME_RATE < own.fps / wanted.fps < SAME_RATE:
        raise DatasetError(
            f"its frame rate is {own.fps:g} fps, and the other data's {wanted.fps:g}, so a step would mean two different "
            "times. Resample one of them. If the rates are wrong, give the true one as fps= (--fps)"
        )
    for field in sorted(own.names.keys() & wanted.names.keys(), key=lambda field: field != "observation"):
        source, order = field, _order(own.names[field], wanted.names[field])
        if order is None and field == "achieved_goal" and "desired_goal" not in arrays:
            source, order = "observation", _order(own.names.get("observation", ()), wanted.names[field], is_whole=False)
            if order is not None:
                warn(f"The goal's columns are taken to be {listed(wanted.names[field])} in all the data.")
        if order is None:
            raise DatasetError(
                f"'{field}' has the columns {listed(own.names[field])}, but {listed(wanted.names[field])} in the other data. "
                "If they are the same in the same order, pass names=False (--no-names)"
            )
        if source != field or order != sorted(order):
            arrays[field], own = arrays[source][:, order], own.picking(field, source, order)
    for field in own.units.keys() & wanted.units.keys():
        for column, (ours, theirs) in enumerate(zip(own.units[field], wanted.units[field], strict=False)):
            if ours and theirs and ours.lower() != theirs.lower():
                raise DatasetError(
                    f"column {column} of '{field}' is in {ours}, but in {theirs} in the other data. Convert one of them, "
                    "or if the units are the same, pass names=False (--no-names)"
                )
    if own is dataset.description:
        return dataset
    return dataset.with_arrays(arrays, own)


def _order(own: Sequence[str], wanted: Sequence[str], is_whole: bool = True) -> list[int] | None:
    """Where each wanted column is among the own ones. None if their names differ."""
    for spelling in (str, label):
        ours, theirs = list(map(spelling, own)), list(map(spelling, wanted))
        if set(theirs) <= set(ours) and len(set(theirs)) == len(theirs) and not (is_whole and len(ours) != len(theirs)):
            return list(map({name: index for index, name in enumerate(ours)}.__getitem__, theirs))
    return list(range(len(own))) if is_whole and (are_numbers(own) or are_numbers(wanted)) else None
