"""Picks the format to write by the target's name."""

import gzip
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import gymnasium as gym

from sb3_rws.data import hub
from sb3_rws.data.errors import DatasetError, warn
from sb3_rws.data.formats import csv_log, hdf5, minari_folder, native, npz, pickled
from sb3_rws.data.formats.arrays import encode_metadata
from sb3_rws.data.pictures import is_picture
from sb3_rws.data.store import EpisodeStore
from sb3_rws.files import PathLike, atomic_write

MINARI_PREFIX = "minari:"
WRITERS: dict[str, Callable[[EpisodeStore, IO[bytes]], None]] = {
    ".rws": native.write,
    ".npz": npz.write,
    ".h5": hdf5.write,
    ".hdf5": hdf5.write,
    ".pkl": pickled.write,
    ".pickle": pickled.write,
    ".csv": csv_log.write,
}
_READ_ONLY = (".parquet", ".xlsx", ".zip", ".tsv", ".json")


def side_file(path: Path) -> Path:
    """CSV has no place for metadata, so that goes into a file beside it."""
    return path.with_name(f"{path.name}.json")


def save_dataset(
    dataset: EpisodeStore, target: PathLike, env: gym.Env[Any, Any] | None = None, *, public: bool = False, force: bool = False
) -> None:
    """
    Write atomically, in the format that ``target`` names.

    :param target: ``hf://<owner>/<name>``, ``minari:<id>``, or a path ending in ``.npz``, ``.h5``, ``.hdf5``,
        ``.pkl`` or ``.csv``, with or without ``.gz``. Any other path gets the native format.
    :param env: For Minari, the source of rewards, action bounds and the env spec.
    :param public: For the Hub, publish the data. Otherwise it goes only to a private repository.
    :param force: For the Hub, replace a file that holds other data.
    """
    if str(target).startswith(hub.PREFIX):
        hub.push(dataset, str(target), _save_file, public, force)
    elif str(target).startswith(MINARI_PREFIX):
        dataset_id = str(target).removeprefix(MINARI_PREFIX)
        if not minari_folder.DATASET_ID.fullmatch(dataset_id):
            raise DatasetError(f"'{dataset_id}' is no Minari id, which looks like namespace/name-v0")
        minari_folder.write(dataset, minari_folder.folder_of(dataset_id), dataset_id, env)
    else:
        _save_file(dataset, Path(target).expanduser())


def _save_file(dataset: EpisodeStore, path: Path) -> None:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in _READ_ONLY:
        warn(f"{path.name} is written in the .rws format: {suffix} is not among {', '.join(WRITERS)}.")
    write = WRITERS.get(suffix, native.write)
    if write is csv_log.write and (pictures := [field for field, array in dataset.arrays.items() if is_picture(array)]):
        raise DatasetError(f"CSV cannot hold the pictures in {pictures}; write .rws, .npz or .h5")
    with atomic_write(path) as file:
        if path.suffix.lower() == ".gz":
            with tempfile.TemporaryFile(dir=path.resolve().parent) as plain, gzip.GzipFile("", "wb", 6, file) as packed:
                write(dataset, plain)
                plain.seek(0)
                shutil.copyfileobj(plain, packed)
        else:
            write(dataset, file)
    if write is csv_log.write:
        _save_side_file(dataset, side_file(path))


def _save_side_file(dataset: EpisodeStore, path: Path) -> None:
    is_ours = path.is_file() and path.read_bytes().startswith(b'{"version": ') and b'"fingerprint": ' in path.read_bytes()
    has_more = bool(dataset.metadata or dataset.names or dataset.units or dataset.fps)
    if has_more and path.exists() and not is_ours:
        warn(f"The metadata is not saved, since it would replace {path}.")
    elif has_more or is_ours:
        with atomic_write(path) as file:
            file.write(encode_metadata(dataset).encode())
