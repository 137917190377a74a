"""Detects whether a log holds a robot's demonstrations, and chooses the settings for learning from those."""

import numpy as np
from gymnasium import spaces

from sb3_rws.core.adapting import Choices, because
from sb3_rws.core.data_statistics import N_ENDS, DataStatistics, sample_of, some_ends
from sb3_rws.core.learner import Learner
from sb3_rws.data import GoalDataset
from sb3_rws.data.motion import angles_in
from sb3_rws.data.pictures import is_picture
from sb3_rws.envs.goal_tests import GoalReward
from sb3_rws.envs.spaces import ActionSpace, goal_cameras_of, is_picture_space
from sb3_rws.features.robot.action_kinds import position_targets_in, roughness, state_field_of
from sb3_rws.features.robot.levels import switches_in

CHUNK_SIZES, CHUNKS_PER_EPISODE = (2, 16), 15
MAX_ROUGHNESS, MIN_WRAPPING_SHARE = 0.4, 0.25
#: A final state is taken to be one of the task's targets if this share of the episodes, and this many, end there.
COMMON_END, MIN_COMMON_ENDS = 0.05, 3
#: If fewer episodes end at targets, the task is taken to have none.
MIN_SHARE_AT_TARGETS = 0.3


def surveyed(
    statistics: DataStatistics, dataset: GoalDataset, reward: GoalReward | None, space: spaces.Dict, action_space: ActionSpace
) -> DataStatistics:
    """Return the statistics with the robot's angles, its position targets, and whether the episodes are demonstrations."""
    # With cameras in the goal, the networks see the achieved goal joined to their features.
    state_key = state_field_of(dataset, set(space) - ({"achieved_goal"} if goal_cameras_of(space) else set()))
    angles = angles_in(dataset, state_key) or None
    is_flat = all(len(one.shape or ()) == 1 or is_picture_space(one) for one in (space[state_key], action_space))
    targets = position_targets_in(dataset, angles, state_key) if is_flat else None
    periods = np.array([(angles or {}).get(-1 if column is None else column, 0) for column in targets]) if targets else None
    is_rough = roughness(dataset, periods) > MAX_ROUGHNESS
    is_few = statistics.is_small or statistics.has_pictures  # pictures take many more to learn from
    are_demonstrations = bool(targets or (is_flat and is_rough.mean() < 0.25 and is_few and "desired_goal" not in dataset))
    if angles and not (are_demonstrations or statistics.goal_angles):
        # An object that now and then falls over has angles too, which are not worth a sine and a cosine.
        angles = angles if _share_that_wraps(dataset, state_key, angles) >= MIN_WRAPPING_SHARE else None
    poor_share = max(float(is_rough.mean()), _share_that_misses(statistics, dataset, reward)) if are_demonstrations else 0.0
    levels = {} if statistics.has_discrete_actions else {one["action"]: one["levels"] for one in switches_in(dataset)}
    # A switch is learned as its level, and not as an offset from the reading that follows it.
    targets = targets and [None if action in levels else column for action, column in enumerate(targets)]
    return statistics._replace(
        angles=angles,
        position_targets=targets if targets and set(targets) != {None} else None,
        action_levels=levels or None,
        are_demonstrations=are_demonstrations,
        poor_share=round(poor_share, 2),
        goals_are_joints=_goals_are_joints(dataset, state_key, targets or []),
        state_key=state_key,
    )


def _goals_are_joints(dataset: GoalDataset, state_key: str, targets: list[int | None]) -> bool:
    if not targets or is_picture(dataset["achieved_goal"]):
        return False
    rows = sample_of(dataset).states
    joints = dataset[state_key][rows][:, [column for column in targets if column is not None]].T
    return all(any(np.array_equal(column, joint) for joint in joints) for column in dataset["achieved_goal"][rows].T)


def _share_that_wraps(dataset: GoalDataset, field: str, angles: dict[int, float]) -> float:
    """Return the share of episodes in which an angle jumps by a turn."""
    paths = (dataset.episode(index)[field][:, list(angles)] for index in range(min(dataset.n_episodes, N_ENDS)))
    return float(np.mean([(2 * np.abs(np.diff(path, axis=0)) > list(angles.values())).any() for path in paths]))


