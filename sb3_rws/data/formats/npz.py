"""NumPy's ``.npz`` archives, in either layout."""

import io
import math
import zipfile
from typing import IO, Any

import numpy as np

from sb3_rws.data import layouts
from sb3_rws.data.errors import DatasetError, check_size
from sb3_rws.data.formats.safe_pickle import safe_load
from sb3_rws.data.options import ReadOptions
from sb3_rws.data.pictures import roomy_array
from sb3_rws.data.store import EpisodeStore


def write(dataset: EpisodeStore, file: IO[bytes]) -> None:
    np.savez(file, **layouts.flat_arrays(dataset))


def read(file: IO[bytes], options: ReadOptions) -> EpisodeStore:
    with zipfile.ZipFile(file) as archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        used = {name: member for name, member in members.items() if layouts.is_used(name, options)}
        vectors = [member for member in used.values() if not _holds_pictures(archive, member)]
        check_size(sum(member.file_size for member in vectors), options.max_bytes)
        arrays = {name: _read_member(archive, member, options.max_bytes) for name, member in used.items()}
    return layouts.dataset_from_arrays(dict.fromkeys(members, ...) | arrays, options)


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    is_first_version = np.lib.format.read_magic(file) == (1, 0)
    return (np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0)(file)


def _holds_pictures(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bool:
    with archive.open(member) as file:
        shape, is_column_major, dtype = _header(file)
    return len(shape) >= 4 and dtype == np.uint8 and not is_column_major


def _read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo, max_bytes: int) -> Any:
    with archive.open(member) as file:
        shape, _, dtype = _header(file)
        if _holds_pictures(archive, member):
            pictures = roomy_array(shape)
            for row in pictures:
                row[:] = _exactly(file, row.size).reshape(row.shape)
            return pictures
        check_size(math.prod(shape) * dtype.itemsize, max_bytes)
        if dtype.hasobject:  # uneven episodes, which NumPy pickles
            return safe_load(io.BytesIO(file.read()), max_bytes)
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)


def _exactly(file: IO[bytes], n_bytes: int) -> np.ndarray:
    if len(content := file.read(n_bytes)) < n_bytes:
        raise DatasetError("its pictures are truncated")
    return np.frombuffer(content, np.uint8)
