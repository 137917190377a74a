"""
Extends the Zoo's Hub commands for our agents.

``push_to_hub`` runs as ``__main__``, so its own functions do not exist yet when we register. It imports the two that
are wrapped here: one sees the model and the env, and the other is the last to write the card.
"""

import sys
from functools import wraps
from importlib import import_module
from pathlib import Path
from types import TracebackType
from typing import Any

from huggingface_hub import repocard
from stable_baselines3.common.vec_env import DummyVecEnv

from sb3_rws.algorithms import ALGORITHMS, OfflineAlgorithm
from sb3_rws.data.hub import explain
from sb3_rws.envs.access import id_of
from sb3_rws.experiments.evaluation import evaluate
from sb3_rws.files import atomic_write
from sb3_rws.zoo.model_card import install_command, offline_section

CARD_EPISODES = 50
USAGE_HEADING = "\n## Usage"


def extend_hub_commands() -> None:
    """Add our part to model cards, and explain Hub failures. Other agents' commands stay as they are."""
    push_to_hub: Any = import_module("huggingface_sb3.push_to_hub")  # the package has a function of this name too
    evaluate_agent, metadata_save = push_to_hub._evaluate_agent, repocard.metadata_save
    sections: dict[Path, str] = {}

    @wraps(evaluate_agent)
    def evaluate_for_card(model: Any, eval_env: Any, n_episodes: int, is_deterministic: bool, local_path: Path) -> Any:
        if isinstance(model, OfflineAlgorithm):
            env = eval_env.unwrapped.envs[0] if isinstance(eval_env.unwrapped, DummyVecEnv) else str(id_of(eval_env))
            sections[Path(local_path)] = offline_section(model, evaluate(model, env, CARD_EPISODES))
        return evaluate_agent(model, eval_env, n_episodes, is_deterministic, local_path)

    @wraps(metadata_save)
    def save_with_section(local_path: str | Path, data: dict[str, Any]) -> None:
        card = Path(local_path)
        if section := sections.pop(card.parent, None):
            text = card.read_text(encoding="utf-8").replace("pip install rl_zoo3", install_command())
            head, heading, rest = text.partition(USAGE_HEADING)
            with atomic_write(card) as file:
                file.write((head + section + heading + rest).encode())
            data = data | {"tags": [*data.get("tags", []), "sb3-rws", "offline-rl"]}
        metadata_save(local_path, data)

    push_to_hub._evaluate_agent, repocard.metadata_save = evaluate_for_card, save_with_section
    if {"rl_zoo3.push_to_hub", "rl_zoo3.load_from_hub"} & set(sys.orig_argv) and ALGORITHMS.keys() & set(sys.argv):
        sys.excepthook = _explain_hub_failure


def _explain_hub_failure(kind: type[BaseException], error: BaseException, traceback: TracebackType | None) -> None:
    if reason := explain(error):
        print(f"error: {reason}", file=sys.stderr)
    else:
        sys.__excepthook__(kind, error, traceback)
