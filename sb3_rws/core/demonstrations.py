"""The settings for people's demonstrations and for robots that take position targets."""

from typing import Any

import numpy as np

from sb3_rws.core.adapting import Choices, because
from sb3_rws.networks.picture_encoder import KEYPOINTS
from sb3_rws.sampling.data_statistics import DataStatistics

CHUNK_SIZES, CHUNKS_PER_EPISODE = (2, 16), 15
POOR_SHARES, Q_WEIGHTS = (0.1, 0.5), (0.01, 0.04)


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
    )


def for_demonstrations(statistics: DataStatistics, agent: Any, has_usual_goals: bool) -> Choices:
    """Return the settings for learning from demonstrations, as far as they suit the class ``agent``."""
    if not statistics.are_demonstrations or statistics.has_discrete_actions:
        return Choices()
    chooses_goals = (agent.regresses_on_actions or has_usual_goals) and not agent.logged_share
    noise = 0.1 if statistics.goals_are_joints or statistics.goals_are_states else 0.03  # pushing objects takes precision
    chunk = _chunk_size(statistics)
    one_task = "the last pictures are alike, and their small differences would only tell the episodes apart"
    return (
        because(
            "smooth actions are best learned in chunks, and planned again often",
            chunk_size=chunk,
            n_action_steps=chunk // 2,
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
        | because("a deeper actor fits demonstrations more closely", net_arch={"pi": [256] * 3, "qf": [256] * 2})
        | because("a demonstration is for the goal that it ends at", chooses_goals, hindsight_share=0.5, logged_share=0.5)
        | because(one_task, statistics.pictures_end_alike, swapped_share=0.5)
        | because(one_task, statistics.pictures_end_alike and chooses_goals, hindsight_share=0.2, logged_share=0.8)
    )


def _chunk_size(statistics: DataStatistics) -> int:
    return int(np.clip(round(statistics.episode_length / CHUNKS_PER_EPISODE), *CHUNK_SIZES))


def for_cameras(statistics: DataStatistics, agent: Any) -> Choices:
    """Return which picture encoder suits the data, unless the user has named one, and the settings that go with it."""
    can_learn = not (agent.planning or agent.freeze_encoder or agent.encoder_steps != type(agent).encoder_steps)
    has_chunks = statistics.are_demonstrations and not statistics.has_discrete_actions
    usual = KEYPOINTS if statistics.has_pictures and has_chunks and can_learn else None
    if agent.policy_kwargs.get("picture_encoder", usual) != KEYPOINTS:
        return Choices()
    return (
        because("demonstrations show an encoder what to look at", picture_encoder=KEYPOINTS)
        | because("each picture of a batch costs a pass through the encoder", batch_size=64)
        | because("small batches take more steps", has_chunks, rate_half_life=8000)
        | because(
            "velocity explains the next actions, and only the picture the later ones",
            has_chunks,
            chunk_size=2 * _chunk_size(statistics),
        )
    )


def for_values(statistics: DataStatistics) -> Choices:
    """Return how much the value term counts beside the L1 loss."""
    q_weight = float(np.interp(statistics.poor_share, POOR_SHARES, Q_WEIGHTS).round(3))
    reason = f"{statistics.poor_share:.0%} of the episodes are erratic or get nowhere"
    return because(reason, statistics.are_demonstrations, q_weight=q_weight)
