"""Puts the tasks' short ids into Gymnasium's registry, without importing a simulator."""

import contextlib
import io
import warnings
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec, load_env_creator

from sb3_rws.tasks.catalog import TASKS

MAZE_ID = "StitchMaze-v0"


def register_envs() -> None:
    """Register the six tasks and the maze. Importing ``sb3_rws`` does this."""
    for name, task in TASKS.items():
        spec = EnvSpec(
            name, f"{__name__}:make_upstream", max_episode_steps=task.episode_steps, kwargs={"upstream_id": task.upstream_id}
        )
        # gym.register refuses FetchPush beside FetchPush-v4, whichever comes second. It compares this field.
        spec.name = f"{name}(sb3-rws)"
        gym.registry.setdefault(name, spec)
    # Once FetchPush-v4 is registered, gym.make("FetchPush") goes straight to it, which is what we mean too.
    warnings.filterwarnings("ignore", message=".*latest versioned environment `FetchPush-v4` instead of")
    if MAZE_ID not in gym.registry:
        gym.register(MAZE_ID, "sb3_rws.tasks.maze:StitchMaze", max_episode_steps=70)


def register_upstream_envs() -> None:
    """Import Gymnasium-Robotics, without the notice that it prints about other envs than ours."""
    with contextlib.redirect_stderr(io.StringIO()):
        import gymnasium_robotics  # noqa: F401


def make_upstream(upstream_id: str, **kwargs: Any) -> Any:
    """The unwrapped Gymnasium-Robotics env."""
    register_upstream_envs()
    spec = gym.spec(upstream_id)
    return load_env_creator(str(spec.entry_point))(**spec.kwargs | kwargs)


def make_env(env: str | EnvSpec, **kwargs: Any) -> gym.Env[Any, Any]:
    """``gym.make``, with the ids of Gymnasium-Robotics known too."""
    if isinstance(env, str) and env not in gym.registry:
        register_upstream_envs()
    return gym.make(env, **kwargs)


def portable_spec(env: str | EnvSpec) -> str | EnvSpec:
    """What lets a worker process make ``env``, even if it was registered in this process only."""
    return gym.registry.get(env, env) if isinstance(env, str) else env
