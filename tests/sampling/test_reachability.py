import warnings

import numpy as np
import pytest
import torch as th
from hypothesis import given
from hypothesis import strategies as st

import by_hand
from agents import small
from sb3_rws import TD3BC_RWS, GoalDataset, ReachabilityWeighting
from sb3_rws.experiments.statistics import area_under_curve
from sb3_rws.sampling.reachability import WeightCollapseWarning, non_negative_pu_objective
from toys import point_dataset


@pytest.mark.parametrize(
    ("loss", "positive", "unlabeled", "expected"),
    [
        # The scores are 3/4 for the positive and 1/4, 1/2 for the unlabeled, so both risks are plain fractions.
        ("sigmoid", [3], [1 / 3, 1], 0.4 * 1 / 4 + (3 / 8 - 0.4 * 3 / 4)),
        ("log", [3], [1, 3], 0.4 * np.log(4 / 3) + ((np.log(2) + np.log(4)) / 2 - 0.4 * np.log(4))),
        # The negative risk is below zero here, and is pushed back up.
        ("sigmoid", [9], [1 / 9], -(1 / 10 - 0.4 * 9 / 10)),
        ("log", [9], [1 / 9], -(np.log(10 / 9) - 0.4 * np.log(10))),
    ],
)
def test_the_pu_objective_against_values_worked_by_hand(loss, positive, unlabeled, expected):
    logits = (th.tensor(odds, dtype=th.float64).log() for odds in (positive, unlabeled))
    assert float(non_negative_pu_objective(*logits, prior=0.4, loss=loss)) == pytest.approx(expected)


def trained(data, **options):
    model = small(TD3BC_RWS, data, weighting_kwargs=options).learn(40)
    return model, model.weighting, model.replay_buffer.training_batch(1000, 64)


def scores_by_hand(model, batch):
    rws = model.weighting
    q = by_hand.q_values(model.critic, by_hand.array(batch.inputs), by_hand.array(batch.actions)).min(axis=0)
    return by_hand.sigmoid(rws.slope.item() * (q - rws.q_mean.item()) / rws.q_std.item() + rws.intercept.item())


@pytest.mark.parametrize("temperature", [1.0, 0.25])
def test_weights_normalised_over_the_batch(data, temperature):
    model, _, batch = trained(data, temperature=temperature)
    raw = np.exp(scores_by_hand(model, batch) / temperature)
    np.testing.assert_allclose(batch.weights[:, 0], raw / raw.mean(), rtol=1e-4)


def test_weights_normalised_over_goals_for_each_state(data):
    model, _, batch = trained(data, normalizer="state", n_normalizer_goals=3)
    others = [batch.with_goals(np.roll(batch.unlabeled.goals, shift, axis=0)) for shift in (1, 2, 3)]
    normaliser = np.mean([np.exp(scores_by_hand(model, other)) for other in others], axis=0)
    np.testing.assert_allclose(batch.weights[:, 0], np.exp(scores_by_hand(model, batch)) / normaliser, rtol=1e-4)


@pytest.mark.parametrize("skip_reached", [False, True])
def test_the_classifier_learns_from_hindsight_against_random_goals_and_leaves_the_critic_alone(data, skip_reached):
    model, rws, batch = trained(data, skip_reached=skip_reached)
    loss, scores, is_hindsight = rws.loss(batch, model.q_value), scores_by_hand(model, batch), batch.is_hindsight[:, 0].numpy()
    positive = scores[is_hindsight & ~(batch.reached & skip_reached)].mean()
    negative_risk = scores[~is_hindsight].mean() - 0.5 * positive
    assert loss.item() == pytest.approx(
        0.5 * (1 - positive) + negative_risk if negative_risk > 0 else -negative_risk, rel=1e-4
    )
    model.critic.zero_grad()
    loss.backward()
    assert all(parameter.grad is None for parameter in model.critic.parameters())


@given(st.lists(st.floats(-100, 100), min_size=2, max_size=20), st.floats(0.05, 5))
def test_weights_have_mean_one_rise_with_q_and_span_a_bounded_range(values, temperature):
    rws = ReachabilityWeighting(temperature=temperature)
    rws.build(sizes=None)
    weights = rws.weights(None, lambda _: th.tensor(sorted(values))[:, None]).detach()[:, 0]
    assert weights.mean() == pytest.approx(1, rel=1e-5)
    assert (weights[1:] >= weights[:-1] * (1 - 1e-5)).all()
    assert weights.max() / weights.min() <= np.exp(1 / temperature) * 1.001


def test_goals_on_another_island_are_out_of_reach():
    episodes = []
    for index, episode in enumerate(point_dataset().episodes()):
        states = episode["observation"] * [0.3, 1] + [(-0.7, 0.7)[index // 2 % 2], 0]
        episodes.append({"observation": states, "achieved_goal": states, "action": episode["action"]})
    islands = GoalDataset.from_episodes(episodes)
    with warnings.catch_warnings(action="error", category=WeightCollapseWarning):
        model = small(TD3BC_RWS, islands).learn(800)
    starts, goals = islands["observation"][np.random.default_rng(0).integers(islands.n_transitions, size=(2, 500))]
    scores, is_reachable = model.reachability(starts, goals), starts[:, 0] * goals[:, 0] > 0
    assert area_under_curve(scores, is_reachable) > 0.9
    assert scores[is_reachable].mean() > 0.5 > scores[~is_reachable].mean()


def test_uniform_weights_raise_a_warning(data):
    with pytest.warns(WeightCollapseWarning, match="collapsed to uniform"):
        small(TD3BC_RWS, data, weighting_kwargs={"temperature": 1000.0}).learn(100)
