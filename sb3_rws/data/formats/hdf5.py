"""HDF5 files, in either layout."""

from typing import IO

import h5py

from sb3_rws.data import layouts
from sb3_rws.data.dataset import GoalDataset
from sb3_rws.data.errors import DatasetError, check_size
from sb3_rws.data.options import ReadOptions


def write(dataset: GoalDataset, file: IO[bytes]) -> None:
    with h5py.File(file, "w") as root:
        for name, array in layouts.flat_arrays(dataset).items():
            root[name] = array


def read(file: IO[bytes], options: ReadOptions) -> GoalDataset:
    with h5py.File(file, "r") as root:
        names: list[str] = []
        root.visit(names.append)  # follows no links to other files
        tables = {name: root[name] for name in names if layouts.is_used(name) and isinstance(root[name], h5py.Dataset)}
        for name, table in tables.items():
            if table.external or table.is_virtual:
                raise DatasetError(f"'{name}' is stored in another file, which is not followed")
        check_size(sum(table.nbytes for table in tables.values()), options.max_bytes)
        arrays = {name: table[()] for name, table in tables.items()}
    return layouts.dataset_from_arrays(arrays, options)
