"""The hand expert's replay memory: hindsight goals and a shaped reward."""

from typing import NamedTuple

import numpy as np
import torch as th

from sb3_rws.tasks.experts.hand import goal_features, rotation_to_goal

EPISODE_STEPS = 50
GOAL_ANGLE = 0.1
HINDSIGHT_SHARE = 0.6
DROP_PENALTY = 5.0


class Rollouts(NamedTuple):
    """Episodes padded to one length. An episode that ends early has dropped its object."""

    features: np.ndarray
    quaternions: np.ndarray
    actions: np.ndarray
    goals: np.ndarray
    lengths: np.ndarray


class HandReplay:
    """A ring of the latest ``capacity`` episodes, shaped like ``first``."""

    def __init__(self, first: Rollouts, capacity: int, rng: np.random.Generator) -> None:
        self.stored = Rollouts(*(np.zeros((capacity, *field.shape[1:]), field.dtype) for field in first))
        self.capacity, self.rng, self.n_added = capacity, rng, 0
        self.add(first)

    def add(self, rollouts: Rollouts) -> None:
        rows = (self.n_added + np.arange(len(rollouts.goals))) % self.capacity
        for stored, new in zip(self.stored, rollouts, strict=True):
            stored[rows] = new
        self.n_added += len(rows)

    def sample(self, size: int) -> list[th.Tensor]:
        """Inputs, actions, rewards, next inputs, and 1 where the episode goes on."""
        features, quaternions, actions, goals, lengths = self.stored
        episode = self.rng.integers(min(self.n_added, self.capacity), size=size)
        length = lengths[episode]
        step = self.rng.integers(length)
        future = quaternions[episode, self.rng.integers(step, length) + 1]
        goal = np.where(self.rng.random((size, 1)) < HINDSIGHT_SHARE, future, goals[episode])
        axis, angle = rotation_to_goal(quaternions[episode, step], goal)
        next_axis, next_angle = rotation_to_goal(quaternions[episode, step + 1], goal)
        dropped = ((step + 1 == length) & (length < EPISODE_STEPS))[:, None]
        reward = 3 * (angle - next_angle) + 0.5 * (next_angle < GOAL_ANGLE) + 0.3 * np.exp(-next_angle / 0.3)
        columns = (
            np.hstack([features[episode, step], goal_features(axis, angle)]),
            actions[episode, step],
            np.where(dropped, -DROP_PENALTY, reward),
            np.hstack([features[episode, step + 1], goal_features(next_axis, next_angle)]),
            ~dropped,
        )
        return [th.as_tensor(column, dtype=th.float32) for column in columns]
