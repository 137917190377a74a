"""The weighting by the advantage, for learning from attempts."""

import gymnasium as gym
import numpy as np
import torch as th

from agents import small
from processes import python
from sb3_rws import GCSL, IQL, TD3BC, GoalDataset, GoalView, ProgressWeighting, evaluate
from sb3_rws.data.annotations import Annotation
from toys import POINT, STEP, Point


def dawdling(n_episodes=150):
    """Attempts that mostly head away from their goal or wait, and only now and then towards it."""
    rng, episodes = np.random.default_rng(0), []
    for _ in range(n_episodes):
        (place, goal), path, actions = rng.uniform(-1, 1, (2, 2)), [], []
        for _ in range(20):
            path.append(place)
            actions.append(((goal - place) / STEP).clip(-1, 1) * rng.choice([1, 1, 0, 0, 0, -1]) + rng.normal(0, 0.05, 2))
            place = (place + STEP * actions[-1].clip(-1, 1)).clip(-1, 1)
        path = np.array([*path, place])
        episodes.append({"observation": path, "achieved_goal": path, "desired_goal": goal, "action": np.clip(actions, -1, 1)})
    return GoalDataset.from_episodes(episodes)


def weighted(agent, data, warm_up_steps=0, env=None, **settings):
    options = {"net_arch": [32, 32], "learning_rate": 1e-3, "warm_up_steps": warm_up_steps}
    return small(agent, data, env, weighting_class=ProgressWeighting, weighting_kwargs=options, **settings)


def along_a_line(xs, goal_x):
    path = np.column_stack([xs, np.zeros(len(xs))])
    return {"observation": path, "achieved_goal": path, "desired_goal": [goal_x, 0], "action": np.zeros((len(xs) - 1, 2))}


def test_it_learns_the_good_steps_of_poor_attempts():
    settings = {"hindsight_share": 0.5, "logged_share": 0.5, "adapt": False, "learning_rate": 3e-3}
    models = small(GCSL, dawdling(), **settings), weighted(GCSL, dawdling(), 400, **settings)
    plain, practised = (evaluate(model.learn(500), gym.make(POINT), 30).score.mean for model in models)
    assert practised > max(plain + 4, 12)


def test_an_episode_arrives_with_its_last_move_and_a_failure_never_does():
    xs = [0, 0.1, 0.1, 0.2, 0.3, 0.3, 0.3]
    data = GoalDataset.from_episodes(along_a_line(xs, goal) for goal in (0.3, 0.31, 0.31, 0.31))
    marks = [Annotation(), Annotation(success=True), Annotation(success=False), Annotation()]
    table, view = weighted(GCSL, data.annotated(marks), adapt=False).replay_buffer.table, GoalView(0, 1)
    batch = table.batch(table.sampler.relabel(np.random.default_rng(0), np.arange(24), view), view)
    steps = batch.steps_to_arrival.view(4, 6).numpy()
    np.testing.assert_array_equal(steps[:2], [[4, 3, 2, 1, 0, 0]] * 2)
    assert steps[2:].min() > 1e6


def test_a_chunk_is_judged_whole_though_its_first_step_reaches_the_goal():
    data, view = GoalDataset.from_episodes([along_a_line(np.arange(9) / 10, 0.1)]), GoalView(0, 1, n_steps=4)
    settings = {"adapt": False, "chunk_size": 4, "terminate_at_goal": True}
    tables = (model.replay_buffer.table for model in (small(TD3BC, data, **settings), weighted(TD3BC, data, **settings)))
    plain, whole = (one.batch(one.sampler.relabel(np.random.default_rng(0), np.arange(1), view), view) for one in tables)
    assert (plain.n_steps.item(), whole.n_steps.item()) == (1, 4)
    assert (whole.rewards.item(), whole.dones.item()) == (plain.rewards.item(), plain.dones.item()) == (0, 1)


def test_the_loss_and_the_weights_follow_the_equations_and_take_overs():
    data = dawdling(20)
    marks = [Annotation(intervention=((False, 5), (True, 5), (False, 10)))] * 20
    model = weighted(TD3BC, data.annotated(marks), 30, n_steps=2).learn(20)
    batch, weighting, horizon = model.replay_buffer.stream.batch(0, 200).joined(model.policy.encoder), model.weighting, 12

    def steps(network, inputs):
        return horizon * np.log1p(np.exp(network(inputs).detach().numpy()[:, 0]))

    def backed_up(view):
        arrival, n = view.steps_to_arrival.numpy()[:, 0], view.n_steps.numpy()[:, 0]
        return np.where(arrival <= n, arrival, n + steps(weighting.target, view.next_inputs))

    views = batch.views["far"], batch.views["near"]
    errors = np.hstack(
        [np.exp(-backed_up(one) / horizon) - np.exp(-steps(weighting.network, one.inputs) / horizon) for one in views]
    )
    np.testing.assert_allclose(
        weighting.loss(batch, None).item(), (np.where(errors > 0, 0.7, 0.3) * errors**2).mean(), rtol=1e-4
    )

    advantages = (steps(weighting.target, batch.inputs) - backed_up(batch)) / batch.n_steps.numpy()[:, 0]
    times = batch.draw.transitions - data.starts[batch.draw.episodes]
    wanted = np.exp(np.select([times < 5, times < 10], [-np.inf, 0.75], advantages.clip(-2, 0.75)) / 0.35)
    assert (times < 5).any()  # the values learn from those too
    np.testing.assert_allclose(weighting.weights(batch, None).numpy()[:, 0], wanted / wanted.mean(), rtol=1e-3)


def test_the_warm_up_learns_the_steps_before_the_agents_first_update():
    data = GoalDataset.from_episodes([along_a_line(np.linspace(-1, 1, 41), 1)])
    model = weighted(GCSL, data, 600, adapt=False).learn(1)
    batch = model.replay_buffer.stream.batch(0, 200).joined(model.policy.encoder)
    errors = model.weighting.steps(batch.inputs) - (batch.steps_to_goal + 1)
    assert errors.abs().median() < 1.5
    assert model.weighting.optimizer.param_groups[0]["lr"] == 1e-3


def test_any_agent_fine_tunes_with_it(data):
    model = weighted(IQL, data, env=Point()).learn(2)
    before = [weights.clone() for weights in model.weighting.parameters()]
    model.fine_tune(gym.make(POINT), 30)
    assert not any(map(th.equal, before, model.weighting.parameters()))


def test_a_fresh_process_loads_it_with_no_import(data, tmp_path):
    weighted(GCSL, data).save(tmp_path / "model")
    code = "from sb3_rws import load_agent; print(type(load_agent('model').weighting).__name__)"
    assert python("-c", code, cwd=tmp_path).split()[-1] == "ProgressWeighting"
