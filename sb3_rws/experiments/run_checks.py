"""Finds what would make a run fail, before any run starts."""

from numbers import Real
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.type_aliases import Schedule
from stable_baselines3.common.utils import LinearSchedule

from sb3_rws.algorithms import agent_class
from sb3_rws.data.options import ReadOptions
from sb3_rws.envs.offline import SpacesOnly
from sb3_rws.envs.spaces import GOAL_KEYS

MAX_TIMESTEPS = 10**10
_SET_BY_THE_GRID = {"seed": "seeds", "dataset": "datasets", "env": "tasks"}


def learning_rate_of(rate: Any) -> float | Schedule:
    """A number, or the Zoo's ``lin_<rate>``, which falls to zero."""
    try:
        value = float(rate.removeprefix("lin_") if isinstance(rate, str) else rate)
    except (TypeError, ValueError, OverflowError):
        value = np.nan
    if not 0 <= value < np.inf:
        raise ValueError(f"learning_rate must be a number or lin_<number>, not {rate!r}")
    return LinearSchedule(value, 0, 1) if str(rate).startswith("lin_") else value


def check_hyperparams(algo: str, hyperparams: dict[str, Any]) -> None:
    """Build the agent for a stand-in env, which raises whatever a real run would."""
    arguments = dict(hyperparams)
    for name in arguments.keys() & _SET_BY_THE_GRID.keys():
        raise ValueError(f"'{name}' cannot be a setting here; the grid gives it in {_SET_BY_THE_GRID[name]}")
    if not isinstance(steps := arguments.pop("n_timesteps", None), Real) or not 1 <= steps <= MAX_TIMESTEPS:  # type: ignore[operator]
        raise ValueError(f"n_timesteps must be a number from 1 to the limit of {MAX_TIMESTEPS:,}, not {steps!r}")
    for name in ("policy_kwargs", "dataset_kwargs"):
        if not isinstance(arguments.get(name), dict | None):
            raise ValueError(f"{name} must be a mapping, not {arguments[name]!r}")
    ReadOptions.of(arguments.get("dataset_kwargs") or {})
    arguments |= {"learning_rate": learning_rate_of(arguments.get("learning_rate", 1e-3)), "device": "cpu", "verbose": 0}
    box = spaces.Box(-1, 1, (4,))
    with th.random.fork_rng([]):
        env = SpacesOnly(spaces.Dict(dict.fromkeys(GOAL_KEYS, box)), box)
        model = agent_class(algo)(env=env, _init_setup_model=False, **arguments)
        model._setup_model()
