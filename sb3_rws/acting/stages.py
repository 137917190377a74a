"""The stages from an observation to the actor's outputs, in the order in which they run."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .object_planner import ObjectPlanner
from .pipeline import Stage, Step
from .planner import GraphPlanner

HISTORY, SKILL = "observation_history", "planned_skill"
#: A skill has stalled if nothing moves for so many times its usual approach. The actor then goes without one for a while.
PATIENCE, BREAK = 1.75, 0.25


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
class Skills(Stage):
    """Adds the next skill, and replaces the goal by its target. It plans again whenever the parts have come to rest."""

    planner: ObjectPlanner
    needs_memory = True

    def __call__(self, step: Step) -> None:
        planner, memory, rows = self.planner, step.memory, step.observation
        states = np.hstack([rows[key].reshape(len(memory.goals), -1) for key in ("observation", "achieved_goal")])
        (skills, n_still), (targets, rests) = memory.progress.T, np.hsplit(memory.targets, [memory.goals.shape[1]])
        is_new, now = np.isinf(skills), states[:, planner.columns]
        has_moved = (np.abs(now - rests) > planner.least_moves.max(axis=0)[planner.columns]).any(axis=1) | is_new
        rests[has_moved], n_still[:] = now[has_moved], np.where(is_new, planner.window, ~has_moved * (n_still + 1))
        for env in np.flatnonzero(n_still == planner.window):
            skill, targets[env] = planner.next_move(states[env], memory.goals[env])
            if skill != skills[env]:
                skills[env], memory.played[env] = skill, memory.chunks.shape[1]
        for env in np.flatnonzero(skills >= 0):
            n_usual = planner.skills[int(skills[env])].n_approach_steps
            if n_still[env] > planner.window + PATIENCE * n_usual:
                skills[env], targets[env], n_still[env] = -1, memory.goals[env], planner.window - 1 - int(BREAK * n_usual)
        rows[SKILL] = (skills[:, None] == np.arange(len(planner.skills))).astype(np.float32)
        rows["desired_goal"] = targets.reshape(rows["desired_goal"].shape)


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
