"""Measures what the settings that adapt depend on. It sees the data and the goal test, and no task's name."""

from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from sb3_rws.data import GoalDataset
from sb3_rws.data.motion import angles_in
from sb3_rws.data.pictures import is_picture
from sb3_rws.envs.goal_tests import GoalReward
from sb3_rws.envs.spaces import goal_cameras_of, holds_pictures, is_picture_space
from sb3_rws.mapped import rows_of
from sb3_rws.sampling.action_kinds import position_targets_in, roughness, state_field_of
from sb3_rws.sampling.goals import GoalMix, GoalSampler

N_PAIRS = 2000
N_PICTURES = 256
N_PROBES = 64
UNIT_TOLERANCE = 1e-3
PLACE_COLUMNS = 3
LARGE_DATASET = 50_000
MAX_ROUGHNESS = 0.4
N_ENDS, COMMON_END = 100, 0.3
MIN_WRAPPING_SHARE = 0.25
MAX_END_VARIANCE = 0.5


class DataStatistics(NamedTuple):
    """
    What the settings that adapt depend on.

    :param episode_length: The median.
    :param n_transitions: The size of the data.
    :param idle_share: The share of hindsight goals that are reached before any action is taken.
    :param unused_goal_columns: Those that the goal test does not look at.
    :param goals_are_rotations: All that counts of a goal is a unit quaternion at its end, which the observation holds.
    :param goals_are_states: The achieved goal is the whole observation.
    :param goals_are_places: A graph can cover the goals: they have few columns, or few different values.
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

    @property
    def is_small(self) -> bool:
        """So few transitions that a network can learn them by heart."""
        return self.n_transitions < LARGE_DATASET


def statistics_of(
    dataset: GoalDataset, reward: GoalReward | None, observation_space: Any = None, action_space: Any = None
) -> DataStatistics:
    """Measure a fixed sample of the data, so that every seed gets the same settings."""
    has_pictures = is_picture(dataset["observation"]) or is_picture(dataset["achieved_goal"])
    draw = GoalSampler(dataset).uniform(np.random.default_rng(0), N_PICTURES if has_pictures else N_PAIRS, GoalMix())
    fields = set(dataset.arrays if observation_space is None else observation_space)
    if observation_space is not None and goal_cameras_of(observation_space):
        fields.remove("achieved_goal")  # the networks see it joined to the cameras' features
    state_key = state_field_of(dataset, fields)
    states, goals = (rows_of(dataset[field], draw.states) for field in ("observation", "achieved_goal"))
    idle_share = 0.0 if reward is None else reward.reached(goals, dataset["achieved_goal"][draw.future_states]).mean()
    unused = [] if reward is None or is_picture(goals) else _unused_columns(goals, reward)
    angles, goal_angles = (angles_in(dataset, field) or None for field in (state_key, "achieved_goal"))
    unused = [column for column in unused if column not in (goal_angles or ())]  # a wide radius takes in a whole turn
    used = (observation_space[state_key], action_space) if action_space else ()
    is_flat = all(len(space.shape) == 1 or is_picture_space(space) for space in used)
    targets = position_targets_in(dataset, angles, state_key) if is_flat else None
    periods = np.array([(angles or {}).get(-1 if column is None else column, 0) for column in targets]) if targets else None
    is_rough = roughness(dataset, periods) > MAX_ROUGHNESS
    sees_pictures = has_pictures if observation_space is None else holds_pictures(observation_space)
    is_few = dataset.n_transitions < LARGE_DATASET or sees_pictures  # pictures take many more to learn from
    is_smooth = is_flat and is_rough.mean() < 0.25 and is_few and "desired_goal" not in dataset
    are_demonstrations = bool(targets or is_smooth)
    if (
        angles
        and not (targets or is_smooth or goal_angles)
        and _share_that_wraps(dataset, state_key, angles) < MIN_WRAPPING_SHARE
    ):
        angles = None  # such as those of an object that now and then falls over
    followers = dataset[state_key][draw.states][:, [column for column in targets if column is not None]].T if targets else []
    return DataStatistics(
        float(np.median(dataset.lengths)),
        dataset.n_transitions,
        round(float(idle_share), 3),
        unused,
        not has_pictures and _are_rotations(states, goals, unused),
        np.array_equal(states, goals),
        not is_picture(goals) and (goals.shape[1] <= PLACE_COLUMNS or len(np.unique(goals, axis=0)) <= len(goals) / 4),
        sees_pictures,
        isinstance(action_space, spaces.Discrete),
        angles,
        goal_angles,
        targets,
        are_demonstrations,
        round(max(float(is_rough.mean()), _share_that_misses(dataset, reward)), 2) if are_demonstrations else 0.0,
        not is_picture(goals) and all(any(np.array_equal(column, one) for one in followers) for column in goals.T),
        state_key,
        is_picture(goals) and _end_variance(dataset) < MAX_END_VARIANCE * goals.var(axis=0, dtype=np.float32).sum().item(),
    )


def _some_ends(dataset: GoalDataset) -> tuple[np.ndarray, np.ndarray]:
    """The last achieved goals of evenly spread episodes, and the transitions that lead to them."""
    episodes = np.unique(np.linspace(0, dataset.n_episodes - 1, N_ENDS).astype(int))
    stops = (dataset.starts + dataset.lengths)[episodes]
    return rows_of(dataset["achieved_goal"], stops + episodes), stops - 1


def _end_variance(dataset: GoalDataset) -> float:
    """How much the episodes' last goals vary, summed over their values. A single episode cannot tell."""
    ends, _ = _some_ends(dataset)
    return float(ends.var(axis=0, ddof=1, dtype=np.float32).sum()) if len(ends) > 1 else np.inf


def _share_that_wraps(dataset: GoalDataset, field: str, angles: dict[int, float]) -> float:
    """The share of episodes in which an angle jumps by a turn."""
    paths = (dataset.episode(index)[field][:, list(angles)] for index in range(min(dataset.n_episodes, N_ENDS)))
    return float(np.mean([(2 * np.abs(np.diff(path, axis=0)) > list(angles.values())).any() for path in paths]))


def _share_that_misses(dataset: GoalDataset, reward: GoalReward | None) -> float:
    """The share of episodes that end away from their logged goal, or from the end that a good many others share."""
    if reward is None or is_picture(dataset["achieved_goal"]):
        return 0.0
    ends, last_transitions = _some_ends(dataset)
    if "desired_goal" in dataset:
        return 1 - float(reward.reached(ends, dataset["desired_goal"][last_transitions]).mean())
    shared = (
        reward.reached(ends.repeat(len(ends), axis=0), np.tile(ends, (len(ends), 1))).reshape(len(ends), -1).mean(axis=0).max()
    )
    return 1 - float(shared) if shared >= COMMON_END and len(ends) >= 10 else 0.0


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
