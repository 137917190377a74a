"""Saving that never damages an earlier file, and the version of what is saved."""

import io
import json
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any, cast

import torch as th
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm

from sb3_rws.algorithms.loop import TrainingDivergedError
from sb3_rws.files import PathLike, atomic_write

MODEL_VERSION = 1


def _with_suffix(path: PathLike, suffix: str) -> Path:
    return Path(path) if Path(path).suffix else Path(f"{path}{suffix}")


def saved_attributes(path: PathLike) -> dict[str, Any]:
    """The plain attributes in an SB3 model file. Nothing is unpickled."""
    file = Path(path) if Path(path).is_file() else Path(f"{path}.zip")
    if not file.is_file():
        raise FileNotFoundError(f"There is no model file {path}")
    try:
        with zipfile.ZipFile(file) as archive:
            return json.loads(archive.read("data"))
    except (zipfile.BadZipFile, KeyError) as error:
        raise ValueError(f"{file} is not a saved SB3 model, or it is truncated") from error


class SafeSaving(OffPolicyAlgorithm):
    """Writes SB3's files atomically."""

    def save(
        self, path: str | Path | io.BufferedIOBase, exclude: Iterable[str] | None = None, include: Iterable[str] | None = None
    ) -> None:
        """Save everything that ``predict`` and an exact resume need, apart from the env and the dataset."""
        for name, state in self.get_parameters().items():
            if not all(value.isfinite().all() for value in state.values() if isinstance(value, th.Tensor)):
                raise TrainingDivergedError(f"The model was not saved: its {name} holds NaN or infinite weights.")
        if isinstance(path, io.IOBase):
            super().save(path, exclude, include)
            return
        with atomic_write(_with_suffix(path, ".zip")) as file:
            super().save(cast(io.BufferedIOBase, file), exclude, include)

    def save_replay_buffer(self, path: str | Path | io.BufferedIOBase) -> None:
        """Pickle the buffer, with the dataset in it."""
        if isinstance(path, io.IOBase):
            super().save_replay_buffer(path)
            return
        with atomic_write(_with_suffix(path, ".pkl")) as file:
            super().save_replay_buffer(cast(io.BufferedIOBase, file))
