"""Measures what the settings that adapt depend on. It sees the data and the goal test, and no task's name."""

from typing import NamedTuple

import numpy as np
from gymnasium import spaces

from sb3_rws.data import GoalDataset
from sb3_rws.data.motion import angles_in
from sb3_rws.data.pictures import is_picture
from sb3_rws.envs.goal_tests import GoalReward
from sb3_rws.envs.quaternions import ignores_signs
from sb3_rws.envs.spaces import ActionSpace, holds_pictures
from sb3_rws.mapped import rows_of
from sb3_rws.sampling.goals import Draw, GoalMix, GoalSampler

N_PAIRS = 2000
N_PICTURES = 256
N_PROBES = 64
UNIT_TOLERANCE = 1e-3
PLACE_COLUMNS = 3
LARGE_DATASET = 50_000
N_ENDS = 100


class DataStatistics(NamedTuple):
    """
    What the settings that adapt depend on.

    :param episode_length: The median.
    :param n_transitions: The size of the data.
    :param idle_share: The share of hindsight goals that are reached before any action is taken.
    :param unused_goal_columns: Those that the goal test does not look at.
    :param goals_are_rotations: All that counts of a goal is a unit quaternion at its end, which the observation holds.
    :param goals_are_states: The achieved goal is the whole observation.
    :param goals_are_places: A graph can cover the goals: few of their columns move, or they have few different values.
    :param has_pictures: Some part of the env's observation is a picture.
    :param has_discrete_actions: The env's actions are ``Discrete``.
    :param angles: The period of each column of the observation that wraps.
    :param goal_angles: The same for goals.
    :param position_targets: For each action, the observation's column that follows it. None if there is no such action.
    :param are_demonstrations: The actions are position targets, or else few, smooth and with no logged goals.
    :param poor_share: The share of the episodes whose actions are erratic, or that end far from the others' ends
        where most of those agree.
    :param goals_are_joints: Each column of a goal follows a position target, so no object needs to be touched.
    :param state_key: The field that the angles and the position targets are columns of.
    :param pictures_end_alike: The goal is a picture, and the episodes' last ones vary much less than the others.
    :param stitched_share: Where the goal is a place that moves at every step, the share of the reachable goals that lie
        further off than an episode gets.
    :param blocked_share: There too, the share of them to which the straight line leaves the data, as it does at a wall.
    :param ignores_signs: The goal has unit quaternions, and the goal test does not tell q from -q.
    :param action_levels: The values of each action that has only a few, such as a gripper's.
    :param success_share: The share of the episodes that end at their logged goal, or 0 if no goal is logged.
    """

    episode_length: float
    n_transitions: int
    idle_share: float
    unused_goal_columns: list[int]
    goals_are_rotations: bool
    goals_are_states: bool
    goals_are_places: bool
    has_pictures: bool = False
    has_discrete_actions: bool = False
    angles: dict[int, float] | None = None
    goal_angles: dict[int, float] | None = None
    position_targets: list[int | None] | None = None
    are_demonstrations: bool = False
    poor_share: float = 0.0
    goals_are_joints: bool = False
    state_key: str = "observation"
    pictures_end_alike: bool = False
    stitched_share: float = 0.0
    blocked_share: float = 0.0
    ignores_signs: bool = False
    action_levels: dict[int, list[float]] | None = None
    success_share: float = 0.0

    @property
    def needs_stitching(self) -> bool:
        """Many goals can be reached only by joining several episodes, around obstacles."""
        return self.stitched_share > 0.2 and self.has_obstacles

    @property
    def has_obstacles(self) -> bool:
        """Heading straight for the goal often fails."""
        return self.blocked_share > 0.1

    @property
    def is_small(self) -> bool:
        """So few transitions that a network can learn them by heart."""
        return self.n_transitions < LARGE_DATASET


