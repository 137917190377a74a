import numpy as np
import pytest
import torch as th

from agents import small
from by_hand import array, columns, run
from sb3_rws import TD3BC_AW, TD3BC_DW, GoFAR, TD3BC_GoFAR
from toys import RADIUS


def test_density_weighting(data):
    model = small(TD3BC_DW, data, weighting_kwargs={"kl_coef": 0.2})
    dw = model.weighting
    dw.action_ratio[-1].weight.data *= 20  # so that the clip has work to do
    batch = model.replay_buffer.training_batch(0, 64)
    b = columns(batch)
    log_w = (run(dw.state_ratio, b.s) + run(dw.action_ratio, b.s, b.a))[:, 0]
    assert np.abs(log_w).max() > 1.2
    shares = np.exp(log_w.clip(-1.2, 1.2)) / np.exp(log_w.clip(-1.2, 1.2)).sum()
    flow = np.mean((np.exp(log_w) - np.exp(run(dw.state_ratio, b.s2)[:, 0])) ** 2)
    np.testing.assert_allclose(b.w, 64 * shares, rtol=1e-4)
    assert dw.loss(batch, None).item() == pytest.approx(-shares @ (b.r == 0) + 0.2 * shares @ np.log(shares) + flow, rel=1e-4)


@pytest.mark.parametrize("agent", [TD3BC_DW, TD3BC_GoFAR])
def test_cloning_alone_is_weighted_unless_more_is_asked_for(data, agent):
    def trained_actor(**weighting):
        return small(agent, data, weighting_kwargs=weighting).learn(4).actor.body[0].weight

    assert trained_actor().equal(trained_actor(weighted_losses=["cloning"]))
    assert not trained_actor().equal(trained_actor(weighted_losses=["critic", "actor", "cloning"]))


def test_advantage_weighting(data):
    episodes = list(data.episodes())
    returns = np.array(
        [-(np.linalg.norm(e["achieved_goal"][1:] - e["desired_goal"], axis=1) > RADIUS).sum() for e in episodes]
    )
    starts = np.array([[*e["observation"][0], *e["desired_goal"][0], 1] for e in episodes], float)
    advantages = returns - starts @ np.linalg.solve(starts.T @ starts, starts.T @ returns)
    expected = np.exp((advantages - advantages.min()) / np.ptp(advantages) / 0.1)
    expected *= data.n_transitions / (expected @ data.lengths)

    batch = small(TD3BC_AW, data, weighting_kwargs={"resample": False}).replay_buffer.training_batch(0, 256)
    np.testing.assert_allclose(batch.weights[:, 0], expected[batch.draw.episodes], rtol=1e-3)
    is_expert = small(TD3BC_AW, data).replay_buffer.training_batch(0, 256).draw.episodes % 2 == 0
    assert is_expert.mean() > 0.9


@pytest.mark.parametrize("agent", [TD3BC_GoFAR, GoFAR])
def test_gofars_discriminator_value_and_weights(data, agent):
    model = small(agent, data, adapt=False).learn(30)
    dual = model.weighting or model.dual
    batch = model.replay_buffer.training_batch(1000, 64)
    b = columns(batch)
    mean, std = data["achieved_goal"].mean(axis=0), data["achieved_goal"].std(axis=0)
    state, goal = ((array(batch.observations[key]) - mean) / std for key in ("achieved_goal", "desired_goal"))
    logged, at_goal = np.hstack([state, goal]), np.hstack([goal, goal])

    def logit(pairs):
        return run(dual.discriminator, pairs)[:, 0]

    loss = dual.loss(batch, None).item()
    between = logged + b.noise[0] * (at_goal - logged)
    slopes = np.array([(logit(between + step) - logit(between - step)) / 2e-5 for step in 1e-5 * np.eye(4)])
    discriminator_loss = np.mean(np.log1p(np.exp(-logit(at_goal))) + np.log1p(np.exp(logit(logged))))
    discriminator_loss += 0.01 * np.mean((np.linalg.norm(slopes, axis=0) - 1) ** 2)
    advantage = logit(logged) + 0.98 * run(dual.value_target, b.s2)[:, 0] - run(dual.value, b.s)[:, 0]
    starts = th.tensor(data["observation"][(data.starts + np.arange(data.n_episodes))[batch.episodes]])
    first_inputs = batch.encode({"observation": starts, "achieved_goal": starts, "desired_goal": batch.desired_goals})
    value_loss = 0.02 * run(dual.value, array(first_inputs)).mean() + np.mean((advantage + 1) ** 2)
    assert loss == pytest.approx(discriminator_loss + value_loss, rel=1e-4)
    np.testing.assert_allclose(array(dual.weights(batch, None))[:, 0], np.maximum(advantage + 1, 0), atol=1e-4)
