"""The stages from an observation to the actor's outputs, in the order in which they run."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .pipeline import Stage, Step
from .planner import GraphPlanner

HISTORY = "observation_history"


@dataclass
class PictureFeatures(Stage):
    """Replaces each picture by its features."""

    keys: Sequence[str]

    def __call__(self, step: Step) -> None:
        features = step.networks["pictures"]({key: step.observation[key] for key in self.keys})
        step.observation.update(zip(self.keys, features, strict=True))


@dataclass
class History(Stage):
    """Adds the ``n_steps`` observations before this one, the latest first. At an episode's start they equal it."""

    n_steps: int
    needs_memory = True

    def __call__(self, step: Step) -> None:
        now, past = step.observation["observation"].reshape(len(step.memory.goals), 1, -1), step.memory.history
        step.observation[HISTORY] = earlier = np.where(np.isnan(past), now, past)
        past[:] = np.concatenate([now, earlier[:, :-1]], axis=1)


@dataclass
class Waypoints(Stage):
    """Replaces the goal by the next waypoint on the way to it."""

    planner: GraphPlanner
    needs_memory = True

    def __call__(self, step: Step) -> None:
        goals = step.observation["desired_goal"]
        achieved, desired = (rows.reshape(len(goals), -1) for rows in (step.observation["achieved_goal"], goals))
        progress = [None] * len(goals) if step.is_stateless else step.memory.progress
        waypoints = list(map(self.planner.waypoint, achieved, desired, progress))
        step.observation["desired_goal"] = np.array(waypoints, np.float32).reshape(goals.shape)


@dataclass
class Subgoals(Stage):
    """Adds the subgoal that a high-level actor proposes."""

    def __call__(self, step: Step) -> None:
        (step.observation["subgoal"],) = step.networks["subgoal"](step.observation)


@dataclass
class Actor(Stage):
    """Asks the actor for a chunk of actions, if any env has played its last."""

    chunk_shape: tuple[int, ...]
    n_played: int

    def __call__(self, step: Step) -> None:
        if self.n_played == 1 or (step.memory.played >= self.n_played).any():
            step.chunks = step.networks["actor"](step.observation)[0].reshape(-1, *self.chunk_shape)
