"""
Extends the Zoo's Hub commands for our agents.

``push_to_hub`` runs as ``__main__``, so its own functions do not exist yet when we register. It imports the two that
are wrapped here: one sees the model and the env, and the other is the last to write the card.
"""

import zipfile
from functools import wraps
from importlib import import_module
from pathlib import Path
from typing import Any

import gymnasium as gym
import huggingface_sb3
from huggingface_hub import repocard
from rl_zoo3.utils import get_wrapper_class
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from sb3_rws.algorithms import ALGORITHMS, OfflineAlgorithm
from sb3_rws.experiments.evaluation import evaluate
from sb3_rws.files import atomic_write
from sb3_rws.privacy import withheld_in
from sb3_rws.zoo.model_card import offline_section, rewritten
from sb3_rws.zoo.pushed_files import METRICS, leave_out_episodes, make_settings_public
from sb3_rws.zoo.run_folders import RunFolderError
from sb3_rws.zoo_runs import MAX_METRICS_BYTES, read_run_file

CARD_EPISODES = 50


def extend_hub_commands() -> None:
    """Clean what is pushed, add our part to its card, and check what is pulled. Other agents' commands stay as they are."""
    push_to_hub: Any = import_module("huggingface_sb3.push_to_hub")  # the package has a function of this name too
    evaluate_agent, metadata_save = push_to_hub._evaluate_agent, repocard.metadata_save
    download = huggingface_sb3.load_from_hub
    sections: dict[Path, str] = {}
    our_repositories: set[str] = set()

    @wraps(evaluate_agent)
    def evaluate_for_card(model: Any, eval_env: Any, n_episodes: int, is_deterministic: bool, local_path: Path) -> Any:
        if isinstance(model, OfflineAlgorithm):
            env = _one_env(eval_env.unwrapped, Path(local_path))
            sections[Path(local_path)] = offline_section(model, evaluate(model, env, CARD_EPISODES))
        return evaluate_agent(model, eval_env, n_episodes, is_deterministic, local_path)

    @wraps(metadata_save)
    def clean_and_save(local_path: str | Path, data: dict[str, Any]) -> None:
        card = Path(local_path)
        if section := sections.pop(card.parent, None):
            episodes, settings = leave_out_episodes(card.parent), make_settings_public(card.parent)
            if left_out := [*episodes, *withheld_in(settings)]:
                print(f"Not pushed, as they may hold recorded episodes or secrets: {', '.join(left_out)}")
            text = rewritten(card.read_text(encoding="utf-8"), section, settings["config"], settings["env_kwargs"])
            with atomic_write(card) as file:
                file.write(text.encode())
            data = data | {"tags": [*data.get("tags", []), "sb3-rws", "offline-rl"]}
        metadata_save(local_path, data)

    @wraps(download)
    def download_and_check(repo_id: str, filename: str) -> str:
        path = download(repo_id, filename)
        if filename.partition("-")[0] in ALGORITHMS:  # the model comes first
            our_repositories.add(repo_id)
        elif filename == METRICS and repo_id in our_repositories:
            _check_metrics(Path(path))
        return path

    push_to_hub._evaluate_agent, repocard.metadata_save = evaluate_for_card, clean_and_save
    huggingface_sb3.load_from_hub = download_and_check


def _one_env(envs: VecEnv, folder: Path) -> gym.Env[Any, Any]:
    """Return one of the run's envs, with its arguments and wrappers. One in another process is made again."""
    if isinstance(envs, DummyVecEnv):
        return envs.envs[0]
    spec, wrap = envs.get_attr("spec")[0], get_wrapper_class(read_run_file(folder / "config.yml").values)
    env = gym.spec(spec.id).make(**spec.kwargs)
    return wrap(env) if wrap else env


def _check_metrics(path: Path) -> None:
    """The Zoo unpacks this zip over the run's folder, where it could plant a pickle or fill the disk."""
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
    for name in [member.filename for member in members if not member.filename.endswith((".csv", "evaluations.npz"))]:
        raise RunFolderError(f"The repository's {METRICS} holds {name!r}, which is no file of metrics")
    if sum(member.file_size for member in members) > MAX_METRICS_BYTES:
        raise RunFolderError(f"The repository's {METRICS} unpacks to more than the limit of {MAX_METRICS_BYTES:,} bytes")
