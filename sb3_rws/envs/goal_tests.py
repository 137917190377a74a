"""Rewards for relabelled goals, from an env's ``compute_reward`` or a user's function."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_rws.data import GoalDataset
from sb3_rws.data.pictures import is_picture

RewardFunction = Callable[..., Any]
N_PROBES = 48


def _with_info(function: RewardFunction) -> RewardFunction:
    try:
        inspect.signature(function).bind(None, None, None)
    except TypeError:
        return lambda achieved, desired, info: function(achieved, desired)
    except ValueError:  # a builtin with no signature
        pass
    return function


class GoalReward:
    """
    A sparse reward with any two levels, such as -1/0 or 0/+1, computed for many pairs at once.

    :param function: ``(achieved_goal, desired_goal, info)`` or ``(achieved_goal, desired_goal)`` to a reward or
        a truth value. It is called on whole batches if it proves able to take them, else pair by pair.
    :param achieved_goals: The dataset's achieved goals, to probe ``function`` with.
    :param shape: The shape of one goal as ``function`` takes it.
    """

    def __init__(self, function: RewardFunction, achieved_goals: np.ndarray, shape: tuple[int, ...] | None = None) -> None:
        self.function = _with_info(function)
        self.shape = shape or achieved_goals.shape[1:]
        self._takes_pictures = is_picture(achieved_goals)
        rows, far_rows = np.random.default_rng(0).integers(len(achieved_goals) - 1, size=(2, N_PROBES))
        achieved = self._shaped(achieved_goals[np.tile(rows, 3)])
        desired = self._shaped(achieved_goals[np.concatenate([rows, rows + 1, far_rows])])
        rewards, self.is_vectorised = self._probe(achieved, desired)
        self.success = rewards[:N_PROBES].max()
        self.failure: float | None = None
        self._check_sparse(rewards)

    def __call__(self, achieved: np.ndarray, desired: np.ndarray) -> np.ndarray:
        """The reward of each pair."""
        compute = self._at_once if self.is_vectorised else self._one_by_one
        rewards = compute(self._shaped(achieved), self._shaped(desired))
        self._check_sparse(rewards)
        return rewards

    def reached(self, achieved: np.ndarray, desired: np.ndarray) -> np.ndarray:
        """Whether each pair earns the reward of success."""
        return self(achieved, desired) == self.success

    def _shaped(self, goals: np.ndarray) -> np.ndarray:
        return goals.reshape(-1, *self.shape).astype(np.uint8 if self._takes_pictures else np.float64)

    def _at_once(self, achieved: np.ndarray, desired: np.ndarray) -> np.ndarray:
        rewards = self.function(achieved, desired, np.full(len(achieved), {}))
        return np.asarray(rewards, dtype=np.float32).reshape(len(achieved))

    def _one_by_one(self, achieved: np.ndarray, desired: np.ndarray) -> np.ndarray:
        rewards = [self.function(*pair, {}) for pair in zip(achieved, desired, strict=True)]
        return np.asarray(rewards, dtype=np.float32).reshape(len(achieved))

    def _probe(self, achieved: np.ndarray, desired: np.ndarray) -> tuple[np.ndarray, bool]:
        """Given a batch, a function for single pairs may fail or may answer wrongly, so both ways are compared."""
        try:
            with warnings.catch_warnings(action="ignore"):
                together = self._at_once(achieved.copy(), desired.copy())
        except Exception:
            together = None
        try:
            singly = self._one_by_one(achieved, desired)
        except Exception as error:
            if together is not None:
                return together, True
            raise ValueError(
                f"compute_reward failed on the dataset's goals ({type(error).__name__}: {error}). It has to work from "
                "the two goals alone, with an empty info. If the env's cannot, pass one that does as compute_reward=."
            ) from error
        return singly, together is not None and np.array_equal(singly, together)

    def _check_sparse(self, rewards: np.ndarray) -> None:
        misses = rewards[rewards != self.success]
        if len(misses) == 0:
            return
        if self.failure is None:
            self.failure = float(misses[0])
        if (misses != self.failure).any() or self.failure > self.success:
            raise ValueError(
                f"The reward is not sparse: it is {self.success:g} at the goal, and {np.unique(misses)[:4]} elsewhere. "
                "These methods read a value as the number of steps to the goal, which a dense reward breaks. "
                "Use the env's sparse version, or pass a goal test as compute_reward=."
            )


def goal_reward(function: RewardFunction | None, dataset: GoalDataset, observation_space: spaces.Dict) -> GoalReward | None:
    """``function`` for the dataset's goals, in the shape that the env gives them."""
    goals, shape = dataset["achieved_goal"], observation_space["achieved_goal"].shape
    is_as_logged = is_picture(goals) and len(shape or ()) == 3  # SB3 moves the channels of a space, unknown to the env
    return function and GoalReward(function, goals, None if is_as_logged else shape)
