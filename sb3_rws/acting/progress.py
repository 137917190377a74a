"""Tells how many steps remain to the goal, and whether that number has stopped falling."""

from collections import deque
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .inputs import Arrays
from .pipeline import Network, Phase, Stage, Step

#: The name of the network that gives the steps to the goal.
STEPS = "steps"
#: So many times the patience is remembered.
MEMORY = 3
#: Of a larger batch only the last observation is kept, since the history of a whole table would fill the memory.
MAX_ENVS = 1024
#: Progress is a new lowest number of steps, by this share. With no more steps left than ``ARRIVED``, none is needed.
LEAST_FALL, ARRIVED = 0.1, 2.0
#: As shares of the patience: the time for which the steps may stay level, and the steps within which the goal is near.
LEVEL, NEAR = 0.4, 0.1


@dataclass
class _Seen:
    observation: Arrays
    is_start: Any
    steps: Any = None


@dataclass
class Watch(Stage):
    """
    Keeps the latest observations. The network runs only when someone asks, so that acting takes no longer.

    :param patience: A policy is stuck after so many steps with no progress, or sooner if the steps do not change at all.
    """

    patience: int
    phase = Phase.WATCH

    def __post_init__(self) -> None:
        self._seen: deque[_Seen] = deque(maxlen=MEMORY * self.patience)

    def __call__(self, step: Step) -> None:
        observation, n_envs = dict(step.observation), len(step.observation["observation"])
        if self._seen and (n_envs > MAX_ENVS or n_envs != len(self._seen[-1].observation["observation"])):
            self.forget()
        if not any(observation[key].ndim > 2 for key in step.inputs.pictures if key in observation):
            self._seen.append(_Seen(observation, step.is_start))
        elif self._seen:  # pictures are not encoded in the middle of a chunk, so the last figure stands
            self._seen.append(replace(self._seen[-1], is_start=False))
        self._is_batch = step.is_batch

    def forget(self) -> None:
        """Drop the observations."""
        self._seen.clear()

    def _steps(self, network: Network, seen: list[_Seen]) -> np.ndarray:
        """Return the steps to the goal, by time and env."""
        if new := [one for one in seen if one.steps is None]:
            (steps,) = network({key: np.concatenate([one.observation[key] for one in new]) for key in new[0].observation})
            for one, own in zip(new, steps.reshape(len(new), -1), strict=True):
                one.steps = own
        return np.array([one.steps for one in seen])

    def steps_to_goal(self, network: Network) -> Any:
        """Return the steps that remained at the last observation: a number, an array for a batch, or None before the first."""
        if not self._seen:
            return None
        (steps,) = self._steps(network, [self._seen[-1]])
        return steps if self._is_batch else float(steps[0])

    def is_stuck(self, network: Network) -> Any:
        """Return whether the steps to the present goal have stayed level, or have long reached no new low."""
        if not (seen := list(self._seen)):
            return False
        steps, goals = self._steps(network, seen), np.array([one.observation["desired_goal"] for one in seen])
        is_first = np.zeros(steps.shape, bool)
        is_first[1:] = (goals[1:] != goals[:-1]).reshape(len(seen) - 1, *steps.shape[1:], goals[0, 0].size).any(axis=2)
        for row, one in zip(is_first, seen, strict=True):
            row |= one.is_start
        attempts = is_first.cumsum(axis=0)
        steps, window = np.where(attempts == attempts[-1], steps, np.inf), max(round(LEVEL * self.patience), 2)
        is_level = steps[-window:].min(axis=0) > np.maximum((1 - LEAST_FALL) * steps[-window:].max(axis=0), ARRIVED)
        # Near the goal, the last adjustments go to and fro, and yet mostly succeed.
        earlier, near = steps[: -self.patience].min(axis=0, initial=np.inf), max(NEAR * self.patience, ARRIVED)
        wanders = steps[-self.patience :].min(axis=0) > np.maximum((1 - LEAST_FALL) * earlier, near)
        is_stuck = (is_level & (len(seen) >= window)) | wanders
        return is_stuck if self._is_batch else bool(is_stuck[0])
