"""Picks the format to read by a file's content."""

import gzip
import json
import tempfile
import zipfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import IO, Any

from sb3_rws.data import layouts
from sb3_rws.data.dataset import GoalDataset
from sb3_rws.data.errors import DatasetError, check_size, diagnosed, naming, warn
from sb3_rws.data.formats import csv_log, frames, hdf5, lerobot, minari_folder, native, npz, pickled, workbook
from sb3_rws.data.options import ReadOptions
from sb3_rws.data.parts import Content, data_files, join_parts
from sb3_rws.data.rows import Rows
from sb3_rws.data.saving import MINARI_PREFIX, WRITERS, save_dataset, side_file
from sb3_rws.data.store import EpisodeStore

__all__ = ["MINARI_PREFIX", "WRITERS", "read_dataset", "read_files", "save_dataset"]

GZIP_MAGIC = b"\x1f\x8b"
ZIP_MAGIC = b"PK\x03\x04"
READERS: dict[bytes, Callable[[IO[bytes], ReadOptions], Content]] = {
    native.MAGIC: native.read,
    b"PAR1": frames.read_parquet,
    b"\x89HDF": hdf5.read,
    **dict.fromkeys((b"\x80", b"(dp", b"(lp", b"}q", b"]q"), pickled.read),
}
_UNPACK = "compressed in a way other than gzip or zip; unpack it first"
_NOT_READ = {
    b"\x93NUMPY": "a single .npy array; save the named arrays together, with np.savez",
    b"\xd0\xcf\x11\xe0": "an .xls or a password-protected workbook; save it as .xlsx or CSV",
    b"ARROW1": "an Arrow or Feather file; read it with pandas, and pass the DataFrame",
    b"MATLAB": "a MATLAB file; read it with scipy.io.loadmat, and pass the dict of arrays",
    b"version https://git-lfs": "a Git LFS pointer, not the data; run git lfs pull",
    GZIP_MAGIC: "gzipped twice; unpack it first",
    **dict.fromkeys((b"#ROSBAG", b"\x89MCAP"), "a ROS bag; export its topics to CSV"),
    **dict.fromkeys((b"<!DOCTYPE", b"<!doctype", b"<html"), "a web page, not the data; download it again"),
    **dict.fromkeys((b'{"', b"[{", b"{\n", b"[\n", b"{\r", b"[\r"), "JSON; read it with json or pandas, and pass the result"),
    **dict.fromkeys((b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf", b"Rar!"), _UNPACK),
}
_NOT_READ_IN_ZIP = {
    "policy.pth": "a saved model, not a dataset",
    "content.xml": "an OpenDocument file; save it as .xlsx or CSV",
    "data.pkl": "a torch file; load it with torch, and pass the dict of arrays",
}


def read_dataset(path: Path, options: ReadOptions) -> GoalDataset:
    """Read a file of any supported format, or a folder."""
    with naming(path), diagnosed():
        dataset = _read_folder(path, options) if path.is_dir() else _episodes(_read_path(path, options), options)
        metadata = dataset.metadata or _side_metadata(path, dataset)
        return GoalDataset.of(dataset).described(source=str(path), metadata=metadata)


def read_files(paths: Sequence[Path], source: str, options: ReadOptions) -> GoalDataset:
    """Read the files and folders that the glob ``source`` matches."""
    with naming(source):
        readers = {str(path): partial(_read_folder if path.is_dir() else _read_path, path) for path in paths}
        return GoalDataset.of(join_parts(readers, options)).described(source=source)


def _episodes(content: Content, options: ReadOptions) -> EpisodeStore:
    return content.to_episodes(options) if isinstance(content, Rows) else content


def _read_folder(folder: Path, options: ReadOptions, is_unpacked: bool = False) -> EpisodeStore:
    if minari_folder.is_dataset(folder):
        if is_unpacked:  # unlike the rest of an archive, it would not be safe to read
            raise DatasetError("it holds a Minari dataset; unpack it first")
        return minari_folder.read(folder, options)
    is_lerobot = (folder / lerobot.INFO).is_file()
    if not is_lerobot and (inner := list(folder.glob(f"*/{lerobot.INFO}"))):
        readers = {
            info.parents[1].name: partial(_read_folder, info.parents[1], is_unpacked=is_unpacked) for info in sorted(inner)
        }
        return join_parts(readers, options)
    paths = lerobot.tables_in(folder) if is_lerobot else data_files(folder)
    read = partial(lerobot.read_table, folder) if is_lerobot else partial(_read_path, is_unpacked=is_unpacked)
    dataset = join_parts({str(path.relative_to(folder)): partial(read, path) for path in paths}, options)
    return (
        lerobot.described(dataset, folder)
        if is_lerobot
        else dataset.described(metadata=dataset.metadata or _side_metadata(paths[0], dataset))
    )


def _read_path(path: Path, options: ReadOptions, is_unpacked: bool = False) -> Content:
    with path.open("rb") as file:
        if file.read(len(GZIP_MAGIC)) != GZIP_MAGIC:
            return _read_file(file, options, is_unpacked)
        file.seek(0)
        with gzip.open(file) as packed, tempfile.TemporaryFile() as plain:
            while block := packed.read(2**24):
                check_size(plain.tell() + len(block), options.max_bytes)
                plain.write(block)
            return _read_file(plain, options, is_unpacked)


def _read_file(file: IO[bytes], options: ReadOptions, is_unpacked: bool) -> Content:
    file_size = file.seek(0, 2)
    file.seek(0)
    if not (head := file.read(512)):
        raise DatasetError("the file is empty")
    file.seek(0)
    if head.startswith(ZIP_MAGIC):
        return _read_zip(file, options, is_unpacked)
    for magic, read in READERS.items():
        if head.startswith(magic):
            return read(file, options)
    check_size(file_size, options.max_bytes)
    if head[257:262] == b"ustar":
        raise DatasetError("it is a tar archive; unpack it first")
    try:
        return csv_log.read_rows(file, options)
    except DatasetError as error:
        known = [what for magic, what in _NOT_READ.items() if head.startswith(magic) and "no known format" in str(error)]
        raise DatasetError(f"it is {known[0]}") if known else error from None


def _read_zip(file: IO[bytes], options: ReadOptions, is_unpacked: bool) -> Content:
    with zipfile.ZipFile(file) as archive:
        names = archive.namelist()
        if 2 * sum(name.endswith(".npy") for name in names) >= len(names):
            return npz.read(file, options)
        for name in [name.rpartition("/")[2] for name in names]:
            if name in _NOT_READ_IN_ZIP and (name != "data.pkl" or any(other.endswith("/version") for other in names)):
                raise DatasetError(f"it is {_NOT_READ_IN_ZIP[name]}")
        check_size(sum(member.file_size for member in archive.infolist()), options.max_bytes)
        if "xl/workbook.xml" in names:
            sheets = workbook.read_sheets(file, options)
            if len(sheets) == 1:
                return next(iter(sheets.values()))
            return join_parts({label: partial(lambda rows, _: rows, rows) for label, rows in sheets.items()}, options)
        if is_unpacked:
            raise DatasetError("it is a zip archive nested in another; unpack it first")
        if any(member.flag_bits & 1 for member in archive.infolist()):
            raise DatasetError("the zip archive has a password; unpack it first")
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            archive.extractall(folder)
            if any(map(minari_folder.is_dataset, Path(folder).glob("*"))):
                raise DatasetError("it holds a Minari dataset; unpack it first")
            if not any(name.endswith(lerobot.INFO) for name in names) and len(paths := data_files(Path(folder))) == 1:
                with naming(paths[0].relative_to(folder)):  # alone, a file is not known to be one episode
                    dataset = _episodes(_read_path(paths[0], options, is_unpacked=True), options)
                return dataset.described(metadata=dataset.metadata or _side_metadata(paths[0], dataset))
            return _read_folder(Path(folder), options, is_unpacked=True)


def _side_metadata(path: Path, dataset: EpisodeStore) -> dict[str, Any]:
    try:
        text = side_file(path).read_text(encoding="utf-8")
        fingerprint = json.loads(text)["fingerprint"]
    except (OSError, ValueError, KeyError, TypeError):
        return {}
    if fingerprint == dataset.fingerprint:
        return layouts.decode_metadata(text)
    warn(f"The metadata in {side_file(path).name} is left out: it was written for other data.")
    return {}
