"""NumPy's ``.npz`` archives, in either layout."""

import io
import math
import zipfile
from typing import IO, Any

import numpy as np

from sb3_rws.data import layouts
from sb3_rws.data.errors import check_size
from sb3_rws.data.formats.safe_pickle import safe_load
from sb3_rws.data.options import ReadOptions
from sb3_rws.data.store import EpisodeStore


def write(dataset: EpisodeStore, file: IO[bytes]) -> None:
    np.savez(file, **layouts.flat_arrays(dataset))


def read(file: IO[bytes], options: ReadOptions) -> EpisodeStore:
    with zipfile.ZipFile(file) as archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        used = {name: member for name, member in members.items() if layouts.is_used(name, options)}
        check_size(sum(member.file_size for member in used.values()), options.max_bytes)
        arrays = {name: _read_member(archive, member, options.max_bytes) for name, member in used.items()}
    return layouts.dataset_from_arrays(dict.fromkeys(members, ...) | arrays, options)


def _read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo, max_bytes: int) -> Any:
    with archive.open(member) as file:
        is_first_version = np.lib.format.read_magic(file) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(file)
        check_size(math.prod(shape) * dtype.itemsize, max_bytes)
        if dtype.hasobject:  # uneven episodes, which NumPy pickles
            return safe_load(io.BytesIO(file.read()), max_bytes)
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)
