"""Chooses how ``fit`` learns from a policy's attempts, and tells from the logs whether the new model is better."""

from typing import NamedTuple

import numpy as np
from stable_baselines3.common.utils import LinearSchedule

from sb3_rws.core.adapting import Choices, because
from sb3_rws.core.agent import OfflineAlgorithm
from sb3_rws.core.data_statistics import statistics_of
from sb3_rws.core.q_weight import Q_WEIGHTS
from sb3_rws.data import GoalDataset
from sb3_rws.envs.goal_tests import GoalReward
from sb3_rws.envs.offline import OfflineEnv
from sb3_rws.envs.plausibility import without_glitches
from sb3_rws.features.robot.demonstrations import surveyed
from sb3_rws.fitting.estimates import ScoreEstimate, estimate_score
from sb3_rws.fitting.html import render
from sb3_rws.fitting.replay import cloning_error
from sb3_rws.statistics import Estimate, rate_interval
from sb3_rws.weightings.progress import ProgressWeighting
from sb3_rws.weightings.reachability import ReachabilityWeighting

#: Once recordings are this share of the steps, the noise on the state is lowered by this factor.
RECORDED_SHARE, LESS_NOISE = 1 / 3, 10
#: From this share of poor episodes, demonstrations are weighted too. An erratic step that was lucky must not count extra.
POOR_SHARE, AMONG_POOR = 0.25, {"max_advantage": -0.3, "temperature": 0.3}
LEARNING_RATE, WARM_UP_SHARE = 1.5e-3, 0.3
TO_ZERO = "the last adjustments at a goal take precision, so the rate falls evenly to 0"
ALREADY_WEIGHTED = "the weights already deal with poor episodes"
WAY_BACK = "the attempts show the way back to a demonstration, and more noise would blur the advantage"


def weighting_for(env: OfflineEnv, agent: OfflineAlgorithm | type[OfflineAlgorithm]) -> Choices:
    """Return the weighting for a log with attempts or poor episodes. An agent that is about another weighting keeps that."""
    if agent.weighting_class not in (None, ReachabilityWeighting, ProgressWeighting):
        return Choices()
    options = dict(agent.weighting_kwargs or {}) if agent.weighting_class is ProgressWeighting else {}
    if n_attempts := sum(one.is_attempt for one in env.dataset.annotations):
        reason = f"{n_attempts} episodes are a policy's attempts or have failed"
        if AMONG_POOR.items() <= options.items():
            options |= {name: getattr(ProgressWeighting, name) for name in AMONG_POOR}
    elif (share := _poor_share(env)) >= POOR_SHARE:
        reason, options = f"{share:.0%} of the episodes are erratic or get nowhere", AMONG_POOR | options
    else:
        return Choices()
    reason = f"{reason}, so a step counts by how much nearer it got"
    return because(reason, weighting_class=ProgressWeighting, weighting_kwargs=options)


def _poor_share(env: OfflineEnv) -> float:
    dataset, spaces = without_glitches(env.dataset), (env.observation_space, env.action_space)
    return surveyed(statistics_of(dataset, env.goal_test, *spaces), dataset, env.goal_test, *spaces).poor_share


def adapt_to_attempts(model: OfflineAlgorithm, dataset: GoalDataset, n_steps: int | None) -> None:
    """Change some settings of a model that is weighted by the advantage, unless its user chose them."""
    if not isinstance(weighting := model.weighting, ProgressWeighting):
        return
    if n_steps and "warm_up_steps" not in (model.weighting_kwargs or {}):
        weighting.warm_up_steps = min(weighting.warm_up_steps, round(WARM_UP_SHARE * n_steps))
    if not model.adapted:
        return
    settings, reasons = model.settings(), model.adapted.reasons
    is_open = {name for name, value in model.adapted.items() if value and settings.get(name) == value}
    is_recorded = np.average([bool(one.policy) for one in dataset.annotations], weights=dataset.lengths) >= RECORDED_SHARE
    lowers_noise = is_recorded and "state_noise" in is_open and reasons["state_noise"] != WAY_BACK
    chosen = (
        because(TO_ZERO, "rate_half_life" in is_open, learning_rate=LEARNING_RATE, rate_half_life=None)
        | because(ALREADY_WEIGHTED, "q_weight" in is_open and model.cloning_loss == "l1", q_weight=Q_WEIGHTS[0])
        | because(WAY_BACK, lowers_noise, state_noise=model.state_noise / LESS_NOISE)
    )
    model.adapted = model.adapted | chosen
    for name, value in chosen.items():
        setattr(model, name, LinearSchedule(value, 0, 1) if name == "learning_rate" else value)


class Round(NamedTuple):
    """
    The attempts of one policy.

    :param success: The share that reached the goal with no help, or None if nothing says which did.
    :param is_reported: The log says which episodes succeeded. Otherwise the goal test has judged their last readings.
    """

    n_episodes: int
    n_taken_over: int
    success: Estimate | None
    is_reported: bool


def rounds_in(dataset: GoalDataset, reward: GoalReward | None) -> list[Round]:
    """Return a round for each recording policy, or else for each source that marks take-overs, in the log's order."""
    groups: dict[object, list[int]] = {}
    for index, one in enumerate(dataset.annotations):
        if one.intervention:
            groups.setdefault(one.policy or one.source, []).append(index)
    return [_round(dataset, np.array(episodes), reward) for episodes in groups.values()]


def _round(dataset: GoalDataset, episodes: np.ndarray, reward: GoalReward | None) -> Round:
    annotations, stops = [dataset.annotations[index] for index in episodes], (dataset.starts + dataset.lengths)[episodes]
    is_helped = np.array([any(is_persons for is_persons, _ in one.intervention) for one in annotations])
    outcomes = [one.success for one in annotations]
    if reward is not None and annotations[0].policy:  # only a recording is sure to have the goal that was aimed at
        reached = reward.reached(dataset["achieved_goal"][stops + episodes], dataset["desired_goal"][stops - 1])
        outcomes = [bool(judged) if said is None else said for said, judged in zip(outcomes, reached, strict=True)]
    success = None if None in outcomes else rate_interval(np.array(outcomes) & ~is_helped)
    return Round(len(episodes), int(is_helped.sum()), success, all(one.success is not None for one in annotations))


def verdict(old: ScoreEstimate, new: ScoreEstimate) -> str | None:
    """Return "better" or "worse" if both estimates are trusted and their intervals do not overlap."""
    if not (old.trusted and new.trusted):
        return None
    return "better" if new.interval[0] > old.interval[1] else "worse" if new.interval[1] < old.interval[0] else None


def practice_section(
    model: OfflineAlgorithm, estimate: ScoreEstimate, earlier: OfflineAlgorithm | None, dataset: GoalDataset
) -> str:
    """Return HTML with each round's success rate, and with the model beside the ``earlier`` one that it went on from."""
    rounds, comparison = rounds_in(dataset, model.training_data.buffer().table.reward), {}
    if earlier is not None:
        is_played = estimate.success_rate is not None  # if not, as with no goal test, the reason holds for both models
        old = estimate_score(earlier, dataset, model.goal_radius) if is_played else estimate
        errors = [
            (
                dataset.numbers[index],
                dataset.annotations[index],
                *(cloning_error(one, dataset, index) for one in (earlier, model)),
            )
            for index in model.training_data.held_out(dataset)
        ]
        comparison = {"old": old, "new": estimate, "verdict": verdict(old, estimate), "errors": errors}
    return render("practice.html", rounds=rounds, comparison=comparison)
