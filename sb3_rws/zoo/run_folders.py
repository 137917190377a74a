"""
Keeps the Zoo from running code that a run's folder names, and gives each run a folder of its own.

``enjoy``, ``record_video`` and ``push_to_hub`` read ``args.yml`` and ``config.yml`` with PyYAML's unsafe loader, import
the wrappers named there, and evaluate ``normalize``. They all find the folder first, so it is checked at that point.
"""

import hashlib
import inspect
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import Any

import gymnasium as gym
from rl_zoo3 import utils
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnvWrapper, VecMonitor, VecVideoRecorder

from sb3_rws.algorithms import ALGORITHMS, OfflineAlgorithm
from sb3_rws.files import atomic_write, cache_folder
from sb3_rws.privacy import WITHHELD, is_credential, withheld_in
from sb3_rws.zoo_runs import imported_class, read_run_file

#: The Zoo's commands take no flag of ours, so this variable stands for ``--allow-pickle``.
ALLOW_PICKLE = "SB3_RWS_ALLOW_PICKLE"
PICKLE_NOTE = f"In RL Zoo, set {ALLOW_PICKLE}=1 for that."
WRAPPER_KEYS = "env_wrapper", "vec_env_wrapper"
#: Their arguments say which files to write.
_WRITERS = Monitor, VecMonitor, VecVideoRecorder, gym.wrappers.RecordVideo


class RunFolderError(PermissionError):
    """A run's folder cannot be used as it is. This is no ValueError, on which ``enjoy`` may download another model."""


def allows_pickle() -> bool:
    """Return whether the user has said that the run's files may run code."""
    return os.environ.get(ALLOW_PICKLE, "").lower() in ("1", "true", "yes")


def pass_on_permission() -> None:
    """Let :data:`ALLOW_PICKLE` be the default of ``allow_pickle`` in our agents' ``load``, to which the Zoo passes none."""
    load = inspect.getattr_static(OfflineAlgorithm, "load").__func__

    @wraps(load)
    def load_as_allowed(kind: type, *args: Any, **kwargs: Any) -> Any:
        try:
            return load(kind, *args, **{"allow_pickle": allows_pickle()} | kwargs)
        except ValueError as error:
            if "allow_pickle" in str(error):
                error.add_note(PICKLE_NOTE)
            raise

    OfflineAlgorithm.load = classmethod(load_as_allowed)  # type: ignore[method-assign, assignment]


def guard_run_folders(manager_class: Any) -> None:
    """Change the Zoo's functions that read or make a run's folder. Other agents' runs stay as they are."""
    get_model_path, create_test_env, get_trained_models = utils.get_model_path, utils.create_test_env, utils.get_trained_models
    construct, create_log_folder = manager_class.__init__, manager_class.create_log_folder
    save_config, maybe_normalize = manager_class._save_config, manager_class._maybe_normalize

    @wraps(get_model_path)
    def get_checked_model_path(exp_id: int, folder: str, algo: str, env_name: Any, *args: Any, **kwargs: Any) -> Any:
        found = get_model_path(exp_id, folder, algo, env_name, *args, **kwargs)
        if algo in ALGORITHMS:
            check_run_folder(Path(found[2], env_name))
        return found

    @wraps(get_trained_models)
    def get_checked_models(log_folder: str) -> Any:
        for path in (path for algo in ALGORITHMS for path in Path(log_folder, algo).glob("*/*/args.yml")):
            check_run_folder(path.parent)
        return get_trained_models(log_folder)

    @wraps(create_test_env)
    def create_env_with_nothing_withheld(*args: Any, **kwargs: Any) -> Any:
        given = inspect.signature(create_test_env).bind(*args, **kwargs).arguments
        given["env_kwargs"] = _without_credentials(given.get("env_kwargs"))
        for name in withheld_in(given["env_kwargs"]):
            raise RunFolderError(f"The env's argument '{name}' was withheld when the run was pushed. Give it in --env-kwargs.")
        for name in withheld_in({key: (given.get("hyperparams") or {}).get(key) for key in WRAPPER_KEYS}):
            raise RunFolderError(f"The setting '{name}' was withheld when the run was pushed. Write it into its config.yml.")
        return create_test_env(**given)

    @wraps(construct)
    def construct_and_note_folder(manager: Any, *args: Any, **kwargs: Any) -> None:
        construct(manager, *args, **kwargs)
        manager.numbered_path = manager.save_path  # a script may choose another

    @wraps(create_log_folder)
    def create_own_folder(manager: Any) -> None:
        if manager.algo in ALGORITHMS and manager.save_path == manager.numbered_path:
            _claim_folder(manager)
        create_log_folder(manager)

    @wraps(save_config)
    def save_and_trust_config(manager: Any, *args: Any, **kwargs: Any) -> None:
        save_config(manager, *args, **kwargs)
        if manager.algo in ALGORITHMS:
            with suppress(OSError), atomic_write(_receipt_of(Path(manager.params_path))):
                pass

    @wraps(maybe_normalize)
    def refuse_saved_statistics(manager: Any, *args: Any, **kwargs: Any) -> Any:
        path = Path(manager.trained_agent).parent / manager.env_name / "vecnormalize.pkl"
        if manager.algo in ALGORITHMS and path.exists():
            raise RunFolderError(f"{path} was not opened: the agents of sb3-rws never use VecNormalize. Move it away.")
        return maybe_normalize(manager, *args, **kwargs)

    _replace(get_model_path, get_checked_model_path)
    _replace(get_trained_models, get_checked_models)
    _replace(create_test_env, create_env_with_nothing_withheld)
    manager_class.__init__, manager_class.create_log_folder = construct_and_note_folder, create_own_folder
    manager_class._save_config, manager_class._maybe_normalize = save_and_trust_config, refuse_saved_statistics


