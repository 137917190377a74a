"""An OGBench env as a goal env."""

from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from sb3_rws.tasks.ogbench.catalog import BENCHMARKS, N_GOALS
from sb3_rws.tasks.ogbench.upstream import make_upstream, numpy_drawing_from

Observation = dict[str, np.ndarray]


class OGBenchEnv(gym.Env[Any, np.ndarray]):
    """
    Step for step the upstream env. It has no ``compute_reward``, since the benchmark gives learners no goal test.

    ``reset(seed=n)`` sets the goal number ``1 + n % 5``, unless ``options`` has a ``task_id``.
    """

    metadata: ClassVar[dict[str, Any]] = {"render_modes": ["rgb_array"], "render_fps": 20}  # type: ignore[misc]
    #: An episode scores 100 if it reaches its goal, else 0.
    scores_success = True

    def __init__(self, env_id: str, render_mode: str | None = None, **kwargs: Any) -> None:
        benchmark = BENCHMARKS[env_id]
        self.upstream = make_upstream(benchmark, use_oracle_rep=benchmark.positions_only, **kwargs)
        self.render_mode, self._generator = render_mode, None
        if benchmark.is_arm:  # only a reset builds its model
            with numpy_drawing_from(np.random.MT19937(0)):
                self.upstream.reset()
        (size,) = self.upstream.observation_space.shape
        self.goal_columns = np.arange(size)[benchmark.goal_columns].tolist()
        sizes = {"observation": size} | dict.fromkeys(("achieved_goal", "desired_goal"), len(self.goal_columns))
        self.observation_space = spaces.Dict({key: spaces.Box(-np.inf, np.inf, (n,), np.float64) for key, n in sizes.items()})
        self.action_space = self.upstream.action_space

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Observation, dict[str, Any]]:
        super().reset(seed=seed)
        options = dict(options or {})
        if seed is not None:
            self._generator = np.random.MT19937()  # type: ignore[assignment]
            self.action_space.seed(seed)
            if "task_info" not in options:
                options.setdefault("task_id", 1 + seed % N_GOALS)
        with numpy_drawing_from(self._generator):
            if seed is not None:
                np.random.seed(seed % 2**32)
            state, info = self.upstream.reset(seed=seed, options=options)
        self._goal = np.array(info["goal"], np.float64)
        return self._observation(state), info

    def step(self, action: np.ndarray) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        with numpy_drawing_from(self._generator):
            state, reward, terminated, truncated, info = self.upstream.step(action)
        return self._observation(state), reward, terminated, truncated, info | {"is_success": bool(info["success"])}

    def render(self) -> Any:
        return self.upstream.render()

    def close(self) -> None:
        self.upstream.close()

    def _observation(self, state: np.ndarray) -> Observation:
        state = np.array(state, np.float64)
        return {"observation": state, "achieved_goal": state[self.goal_columns], "desired_goal": self._goal.copy()}
