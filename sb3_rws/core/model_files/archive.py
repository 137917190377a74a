"""Writes and reads the members of a model's zip, within limits on their size."""

import io
import json
import tempfile
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch as th
from stable_baselines3.common.save_util import save_to_zip_file

from sb3_rws.data import GoalDataset
from sb3_rws.data.episodes import Episode
from sb3_rws.data.loading import load_dataset
from sb3_rws.files import PathLike, atomic_write

Source = PathLike | io.BufferedIOBase

NEW_STEPS = "new_steps.rws"
MAX_MEMBERS = 10_000
#: Weights hardly compress. A zip may unpack to so many times its size, and so many bytes more.
MAX_EXPANSION, SPARE_BYTES = 4, 2**28
MAX_JSON_BYTES, MAX_JSON_VALUES = 2**27, 5_000_000


@contextmanager
def writing(path: Source, suffix: str) -> Iterator[Any]:
    """Open a file to write atomically, or pass on one that is open."""
    is_open = isinstance(path, io.IOBase)
    with nullcontext(path) if is_open else atomic_write(f"{path}{suffix * (not Path(str(path)).suffix)}") as file:
        yield file


def write_zip(
    file: Any,
    data: dict[str, Any],
    arrays: Sequence[np.ndarray],
    parameters: dict[str, Any],
    variables: dict[str, Any] | None = None,
    new_steps: GoalDataset | None = None,
) -> None:
    """Write an SB3 zip whose ``data`` is plain JSON, and add the arrays that it refers to."""
    save_to_zip_file(file, json.loads(json.dumps(data, allow_nan=False)), parameters, variables)
    with zipfile.ZipFile(file, "a") as archive, tempfile.TemporaryDirectory() as folder:
        for number, array in enumerate(arrays):
            np.save(content := io.BytesIO(), array, allow_pickle=False)
            archive.writestr(f"arrays/{number}.npy", content.getvalue(), zipfile.ZIP_DEFLATED, compresslevel=1)
        if new_steps:
            new_steps.save(Path(folder, NEW_STEPS))
            archive.write(Path(folder, NEW_STEPS), NEW_STEPS)


class ModelZip:
    """
    An SB3 model's zip that is open for reading. Use :func:`opened`.

    :param name: What messages call it.
    """

    def __init__(self, archive: zipfile.ZipFile, name: str, size: int) -> None:
        self.archive, self.name = archive, name
        self._bytes_left, self._used_arrays = MAX_EXPANSION * size + SPARE_BYTES, set[int]()
        self._check(len(archive.infolist()), MAX_MEMBERS, "members")
        self._spend(sum(member.file_size for member in archive.infolist()))
        if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in archive.infolist()):
            raise ValueError(f"{name} is compressed in another way than by Deflate, which is not supported")
        if damaged := archive.testzip():
            raise ValueError(f"{name} is damaged: its '{damaged}' does not match its checksum")
        self._check(archive.getinfo("data").file_size, MAX_JSON_BYTES, "bytes of JSON")
        text = archive.read("data")
        self._check(sum(map(text.count, (b",", b"[", b"{"))), MAX_JSON_VALUES, "values in its JSON")
        try:
            #: The member ``data``, as it is stored.
            self.data: dict[str, Any] = dict(json.loads(text))
        except (ValueError, TypeError, RecursionError) as error:
            raise ValueError(f"{name} is not a saved SB3 model: its 'data' is no JSON object ({error})") from error

    def _check(self, count: int, limit: int, what: str) -> None:
        if count > limit:
            raise ValueError(f"{self.name} has {count:,} {what}, and the limit for a model is {limit:,}")

    def _spend(self, n_bytes: int) -> None:
        self._bytes_left -= n_bytes
        if self._bytes_left < 0:
            raise ValueError(
                f"{self.name} unpacks to more than the limit for a model: {MAX_EXPANSION} times its size, "
                f"plus {SPARE_BYTES >> 20} MB"
            )

    def array(self, number: int) -> np.ndarray:
        """Return one of the arrays. Each is handed out once, so that a file cannot fill the memory with copies."""
        if number in self._used_arrays:
            raise ValueError(f"it refers to array {number} twice")
        self._used_arrays.add(number)
        return np.load(io.BytesIO(self.archive.read(f"arrays/{number}.npy")), allow_pickle=False)

    def tensors(self, device: th.device) -> dict[str, Any]:
        """Return each member that torch wrote, by its name without ``.pth``. Torch's reader takes tensors and plain data."""
        found = {}
        for name in [name for name in self.archive.namelist() if name.endswith(".pth")]:
            content = self.archive.read(name)
            try:
                unpacked = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist())
            except zipfile.BadZipFile as error:
                raise ValueError(f"{self.name}: its '{name}' is not in torch's format") from error
            self._spend(unpacked - len(content))
            try:
                found[name.removesuffix(".pth")] = th.load(io.BytesIO(content), device, weights_only=True)
            except Exception as error:  # torch's own message advises to unpickle it
                raise ValueError(f"{self.name}: its '{name}' is damaged, or holds more than tensors") from error
        return found

    def new_episodes(self) -> list[Episode]:
        """Return the episodes of ``fine_tune``."""
        if NEW_STEPS not in self.archive.namelist():
            return []
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            return list(load_dataset(self.archive.extract(NEW_STEPS, folder)).episodes())


@contextmanager
def opened(path: Source) -> Iterator[ModelZip]:
    """Open a model's file, with or without its ``.zip``. Raise with the cause if it is absent, cut off or no model."""
    if isinstance(path, io.IOBase):
        yield _zip_in(path, "The model file")
        return
    found = Path(path) if Path(path).is_file() else Path(f"{path}.zip")
    if not found.is_file():
        raise FileNotFoundError(f"There is no model file {path}")
    with found.open("rb") as file:
        yield _zip_in(file, str(found))


def _zip_in(file: IO[bytes] | Any, name: str) -> ModelZip:
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    starts_as_zip = b"PK\x03\x04".startswith(file.read(4))
    truncated = f"{name} is truncated: its end was cut off, as by an unfinished copy or download"
    try:
        archive = zipfile.ZipFile(file)
        # The weights are zips too, so what is left of a file can end like one. It then starts in the middle.
        if starts_as_zip and min((member.header_offset for member in archive.infolist()), default=0) > 0:
            raise ValueError(truncated)
        return ModelZip(archive, name, size)
    except (zipfile.BadZipFile, KeyError) as error:
        is_cut = starts_as_zip and isinstance(error, zipfile.BadZipFile)
        raise ValueError(truncated if is_cut else f"{name} is not a saved SB3 model") from error


def saved_attributes(path: Source) -> Mapping[str, Any]:
    """Return the JSON in an SB3 model's file, as it is stored. Nothing is built from it."""
    with opened(path) as file:
        return file.data | {"env_id": plain_env_id(file.data.get("env_id"))}


def plain_env_id(env_id: Any) -> str | None:
    """Return a file's env id, unless it has the form ``module:Env``: Gymnasium would import that module."""
    return env_id if isinstance(env_id, str) and ":" not in env_id else None