def sample_of(dataset: GoalDataset) -> Draw:
    """Return a fixed sample of the data, so that every seed gets the same settings."""
    is_large = is_picture(dataset["observation"]) or is_picture(dataset["achieved_goal"])
    return GoalSampler().over(dataset).uniform(np.random.default_rng(0), N_PICTURES if is_large else N_PAIRS, GoalMix())


def some_ends(dataset: GoalDataset) -> tuple[np.ndarray, np.ndarray]:
    """Return the last achieved goals of evenly spread episodes, and the transitions that lead to them."""
    episodes = np.unique(np.linspace(0, dataset.n_episodes - 1, N_ENDS).astype(int))
    stops = (dataset.starts + dataset.lengths)[episodes]
    return rows_of(dataset["achieved_goal"], stops + episodes), stops - 1


def statistics_of(
    dataset: GoalDataset, reward: GoalReward | None, observation_space: spaces.Dict, action_space: ActionSpace
) -> DataStatistics:
    """Return the statistics of the episodes and their goals. Features measure the rest."""
    draw = sample_of(dataset)
    states, goals = (rows_of(dataset[field], draw.states) for field in ("observation", "achieved_goal"))
    idle_share = 0.0 if reward is None else reward.reached(goals, dataset["achieved_goal"][draw.future_states]).mean()
    unused = [] if reward is None or is_picture(goals) else _unused_columns(goals, reward)
    goal_angles = angles_in(dataset, "achieved_goal") or None
    unused = [column for column in unused if column not in (goal_angles or ())]  # a wide radius takes in a whole turn
    n_moving = 0 if is_picture(goals) else (goals != dataset["achieved_goal"][draw.future_states]).any(axis=0).sum()
    return DataStatistics(
        float(np.median(dataset.lengths)),
        dataset.n_transitions,
        round(float(idle_share), 3),
        unused,
        not (is_picture(states) or is_picture(goals)) and _are_rotations(states, goals, unused),
        np.array_equal(states, goals),
        not is_picture(goals) and (n_moving <= PLACE_COLUMNS or len(np.unique(goals, axis=0)) <= len(goals) / 4),
        holds_pictures(observation_space),
        isinstance(action_space, spaces.Discrete),
        goal_angles=goal_angles,
        ignores_signs=ignores_signs(reward, dataset),
        success_share=_success_share(dataset, reward),
    )


def _success_share(dataset: GoalDataset, reward: GoalReward | None) -> float:
    if reward is None or "desired_goal" not in dataset or is_picture(dataset["achieved_goal"]):
        return 0.0
    ends, last_transitions = some_ends(dataset)
    return float(reward.reached(ends, dataset["desired_goal"][last_transitions]).mean())


def _unused_columns(goals: np.ndarray, reward: GoalReward) -> list[int]:
    """Move a reached goal far along some columns, and see whether it is reached still."""
    probes, far = goals[:N_PROBES], 10 * np.ptp(goals, axis=0).max() + 1
    shifts = far * np.random.default_rng(0).normal(size=probes.shape) * np.geomspace(1e-3, 1, len(probes))[:, None]

    def are_unused(columns: list[int]) -> bool:
        try:
            return bool(reward.reached(probes, probes + shifts * np.isin(np.arange(goals.shape[1]), columns)).all())
        except Exception:  # a goal test need not take goals that cannot occur
            return False

    with np.errstate(all="ignore"):
        unused = [column for column in range(goals.shape[1]) if are_unused([column])]
        return unused if 0 < len(unused) < goals.shape[1] and are_unused(unused) else []


def _are_rotations(states: np.ndarray, goals: np.ndarray, unused: list[int]) -> bool:
    if goals.shape[1] < 4 or not set(range(goals.shape[1] - 4)) <= set(unused):
        return False
    is_observed = all((states == column[:, None]).all(axis=0).any() for column in goals[:, -4:].T)
    return is_observed and bool(np.abs(np.linalg.norm(goals[:, -4:], axis=1) - 1).max() < UNIT_TOLERANCE)
