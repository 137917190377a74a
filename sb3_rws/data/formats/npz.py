"""NumPy's ``.npz`` archives, in either layout."""

import io
import math
import zipfile
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np

from sb3_rws.data.array_names import may_be_read
from sb3_rws.data.errors import DatasetError, check_packing, check_size
from sb3_rws.data.formats import imitation
from sb3_rws.data.formats.arrays import NamedArrays, Stored, flat_arrays
from sb3_rws.data.formats.safe_pickle import safe_load
from sb3_rws.data.options import ReadOptions
from sb3_rws.data.pictures import roomy_array
from sb3_rws.data.store import EpisodeStore


def write(dataset: EpisodeStore, file: IO[bytes]) -> None:
    np.savez(file, **flat_arrays(dataset))


def read_arrays(file: IO[bytes], options: ReadOptions) -> NamedArrays:
    """The file must stay open until the arrays are read."""
    archive = zipfile.ZipFile(file)
    members = {
        member.filename.removesuffix(".npy"): member for member in archive.infolist() if member.filename.endswith(".npy")
    }
    arrays = {name: _stored(archive, member, options) for name, member in members.items()}
    for name in [name for name, array in arrays.items() if array.dtype.hasobject and may_be_read(name, options.named)]:
        arrays[name] = arrays[name].read()  # only its content tells what it is, and it may hold dicts
    if imitation.is_archive(arrays):
        check_size(sum(arrays[name].bytes_in_memory for name in ("obs", "acts")), options.max_bytes)
        return imitation.of_archive(arrays)
    return NamedArrays(arrays)


class _Header(NamedTuple):
    shape: tuple[int, ...]
    is_column_major: bool
    dtype: np.dtype

    @property
    def holds_pictures(self) -> bool:
        return len(self.shape) >= 4 and self.dtype == np.uint8 and not self.is_column_major


def _header(file: IO[bytes]) -> _Header:
    is_first_version = np.lib.format.read_magic(file) == (1, 0)
    return _Header(*(np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0)(file))


def _stored(archive: zipfile.ZipFile, member: zipfile.ZipInfo, options: ReadOptions) -> Any:
    with archive.open(member) as file:
        header = _header(file)
    return Stored(header.shape, header.dtype, partial(_read_member, archive, member, options))


def _read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo, options: ReadOptions) -> Any:
    with archive.open(member) as file:
        header = _header(file)
        if header.holds_pictures:
            pictures = roomy_array(header.shape)
            for row in pictures:
                row[:] = _exactly(file, row.size).reshape(row.shape)
            return pictures
        check_size(math.prod(header.shape) * header.dtype.itemsize, options.max_bytes)
        if header.dtype.hasobject:  # uneven episodes, which NumPy pickles
            check_size(member.file_size, options.max_bytes)
            check_packing(member.file_size, member.compress_size)
            return safe_load(io.BytesIO(file.read()), options.max_bytes, options.allow_pickle)
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)


def _exactly(file: IO[bytes], n_bytes: int) -> np.ndarray:
    if len(content := file.read(n_bytes)) < n_bytes:
        raise DatasetError("its pictures are truncated")
    return np.frombuffer(content, np.uint8)
