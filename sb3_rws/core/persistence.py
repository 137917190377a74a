"""Saving that never damages an earlier file, and the version of what is saved."""

import io
import json
import tempfile
import warnings
import zipfile
from collections.abc import Iterable
from contextlib import nullcontext
from pathlib import Path
from typing import IO, Any, Self, cast

import torch as th
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.save_util import json_to_data
from stable_baselines3.common.type_aliases import GymEnv

from sb3_rws.core.loop import TrainingDivergedError
from sb3_rws.data.episodes import Episode
from sb3_rws.data.loading import load_dataset
from sb3_rws.files import PathLike, atomic_write
from sb3_rws.settings import Configurable
from sb3_rws.weightings.base import Weighting

# Version 2 may hold a graph, chunks of actions and the like, which a reader of version 1 would silently ignore.
MODEL_VERSION = 2
NEW_STEPS = "new_steps.rws"


def _with_suffix(path: PathLike, suffix: str) -> Path:
    return Path(path) if Path(path).suffix else Path(f"{path}{suffix}")


def _name_of(weighting: type | None) -> str:
    return "uniform sampling" if weighting is None else weighting.__name__


def saved_attributes(path: PathLike | io.BufferedIOBase) -> dict[str, Any]:
    """The plain attributes in an SB3 model file. Nothing is unpickled."""
    if isinstance(path, io.IOBase):
        return _attributes_in(cast(IO[bytes], path), "The model file")
    file = Path(path) if Path(path).is_file() else Path(f"{path}.zip")
    if not file.is_file():
        raise FileNotFoundError(f"There is no model file {path}")
    with file.open("rb") as opened:
        return _attributes_in(opened, str(file))


def _attributes_in(file: IO[bytes], name: str) -> dict[str, Any]:
    file.seek(0)
    starts_as_zip = b"PK\x03\x04".startswith(file.read(4))
    try:
        with zipfile.ZipFile(file) as archive:
            if damaged := archive.testzip():
                raise ValueError(f"{name} is damaged: its '{damaged}' does not match its checksum")
            return json.loads(archive.read("data"))
    except (zipfile.BadZipFile, KeyError) as error:
        if starts_as_zip and isinstance(error, zipfile.BadZipFile):
            raise ValueError(f"{name} is truncated: its end was cut off, as by an unfinished copy or download") from error
        raise ValueError(f"{name} is not a saved SB3 model") from error
    finally:
        file.seek(0)


def _new_episodes_in(path: PathLike | io.BufferedIOBase) -> list[Episode]:
    file = path if isinstance(path, io.IOBase) or Path(path).is_file() else f"{path}.zip"
    with zipfile.ZipFile(file) as archive, tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        return list(load_dataset(archive.extract(NEW_STEPS, folder)).episodes()) if NEW_STEPS in archive.namelist() else []


class SafeSaving(Configurable, OffPolicyAlgorithm):
    """Writes SB3's files atomically, and checks what is asked of a loaded one."""

    weighting_class: type[Weighting] | None
    model_version: int
    _has_new_weighting = False

    @classmethod
    def load(
        cls,
        path: str | Path | io.BufferedIOBase,
        env: GymEnv | None = None,
        device: th.device | str = "auto",
        custom_objects: dict[str, Any] | None = None,
        print_system_info: bool = False,
        force_reset: bool = True,
        **kwargs: Any,
    ) -> Self:
        """
        As in SB3; ``kwargs`` change settings. A file of the same algorithm with another weighting or none, such as
        ``TD3BC``'s for ``TD3BC_RWS``, gives the networks, and this class's weighting starts afresh.
        """
        saved = saved_attributes(path)
        cls.check_names(kwargs, known=saved)
        if "algorithm_name" not in saved:
            raise ValueError(f"{path} was not saved by one of sb3-rws's agents; load it with its own class")
        trained_with = json_to_data(json.dumps({"kind": saved.get("weighting_class")})).get("kind")
        if saved["algorithm_name"] != cls.__name__ and cls.weighting_class is not None:
            is_same_kind = trained_with is not None and issubclass(trained_with, cls.weighting_class)
            kwargs.setdefault("weighting_class", trained_with if is_same_kind else cls.weighting_class)
        if _name_of(wanted := kwargs.get("weighting_class", trained_with)) != _name_of(trained_with):
            warnings.warn(
                f"The model was trained with {_name_of(trained_with)}, and goes on with {_name_of(wanted)}.",
                stacklevel=2,
            )
            kwargs = {"weighting_kwargs": None, "_weighting_settings": {}, "_has_new_weighting": True} | kwargs
        if "learning_rate" in {*kwargs, *(custom_objects or ())} and "rate_half_life" in (saved.get("adapted") or ()):
            kwargs.setdefault("rate_half_life", None)
        kwargs = {name: value for name, value in cls.added_settings().items() if name not in saved} | kwargs
        model = super().load(path, env, device, custom_objects, print_system_info, force_reset, **kwargs)
        vars(model)["_new_episodes"] = _new_episodes_in(path)
        if vars(model).pop("_has_new_weighting", False):
            vars(model)["algorithm_name"] = cls.__name__
        return model

    def set_parameters(self, load_path_or_dict: Any, exact_match: bool = True, device: th.device | str = "auto") -> None:
        if self._has_new_weighting:
            load_path_or_dict = self.get_parameters() | {
                name: state for name, state in load_path_or_dict.items() if not name.startswith("weighting")
            }
        super().set_parameters(load_path_or_dict, exact_match, device)

    def save(
        self, path: str | Path | io.BufferedIOBase, exclude: Iterable[str] | None = None, include: Iterable[str] | None = None
    ) -> None:
        """
        Save everything that ``predict`` and an exact resume need, apart from the env and the dataset. That includes
        what ``fine_tune`` has played, unless ``exclude`` has ``"new_steps"``.
        """
        self.model_version = max(self.model_version, MODEL_VERSION)
        for name, state in self.get_parameters().items():
            if not all(value.isfinite().all() for value in state.values() if isinstance(value, th.Tensor)):
                raise TrainingDivergedError(f"The model was not saved: its {name} holds NaN or infinite weights.")
        exclude = list(exclude or ())
        with nullcontext(path) if isinstance(path, io.IOBase) else atomic_write(_with_suffix(path, ".zip")) as file:
            super().save(cast(io.BufferedIOBase, file), exclude, include)
            if "new_steps" not in exclude and (new_steps := getattr(self, "new_steps", None)):
                with zipfile.ZipFile(file, "a") as archive, tempfile.TemporaryDirectory() as folder:
                    new_steps.save(Path(folder, NEW_STEPS))
                    archive.write(Path(folder, NEW_STEPS), NEW_STEPS)

    def save_replay_buffer(self, path: str | Path | io.BufferedIOBase) -> None:
        """Pickle the buffer, with the dataset in it."""
        if isinstance(path, io.IOBase):
            super().save_replay_buffer(path)
            return
        with atomic_write(_with_suffix(path, ".pkl")) as file:
            super().save_replay_buffer(cast(io.BufferedIOBase, file))
