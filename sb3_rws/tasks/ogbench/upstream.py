"""Makes OGBench's own envs, and keeps their use of NumPy's global generator from reaching anyone else."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import load_env_creator

from sb3_rws.tasks.ogbench.catalog import Benchmark


def make_upstream(benchmark: Benchmark, **kwargs: Any) -> Any:
    """The unwrapped env."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*(precision lowered|DISPLAY)")
        try:
            import ogbench  # noqa: F401
        except ModuleNotFoundError as error:
            raise ImportError(f'{benchmark.env_id} needs OGBench: pip install "sb3-rws[ogbench]"') from error
        spec = gym.spec(benchmark.upstream_id)
        env = load_env_creator(str(spec.entry_point))(**spec.kwargs | kwargs)
        if benchmark.is_arm:  # it makes a new space at every use, which no seed would reach
            env.__class__ = type(type(env).__name__, (type(env),), {"action_space": env.action_space})
    return env


@contextmanager
def numpy_drawing_from(generator: np.random.BitGenerator | None) -> Iterator[None]:
    """Make ``np.random``'s functions draw from ``generator`` for a while."""
    legacy: Any = np.random  # its stubs lack these two
    previous = legacy.get_bit_generator()
    legacy.set_bit_generator(generator or previous)
    try:
        yield
    finally:
        legacy.set_bit_generator(previous)
