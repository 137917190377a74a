"""A dataset as an env's spaces see it: rows by number, as tensors on the training device."""

from collections.abc import Callable

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.preprocessing import get_obs_shape
from stable_baselines3.common.type_aliases import TensorDict

from sb3_rws.data import GoalDataset
from sb3_rws.sampling.goals import HINDSIGHT, LOGGED, Draw, GoalSampler
from sb3_rws.sampling.rewards import GoalReward


class TransitionTable:
    """
    Rows are gathered from the dataset's own arrays, which are never copied whole.

    :param encode: Turns observations into network inputs.
    :param terminate_at_goal: Whether reaching the goal ends an episode.
    """

    def __init__(
        self,
        dataset: GoalDataset,
        observation_space: spaces.Dict,
        action_space: spaces.Box,
        reward: GoalReward,
        encode: Callable[[TensorDict], th.Tensor],
        device: th.device,
        terminate_at_goal: bool,
    ) -> None:
        self.dataset, self.reward, self.encode = dataset, reward, encode
        self.device, self.terminate_at_goal = device, terminate_at_goal
        self.sampler = GoalSampler(dataset)
        self.generator = th.Generator(device)
        self.shapes = {key: get_obs_shape(space) for key, space in observation_space.items()}
        low, high = action_space.low.ravel().astype(float), action_space.high.ravel().astype(float)
        self.action_centre, self.action_radius = self.tensor((high + low) / 2), self.tensor((high - low) / 2)
        self._has_unit_bounds = bool((low == -1).all() and (high == 1).all())

    def tensor(self, values: np.ndarray) -> th.Tensor:
        """``values`` as float32 on the device."""
        return th.as_tensor(values, dtype=th.float32, device=self.device)

    def rows(self, field: str, rows: np.ndarray) -> np.ndarray:
        """A copy of some rows of a field."""
        return self.dataset[field].take(rows, axis=0)

    def observations(self, states: np.ndarray, goals: np.ndarray) -> TensorDict:
        """The env's dict observations of ``states``, with ``goals`` as the desired goals."""
        observations = {}
        for key, shape in self.shapes.items():
            if key == "desired_goal" or key in self.dataset:
                values = goals if key == "desired_goal" else self.rows(key, states)
                observations[key] = self.tensor(values).view(-1, *shape)
            else:
                observations[key] = th.zeros(len(states), *shape, device=self.device)
        return observations

    def actions(self, transitions: np.ndarray) -> th.Tensor:
        """Logged actions, scaled to [-1, 1]."""
        actions = self.tensor(self.rows("action", transitions))
        return (actions if self._has_unit_bounds else actions.sub_(self.action_centre).div_(self.action_radius)).clamp_(-1, 1)

    def goals(self, draw: Draw) -> np.ndarray:
        """The goal of the chosen kind for each transition."""
        states = np.where(draw.kinds == HINDSIGHT, draw.future_states, draw.random_states)
        logged = np.flatnonzero(draw.kinds == LOGGED)
        states[logged] = self.sampler.last_states[draw.episodes[logged]]
        goals = self.rows("achieved_goal", states)
        if "desired_goal" in self.dataset:
            goals[logged] = self.rows("desired_goal", draw.transitions[logged])
        return goals
