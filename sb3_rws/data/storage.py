"""Picks the format to read by a file's content, and the format to write by its extension."""

import gzip
import json
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import gymnasium as gym

from sb3_rws.data import hub, layouts
from sb3_rws.data.dataset import GoalDataset
from sb3_rws.data.errors import DatasetError, check_size, naming
from sb3_rws.data.formats import csv_log, hdf5, minari_folder, native, npz, pickled
from sb3_rws.data.options import ReadOptions
from sb3_rws.files import PathLike, atomic_write

MINARI_PREFIX = "minari:"
GZIP_MAGIC = b"\x1f\x8b"
READERS: dict[bytes, Callable[[IO[bytes], ReadOptions], GoalDataset]] = {
    native.MAGIC: native.read,
    b"PK\x03\x04": npz.read,
    b"\x89HDF": hdf5.read,
    **dict.fromkeys((b"\x80", b"(dp", b"(lp", b"}q", b"]q"), pickled.read),
}
WRITERS: dict[str, Callable[[GoalDataset, IO[bytes]], None]] = {
    ".rws": native.write,
    ".npz": npz.write,
    ".h5": hdf5.write,
    ".hdf5": hdf5.write,
    ".pkl": pickled.write,
    ".pickle": pickled.write,
    ".csv": csv_log.write,
}


def read_dataset(path: Path, options: ReadOptions) -> GoalDataset:
    """Read a file of any supported format, or a Minari folder."""
    with naming(path):
        try:
            if path.is_dir():
                return minari_folder.read(path, options).described(source=str(path))
            with path.open("rb") as file:
                dataset = _read_file(file, options)
            return dataset.described(source=str(path), metadata=dataset.metadata or _side_metadata(path, dataset))
        except DatasetError:
            raise
        except (PermissionError, FileNotFoundError) as error:
            raise DatasetError(error.strerror or str(error)) from error
        except Exception as error:  # every parser has errors of its own for a broken file
            raise DatasetError(f"the file is truncated or damaged ({type(error).__name__}: {error})") from error


def _read_file(file: IO[bytes], options: ReadOptions, may_be_gzip: bool = True) -> GoalDataset:
    file.seek(0)
    head = file.read(len(native.MAGIC))
    if not head:
        raise DatasetError("the file is empty")
    file_size = file.seek(0, 2)
    file.seek(0)
    if may_be_gzip and head.startswith(GZIP_MAGIC):
        with gzip.open(file) as packed, tempfile.TemporaryFile() as plain:
            while block := packed.read(2**24):
                check_size(plain.tell() + len(block), options.max_bytes)
                plain.write(block)
            return _read_file(plain, options, may_be_gzip=False)
    for magic, read in READERS.items():
        if head.startswith(magic):
            return read(file, options)
    check_size(file_size, options.max_bytes)
    return csv_log.read(file, options)


def _side_file(path: Path) -> Path:
    """CSV has no place for metadata, so that goes into a file beside it."""
    return path.with_name(f"{path.name}.json")


def _side_metadata(path: Path, dataset: GoalDataset) -> dict[str, Any]:
    try:
        text = _side_file(path).read_text()
        describes_this_data = json.loads(text)["fingerprint"] == dataset.fingerprint
    except (OSError, ValueError, KeyError, TypeError):
        return {}
    return layouts.decode_metadata(text) if describes_this_data else {}


def save_dataset(dataset: GoalDataset, target: PathLike, env: gym.Env[Any, Any] | None = None, private: bool = False) -> None:
    """
    Write atomically, in the format that ``target`` names.

    :param target: ``hf://<owner>/<name>``, ``minari:<id>``, or a path ending in ``.npz``, ``.h5``, ``.hdf5``,
        ``.pkl`` or ``.csv``, with or without ``.gz``. Any other path gets the native format.
    :param env: For Minari, the source of rewards, action bounds and the env spec.
    :param private: For the Hub, make a new repository private.
    """
    if str(target).startswith(hub.PREFIX):
        hub.upload(dataset, str(target), private)
        return
    if str(target).startswith(MINARI_PREFIX):
        dataset_id = str(target).removeprefix(MINARI_PREFIX)
        if not minari_folder.DATASET_ID.fullmatch(dataset_id):
            raise DatasetError(f"'{dataset_id}' is no Minari id, which looks like namespace/name-v0")
        minari_folder.write(dataset, minari_folder.folder_of(dataset_id), dataset_id, env)
        return
    path = Path(target).expanduser()
    write = WRITERS.get(Path(path.name.lower().removesuffix(".gz")).suffix, native.write)
    with atomic_write(path) as file:
        if path.suffix.lower() == ".gz":
            with tempfile.TemporaryFile() as plain, gzip.GzipFile("", "wb", 6, file) as packed:
                write(dataset, plain)
                plain.seek(0)
                shutil.copyfileobj(plain, packed)
        else:
            write(dataset, file)
    if write is csv_log.write and dataset.metadata:
        with atomic_write(_side_file(path)) as file:
            file.write(layouts.encode_metadata(dataset).encode())
