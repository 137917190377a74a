import gymnasium as gym
import numpy as np
import pytest
import torch as th

from agents import small
from sb3_rws import CRL, HIQL, TD3BC, TD3BC_RWS, GoalDataset, OfflineEnv, ReBRAC, evaluate
from toys import POINT, Untouchable


def spinning(n_steps=20, turn=0.3):
    """A thing that drifts and turns. Its goal is its place and a quaternion, and the test looks at the second alone."""
    rng, episodes = np.random.default_rng(0), []
    for _ in range(20):
        actions = rng.uniform(-1, 1, (n_steps, 1))
        angles = rng.uniform(0, 6) + turn * np.append(0, actions.cumsum())
        goals = np.column_stack(
            [rng.normal(size=(n_steps + 1, 3)), np.cos(angles), np.outer(np.sin(angles), [0.48, 0.6, 0.64])]
        )
        episodes.append({"observation": goals, "achieved_goal": goals, "action": actions})
    data = GoalDataset.from_episodes(episodes)
    return data, OfflineEnv(data, -1, 1, lambda one, other: np.abs((one[..., 3:] * other[..., 3:]).sum(axis=-1)) > 0.995)


def test_it_finds_a_rotation_and_the_columns_that_the_goal_test_ignores(data):
    model = small(TD3BC_RWS, *spinning())
    assert (model.policy.arguments["goal_input"], model.goal_mask_columns) == ("rotation_and_moments", [3, 4, 5, 6])
    model = small(TD3BC_RWS, data)
    assert (model.policy.arguments["goal_input"], model.goal_mask_columns) == ("difference", None)


@pytest.mark.filterwarnings("ignore:.*goal test")
def test_idle_data_leans_on_values_and_long_episodes_on_near_goals():
    busy, idle, long = (small(TD3BC, *spinning(**options)) for options in ({}, {"turn": 0.01}, {"n_steps": 300}))
    assert idle.q_weight > busy.q_weight
    assert idle.hindsight_share < busy.hindsight_share
    assert (busy.goal_discount, long.goal_discount) == (None, 0.98)


@pytest.mark.parametrize(("agent", "random_share"), [(TD3BC, 0), (TD3BC_RWS, 0.25)])
def test_a_large_log_of_successes_is_cloned_for_its_logged_goals(agent, random_share, monkeypatch):
    monkeypatch.setattr("sb3_rws.core.data_statistics.LARGE_DATASET", 100)
    aimless, env = spinning()
    aimed = GoalDataset.from_episodes(one | {"desired_goal": one["achieved_goal"][-1]} for one in aimless.episodes())
    missed = GoalDataset.from_episodes(one | {"desired_goal": [0, 0, 0, 0, 0, 0.8, -0.6]} for one in aimless.episodes())
    model = small(agent, aimed, OfflineEnv(aimed, -1, 1, env.goal_test.reached))
    assert (model.main_view().random, model.logged_share, model.q_weight) == (random_share, model.hindsight_share, 0.15)
    assert not model.actor_random_share
    model = small(agent, missed, OfflineEnv(missed, -1, 1, env.goal_test.reached))
    assert (model.logged_share, model.q_weight) == (0, 0.55)


@pytest.mark.filterwarnings("ignore:.*goal test")
@pytest.mark.parametrize(("turn", "n_aimed", "q_weight"), [(0.3, 6, 0.15), (0.03, 6, 0.8), (0.03, 10, 0.3)])
def test_an_idle_log_needs_more_successes_to_be_cloned(turn, n_aimed, q_weight, monkeypatch):
    monkeypatch.setattr("sb3_rws.core.data_statistics.LARGE_DATASET", 100)
    aimless, env = spinning(turn=turn)
    log = GoalDataset.from_episodes(
        one | {"desired_goal": one["achieved_goal"][-1] if index < n_aimed else [0, 0, 0, 0, 0, 0.8, -0.6]}
        for index, one in enumerate(aimless.episodes())
    )
    model = small(TD3BC_RWS, log, OfflineEnv(log, -1, 1, env.goal_test.reached))
    assert (model.q_weight, model.logged_share > 0) == (q_weight, q_weight < 0.5)


def test_what_a_user_gives_is_never_chosen(data):
    model = small(TD3BC, data, alpha=2.0, logged_share=0.3, learning_rate=1e-4)
    assert (model.alpha, model.q_weight, model.hindsight_share, model.rate_half_life) == (2.0, None, 0.5, None)
    assert small(type("Own", (TD3BC,), {"policy_delay": 3}), data).policy_delay == 3
    fixed = small(TD3BC, data, adapt=False)
    assert (fixed.alpha, fixed.q_weight, fixed.policy_delay, fixed.learning_rate, fixed.adapted) == (10, None, 2, 1e-3, None)
    with pytest.raises(ValueError, match="alpha or q_weight"):
        small(TD3BC, data, alpha=2.0, q_weight=1.0)


def test_the_choice_is_logged_and_saved(data, tmp_path, capsys):
    model = small(ReBRAC, data, verbose=1).learn(2)
    output = capsys.readouterr().out
    assert f"q_weight={model.q_weight}" in output
    assert "of hindsight goals are reached" in output
    assert "adapted/" in output
    model.save(tmp_path / "model")
    loaded = ReBRAC.load(tmp_path / "model", Untouchable(), dataset=data)
    assert loaded.adapted == model.adapted
    assert all(getattr(loaded, name) == value for name, value in model.adapted.items())


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_the_pull_is_a_distance_whatever_the_scale_of_the_values(data, scale):
    model, logged = small(TD3BC, data, q_weight=0.25), th.zeros(4, 2)
    actions = (logged + 0.25 * th.tensor([0.6, -0.8])).requires_grad_()
    loss = (actions - logged).square() - model.q_term(actions, lambda a: scale * (3 * a[:, :1] - 4 * a[:, 1:]) + 7)
    th.testing.assert_close(th.autograd.grad(loss.sum(), actions)[0], th.zeros(4, 2), atol=1e-6, rtol=0)


def test_the_choice_does_not_depend_on_the_envs_name_or_the_seed(data):
    named, bare = small(TD3BC, data, gym.make(POINT)), small(TD3BC, data, seed=5)
    assert named.adapted == bare.adapted
    assert evaluate(named.learn(300), POINT, 20).success_rate.mean > 0.8


@pytest.mark.parametrize("agent", [CRL, HIQL])
def test_small_data_gets_narrow_networks_unless_the_user_gives_others(agent, data, tmp_path, monkeypatch):
    agent("MultiInputPolicy", Untouchable(), dataset=data).save(tmp_path / "model")
    assert list(agent.load(tmp_path / "model").policy.actor_arch) == [64, 64]
    assert list(small(agent, data).policy.actor_arch) == [32, 32]
    monkeypatch.setattr("sb3_rws.core.data_statistics.LARGE_DATASET", data.n_transitions)
    assert list(agent("MultiInputPolicy", Untouchable(), dataset=data).policy.actor_arch) == [256, 256]
