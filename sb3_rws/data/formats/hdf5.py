"""HDF5 files, in either layout: also those of D4RL, robomimic and d3rlpy."""

import re
from typing import IO

import h5py
import numpy as np

from sb3_rws.data import layouts
from sb3_rws.data.array_names import NAMES
from sb3_rws.data.errors import DatasetError, check_size, listed, warn
from sb3_rws.data.names import STATE_FIELDS, natural_order
from sb3_rws.data.options import ReadOptions
from sb3_rws.data.pictures import is_picture, roomy_array
from sb3_rws.data.store import EpisodeStore

Tables = dict[str, h5py.Dataset]


def write(dataset: EpisodeStore, file: IO[bytes]) -> None:
    with h5py.File(file, "w") as root:
        for name, array in layouts.flat_arrays(dataset).items():
            root[name] = array


def read(file: IO[bytes], options: ReadOptions) -> EpisodeStore:
    with h5py.File(file, "r") as root:
        names: list[str] = []
        root.visit(names.append)  # follows no links to other files
        tables = {name: table for name in names if isinstance(table := root[name], h5py.Dataset)}
        groups = _d3rlpy_episodes(tables) or _episode_groups(tables, options)
        wanted = {label: _wanted(group, options) for label, group in (groups or {"": tables}).items()}
        if images := {
            name for group in (groups or {"": tables}).values() for name in group if _is_other_image(name, group[name])
        }:
            warn(f"Left out {listed(sorted(images))}: an image must be uint8.")
        vectors = [table for group in wanted.values() for table in group.values() if table and not is_picture(table)]
        check_size(sum(table.nbytes for table in vectors), options.max_bytes)
        arrays = (
            (label, {name: _values(table) if table else ... for name, table in group.items()})
            for label, group in wanted.items()
        )
        return (
            layouts.dataset_from_groups(arrays, options) if groups else layouts.dataset_from_arrays(next(arrays)[1], options)
        )


def _values(table: h5py.Dataset) -> np.ndarray:
    if not is_picture(table) or not table.size:
        return table[()]
    table.read_direct(pictures := roomy_array(table.shape))
    return pictures


def _is_other_image(name: str, table: h5py.Dataset) -> bool:
    return table.ndim > 3 and "/" in name and not is_picture(table)


def _wanted(tables: Tables, options: ReadOptions) -> dict[str, h5py.Dataset | None]:
    """The tables to read, and None for others that could be observations."""
    wanted = {}
    for name, table in tables.items():
        is_camera = is_picture(table) and "/" in name and name.rpartition("/")[2] not in (*STATE_FIELDS, "desired_goal")
        if _is_other_image(name, table) or (is_camera and not options.pictures):
            continue
        if layouts.is_used(name, options):
            if table.external or table.is_virtual:
                raise DatasetError(f"'{name}' is stored in another file, which is not followed")
            wanted[name] = table
        elif table.ndim and table.dtype.kind in "biuf":
            wanted[name] = None
    return wanted


def _episode_groups(tables: Tables, options: ReadOptions) -> dict[str, Tables]:
    """The groups that hold an episode each, as robomimic's ``data/demo_0`` does."""
    actions = {*NAMES["action"], *map(str, options.named.get("action", ()))}
    if actions & tables.keys():
        return {}
    labels = {name.removesuffix(f"/{action}") for name in tables for action in actions if name.endswith(f"/{action}")}
    groups: dict[str, Tables] = {label: {} for label in sorted(labels, key=natural_order)}
    for name, table in tables.items():
        parents = [name[: slash.start()] for slash in re.finditer("/", name)]
        if label := next((parent for parent in parents if parent in groups), None):
            groups[label][name.removeprefix(f"{label}/")] = table
    for label, group in groups.items():
        if label.startswith("data/demo"):  # robomimic's 'dones' marks success, and its 'states' are the simulator's own
            group.pop("dones", None)
            if any(name.startswith("obs/") for name in group) and "states" not in str(options.columns):
                group.pop("states", None)
    return groups


def _d3rlpy_episodes(tables: Tables) -> dict[str, Tables]:
    """d3rlpy 2 numbers its arrays: ``actions_3`` and, for a tuple of observations, ``observations_3_0``."""
    if not {"columns", "num_episodes"} <= tables.keys():
        return {}
    groups: dict[int, Tables] = {}
    for name, table in tables.items():
        if match := re.fullmatch(r"([a-z_]+?)_(\d+)(?:_(\d+))?", name):
            groups.setdefault(int(match[2]), {})[f"{match[1]}/{int(match[3]):03}" if match[3] else match[1]] = table
    if len(groups) != (n_episodes := int(tables["num_episodes"][()])):
        raise DatasetError(f"'num_episodes' is {n_episodes}, but it holds the arrays of {len(groups)}")
    return {f"episode {index}": groups[index] for index in sorted(groups)}
