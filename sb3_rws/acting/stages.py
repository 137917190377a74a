"""The stages from an observation to the actor's outputs, in the order in which they run."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .inputs import GOAL_PREFIX
from .pipeline import Stage, Step
from .planner import GraphPlanner

HISTORY = "observation_history"


@dataclass
class PictureFeatures(Stage):
    """
    Replaces each picture by its features. Those of a camera that is part of the goal are joined to the goal.

    :param n_played: It rests until a chunk has been played so far, since only the actor needs the features.
    """

    keys: Sequence[str]
    n_played: int = 1

    def __call__(self, step: Step) -> None:
        if self.n_played > 1 and (step.memory.played < self.n_played).all():
            return
        features = step.networks["pictures"]({key: step.observation[key] for key in self.keys})
        step.observation.update(zip(self.keys, features, strict=True))
        for key in step.inputs.goal_keys[1:]:
            rows = step.observation
            rows["achieved_goal"] = np.hstack([rows["achieved_goal"], rows[key.removeprefix(GOAL_PREFIX)]])
            rows["desired_goal"] = np.hstack([rows["desired_goal"], rows.pop(key)])


@dataclass
class History(Stage):
    """Adds the ``n_steps`` observations before this one, the latest first. At an episode's start they equal it."""

    n_steps: int
    key: str = "observation"
    needs_memory = True

    def __call__(self, step: Step) -> None:
        now, past = step.observation[self.key].reshape(len(step.memory.goals), 1, -1), step.memory.history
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