def _replace(function: Callable[..., Any], replacement: Callable[..., Any]) -> None:
    """Also in the Zoo's modules that have imported the function already."""
    for name, module in list(sys.modules.items()):
        if name.partition(".")[0] == "rl_zoo3" and getattr(module, function.__name__, None) is function:
            setattr(module, function.__name__, replacement)


def _claim_folder(manager: Any) -> None:
    """The Zoo picks the next free number long before it makes the folder, so runs that start together pick the same."""
    number = utils.get_latest_run_id(manager.log_path, manager.env_name)
    Path(manager.log_path).mkdir(parents=True, exist_ok=True)
    while True:
        try:
            Path(manager.save_path).mkdir()
            break
        except FileExistsError:
            number += 1
            manager.save_path = f"{manager.log_path}{manager.env_name}_{number}"
    manager.params_path, manager.numbered_path = f"{manager.save_path}/{manager.env_name}", None


def _without_credentials(value: Any) -> Any:
    """A credential does not define the task, so the env may do without one that was withheld."""
    if type(value) is not dict:
        return value
    absent = {name for name, inner in value.items() if is_credential(name) and isinstance(inner, str) and inner == WITHHELD}
    return {name: _without_credentials(inner) for name, inner in value.items() if name not in absent}


def _receipt_of(folder: Path) -> Path:
    """A file in the cache folder that exists if the user's own training wrote these settings, in this place."""
    digest = hashlib.sha256(bytes(folder.resolve()))
    for path in filter(Path.is_file, (folder / "args.yml", folder / "config.yml")):
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return cache_folder() / "trained" / digest.hexdigest()[:32]


def check_run_folder(folder: Path) -> None:
    """Raise if the settings in ``folder`` would run code, unless the user has trained that run or allows it."""
    if allows_pickle() or _receipt_of(folder).exists():
        return
    try:
        arguments, config = (read_run_file(folder / name) for name in ("args.yml", "config.yml"))
    except ValueError as error:
        raise RunFolderError(str(error)) from None
    if config.values.get("normalize") or (folder / "obs_rms.pkl").exists():
        raise RunFolderError(f"{folder} asks for VecNormalize, which the agents of sb3-rws never use")
    wrappers = [name for key in WRAPPER_KEYS for name in _wrapper_names(config.values.get(key)) if not _is_known_wrapper(name)]
    if code := [*arguments.code, *config.code, *wrappers]:
        raise RunFolderError(
            f"The settings in {folder} name Python code ({code[0][:100]!r}), which was not run. "
            f"If you trust the run, set {ALLOW_PICKLE}=1."
        )


def _wrapper_names(entry: Any) -> list[str]:
    """An entry is a name, a mapping of a name to its arguments, or a list of those."""
    entries = [] if entry is None else entry if isinstance(entry, list) else [entry]
    return [str(name) for one in entries for name in (one if isinstance(one, dict) else [one])]


def _is_known_wrapper(name: str) -> bool:
    """One of Gymnasium's, SB3's or the Zoo's, or of a module that the user has imported with ``--gym-packages``."""
    import rl_zoo3.wrappers  # noqa: F401

    kind = imported_class(name)
    return kind is not None and issubclass(kind, gym.Wrapper | VecEnvWrapper) and not issubclass(kind, _WRITERS)
