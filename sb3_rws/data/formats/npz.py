"""NumPy's ``.npz`` archives, in either layout."""

import io
import math
import zipfile
from typing import IO, Any, NamedTuple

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
        check_size(sum(_size_in_memory(archive, member) for member in used.values()), options.max_bytes)
        arrays = {name: _read_member(archive, member, options.max_bytes) for name, member in used.items()}
    return layouts.dataset_from_arrays(dict.fromkeys(members, ...) | arrays, options)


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


def _size_in_memory(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> int:
    """Pictures do not count, as they go to disk when there are many."""
    with archive.open(member) as file:
        return 0 if _header(file).holds_pictures else member.file_size


def _read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo, max_bytes: int) -> Any:
    with archive.open(member) as file:
        header = _header(file)
        if header.holds_pictures:
            pictures = roomy_array(header.shape)
            for row in pictures:
                row[:] = _exactly(file, row.size).reshape(row.shape)
            return pictures
        check_size(math.prod(header.shape) * header.dtype.itemsize, max_bytes)
        if header.dtype.hasobject:  # uneven episodes, which NumPy pickles
            return safe_load(io.BytesIO(file.read()), max_bytes)
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)


def _exactly(file: IO[bytes], n_bytes: int) -> np.ndarray:
    if len(content := file.read(n_bytes)) < n_bytes:
        raise DatasetError("its pictures are truncated")
    return np.frombuffer(content, np.uint8)
