"""Picks the format to write by the target's name."""

import gzip
import re
import shutil
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any

import gymnasium as gym

from sb3_rws.data import hub
from sb3_rws.data.errors import DatasetError
from sb3_rws.data.finding import suffix_of
from sb3_rws.data.formats import csv_log, frames, hdf5, minari_folder, native, npz, pickled
from sb3_rws.data.formats.arrays import encode_metadata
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
    ".tsv": partial(csv_log.write, separator="\t"),
    ".parquet": frames.write_parquet,
}
TABLES = (".csv", ".tsv", ".parquet")
_NOT_WRITTEN = re.compile(r"\.(xlsx?|ods|zip|tar|jsonl?|zarr|mcap|bag|db3?|npy|mat|arrow|feather|pq|txt|hdf|pth?|bz2|xz|zst)")


def side_file(path: Path) -> Path:
    """Return the file beside a table that holds its metadata."""
    return path.with_name(f"{path.name}.json")


def side_record(path: Path) -> str | None:
    """Return what we wrote beside a table, if we did."""
    text = side_file(path).read_text("utf-8", "replace") if side_file(path).is_file() else ""
    return text if text.startswith('{"version": ') and '"fingerprint": ' in text else None


def save_dataset(
    dataset: EpisodeStore, target: PathLike, env: gym.Env[Any, Any] | None = None, private: bool = True, *, force: bool = False
) -> None:
    """
    Write atomically, in the format that ``target`` names.

    :param target: ``hf://<owner>/<name>``, ``minari:<id>``, or a path ending in ``.npz``, ``.h5``, ``.hdf5``,
        ``.pkl``, ``.csv``, ``.tsv`` or ``.parquet``, with or without ``.gz``. A suffix of no known format gets the native one.
    :param env: For Minari, the source of rewards, action bounds and the env spec.
    :param private: For the Hub, push only to a private repository. False publishes the data.
    :param force: For the Hub, replace a file that holds other data.
    """
    if str(target).startswith(hub.PREFIX):
        hub.push(dataset, str(target), _save_file, not private, force)
    elif str(target).startswith(MINARI_PREFIX):
        dataset_id = str(target).removeprefix(MINARI_PREFIX)
        if not minari_folder.DATASET_ID.fullmatch(dataset_id):
            raise DatasetError(f"'{dataset_id}' is no Minari id, which looks like namespace/name-v0")
        minari_folder.write(dataset, minari_folder.folder_of(dataset_id), dataset_id, env)
    else:
        _save_file(dataset, Path(target).expanduser())


def _save_file(dataset: EpisodeStore, path: Path) -> None:
    if _NOT_WRITTEN.fullmatch(suffix := suffix_of(path.name)):
        raise DatasetError(f"{path.name}: {suffix} files are not written. The formats are {', '.join(WRITERS)}")
    if suffix in TABLES and side_file(path).exists() and not side_record(path):
        raise DatasetError(f"{side_file(path)} exists, and the table's metadata would replace it. Name another output")
    write = WRITERS.get(suffix, native.write)
    with atomic_write(path) as file:
        if path.suffix.lower() == ".gz":
            with tempfile.TemporaryFile(dir=path.resolve().parent) as plain, gzip.GzipFile("", "wb", 6, file) as packed:
                write(dataset, plain)
                plain.seek(0)
                shutil.copyfileobj(plain, packed)
        else:
            write(dataset, file)
    if suffix in TABLES:
        with atomic_write(side_file(path)) as file:
            file.write(encode_metadata(dataset).encode())