def _share_that_misses(statistics: DataStatistics, dataset: GoalDataset, reward: GoalReward | None) -> float:
    """Return the share of episodes that are marked as failures, miss their logged goal, or end where few others do."""
    if any(marks := [one.success for one in dataset.annotations if one.success is not None]):
        return marks.count(False) / dataset.n_episodes
    if reward is None or is_picture(dataset["achieved_goal"]):
        return 0.0
    if "desired_goal" in dataset:
        return 1 - statistics.success_share
    ends, _ = some_ends(dataset)
    is_shared = reward.reached(ends.repeat(len(ends), axis=0), np.tile(ends, (len(ends), 1)))
    is_shared = is_shared.reshape(len(ends), -1)
    is_target = is_shared.sum(axis=0) >= max(COMMON_END * len(ends), MIN_COMMON_ENDS)
    at_targets = float(is_shared[:, is_target].any(axis=1).mean())
    return 1 - at_targets if at_targets >= MIN_SHARE_AT_TARGETS and len(ends) >= 10 else 0.0


def for_the_robot(statistics: DataStatistics) -> Choices:
    """Return the settings that follow from the robot's angles and actions, whatever the algorithm."""
    angles, targets = statistics.angles, statistics.position_targets
    return (
        because("the observation is a picture", statistics.state_key != "observation", state_key=statistics.state_key)
        | because("these columns jump by a whole turn", angles, angles=angles)
        | because("so do these of the goal", statistics.goal_angles, goal_angles=statistics.goal_angles)
        | because(
            "these columns follow the actions, which are targets", targets, position_targets=targets, relative_actions=True
        )
        | because(f"these actions have few values: {statistics.action_levels}", statistics.action_levels, snap_to_levels=True)
    )


def for_demonstrations(statistics: DataStatistics, agent: type[Learner]) -> Choices:
    """Return the settings for learning from demonstrations, as far as they suit the class ``agent``."""
    if not statistics.are_demonstrations or statistics.has_discrete_actions:
        return Choices()
    chooses_goals = (agent.regresses_on_actions or agent.has_usual_goals()) and not agent.logged_share
    noise = 0.1 if statistics.goals_are_joints or statistics.goals_are_states else 0.03  # pushing objects takes precision
    chunk = chunk_size_for(statistics)
    # Beside an actor that regresses on the actions, the values count for little. With pictures, each view costs a pass.
    mostly_clones = agent.regresses_on_actions and not statistics.has_pictures
    layers = {"pi": [256] * 3, "qf": [128 if mostly_clones else 256] * 2}
    one_task = "the last pictures are alike, and their small differences would only tell the episodes apart"
    return (
        because(
            "smooth actions are best learned in chunks, and planned again often",
            chunk_size=chunk,
            n_action_steps=chunk // 2,
            blend_chunks=True,
        )
        | because(
            "the median of people's actions is one of them, and their mean is not",
            agent.regresses_on_actions,
            cloning_loss="l1",
        )
        | because("noise on the state teaches the way back to a demonstration", state_noise=noise)
        | because("one state shows no velocity", history=3)
        | because("a few demonstrations are soon learned", rate_half_life=4000)
        | because("columns may be in any units", standardise_all=True)
        | because("a deeper actor fits demonstrations more closely", net_arch=layers)
        | (agent.logged_goal_mix("a demonstration is for the goal that it ends at", mostly_clones) if chooses_goals else {})
        | because(one_task, statistics.pictures_end_alike, swapped_share=0.5)
        | because(one_task, statistics.pictures_end_alike and chooses_goals, hindsight_share=0.2, logged_share=0.8)
    )


def chunk_size_for(statistics: DataStatistics) -> int:
    """Return the length of an action chunk for demonstrations of this length."""
    return int(np.clip(round(statistics.episode_length / CHUNKS_PER_EPISODE), *CHUNK_SIZES))
