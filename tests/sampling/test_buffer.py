import pickle
from dataclasses import FrozenInstanceError

import numpy as np
import pytest
import torch as th
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3.common.buffers import DictReplayBuffer
from stable_baselines3.common.type_aliases import DictReplayBufferSamples

from sb3_rws import DatasetError, GoalDataset, RWSReplayBuffer, Weighting
from sb3_rws.sampling.goals import GoalView
from toys import RADIUS, Point, random_episodes

pytestmark = pytest.mark.filterwarnings("ignore:.*in the same units")  # these states are row numbers


def buffer_of(dataset, env=None, **options):
    env = env or Point()
    options = {"compute_reward": env.compute_reward, "seed": 0} | options
    return RWSReplayBuffer(0, env.observation_space, env.action_space, "cpu", dataset=dataset, **options)


def numbered(lengths):
    """Each state is (its episode, its step), so a sample shows where it came from."""
    episodes = []
    for index, length in enumerate(lengths):
        states = np.column_stack([np.full(length + 1, index), np.arange(length + 1)])
        episodes.append(
            {"observation": states, "achieved_goal": states, "action": states[:-1] / 10, "desired_goal": [-1, index]}
        )
    return GoalDataset.from_episodes(episodes)


def test_samples_have_sb3s_fields_then_ours(data):
    buffer = buffer_of(data)
    samples = buffer.sample(7)
    assert isinstance(buffer, DictReplayBuffer)
    assert buffer.size() == data.n_transitions
    assert samples._fields == (*DictReplayBufferSamples._fields, "weights", "is_hindsight")
    assert samples.rewards.shape == samples.dones.shape == samples.is_hindsight.shape == (7, 1)
    assert th.equal(samples.weights, th.ones(7, 1))


@given(st.lists(st.integers(1, 8), min_size=1, max_size=5), st.integers(0, 1000))
def test_hindsight_goals_are_later_states_of_the_same_episode(lengths, seed):
    samples = buffer_of(numbered(lengths), hindsight_share=1.0, seed=seed).sample(4096)
    state, goal = samples.observations["observation"], samples.observations["desired_goal"]
    assert th.equal(samples.next_observations["observation"], state + th.tensor([0, 1]))
    assert th.equal(samples.next_observations["desired_goal"], goal)
    th.testing.assert_close(samples.actions, state / 10)
    allowed = {(e, t, e, later) for e, n in enumerate(lengths) for t in range(n) for later in range(t + 1, n + 1)}
    assert set(map(tuple, th.hstack([state, goal]).int().tolist())) == allowed


@pytest.mark.parametrize("share", [0.0, 0.3, 1.0])
def test_the_hindsight_share(data, share):
    assert buffer_of(data, hindsight_share=share).sample(8000).is_hindsight.float().mean() == pytest.approx(share, abs=0.02)


def test_random_goals_and_transitions_are_uniform_over_the_data():
    samples = buffer_of(numbered([1, 5]), hindsight_share=0.0).sample(24_000)
    for key, n_choices in [("desired_goal", 8), ("observation", 6)]:
        _, counts = samples.observations[key].unique(dim=0, return_counts=True)
        np.testing.assert_allclose(counts, [24_000 / n_choices] * n_choices, rtol=0.07)


def test_logged_goals():
    observations = buffer_of(numbered([2, 3]), hindsight_share=0.0, logged_share=1.0).sample(50).observations
    assert (observations["desired_goal"][:, 0] == -1).all()
    assert th.equal(observations["desired_goal"][:, 1], observations["observation"][:, 0])


@pytest.mark.parametrize("terminate", [False, True])
def test_rewards_and_termination_come_from_the_next_state(data, terminate):
    samples = buffer_of(data, terminate_at_goal=terminate).sample(1000)
    after = samples.next_observations
    reached = (after["achieved_goal"] - after["desired_goal"]).norm(dim=1, keepdim=True) <= RADIUS
    assert 0.1 < reached.float().mean() < 0.9
    assert th.equal(samples.rewards, reached.float() - 1)
    assert th.equal(samples.dones.bool(), reached & terminate)


@pytest.mark.parametrize(
    "reward",
    [
        lambda achieved, desired, info: 5.0 if np.linalg.norm(achieved - desired) < 0.5 else 2.0,
        lambda achieved, desired, info: np.full(achieved.shape[:-1], 2 + 3 * (np.linalg.norm(achieved - desired) < 0.5)),
        lambda achieved, desired: 2 + 3 * (np.linalg.norm(achieved - desired, axis=-1) < 0.5),
    ],
    ids=["one pair at a time", "silently wrong on batches", "no info argument"],
)
def test_a_users_reward_function(data, reward):
    samples = buffer_of(data, compute_reward=reward).sample(300)
    after = samples.next_observations
    assert th.equal(samples.rewards[:, 0], 2.0 + 3 * ((after["achieved_goal"] - after["desired_goal"]).norm(dim=1) < 0.5))


class FirstEpisodeTriple(Weighting):
    def weights(self, batch, q):
        return th.where(batch.observations["observation"][:, :1] == 0, 1.5, 0.5)


@pytest.mark.parametrize("resample", [False, True])
def test_weights_come_with_the_batch_or_decide_the_draw(resample):
    buffer = buffer_of(numbered([4, 4]))
    buffer.set_weighting(FirstEpisodeTriple(resample=resample), q=None)
    samples = buffer.sample(8000)
    is_first = samples.observations["observation"][:, :1] == 0
    assert is_first.float().mean() == pytest.approx(0.75 if resample else 0.5, abs=0.02)
    assert th.equal(samples.weights, th.ones(8000, 1) if resample else 0.5 + is_first)


def test_the_data_stays_fixed_and_survives_pickling(data):
    buffer = buffer_of(data)
    with pytest.warns(UserWarning, match="fixed dataset"):
        buffer.add({}, {}, None, None, None, [])
    restored = pickle.loads(pickle.dumps(buffer))
    restored.set_reward_function(Point().compute_reward)
    assert th.equal(restored.sample(32).actions, buffer_of(data).sample(32).actions)


def test_shares_above_one_are_refused(data):
    with pytest.raises(ValueError, match="sum to at most 1"):
        buffer_of(data, hindsight_share=0.8, logged_share=0.3)


def test_sizes_that_differ_from_the_envs_are_refused():
    with pytest.raises(DatasetError, match="'observation' has 3 values per step, but the env has 2"):
        buffer_of(GoalDataset.from_episodes(random_episodes([3])))


def test_actions_out_of_bounds_are_refused_unless_clipping_is_asked_for():
    env = Point(-0.25, 0.25)
    with pytest.raises(DatasetError, match=r"'action' is 0.3 at episode 1, step 3, column 1.*clip_actions"):
        buffer_of(numbered([2, 5]), env)
    assert buffer_of(numbered([2, 5]), env, clip_actions=True).sample(200).actions.max() == 1


def batch_of(lengths, view, size=4096, **options):
    return buffer_of(numbered(lengths), Point(-9, 9), view=view, **options).stream.batch(0, size)


def steps_ahead(batch):
    return (batch.desired_goals - batch.states["observation"])[:, 1]


def test_geometric_fixed_and_current_goals():
    ahead = steps_ahead(batch := batch_of([80], GoalView(hindsight=0.7, current=0.3, discount=0.5), 16_000))
    ahead = ahead[batch.states["observation"][:, 1] < 60]
    assert [(ahead == gap).float().mean() for gap in range(4)] == pytest.approx([0.3, 0.35, 0.175, 0.0875], abs=0.015)
    batch = batch_of([8], GoalView(hindsight=1, offset=3))
    assert th.equal(steps_ahead(batch), (8 - batch.states["observation"][:, 1]).clamp(max=3))


def test_a_further_view_has_the_same_transitions_and_its_own_goals():
    batch = batch_of([5, 7], GoalView(hindsight=0), other_views={"actor": GoalView(hindsight=1)})
    actor = batch.views["actor"]
    assert th.equal(actor.states["observation"], batch.states["observation"])
    assert (steps_ahead(actor).min() == 1, steps_ahead(batch).min() < 0) == (True, True)
    with pytest.raises(FrozenInstanceError):
        batch.actions = None


@given(st.lists(st.integers(1, 8), min_size=1, max_size=3), st.integers(1, 4), st.integers(1, 3))
def test_n_step_returns_and_chunks_with_no_goal_test(lengths, n_steps, chunk_size):
    view = GoalView(hindsight=0.8, n_steps=n_steps)
    batch = batch_of(lengths, view, 32, compute_reward=None, gamma=0.5, chunk_size=chunk_size)
    for row in range(32):
        (episode, step), goal = batch.states["observation"][row].int().tolist(), batch.desired_goals[row].tolist()
        after, total, is_done = step, 0.0, False
        while after < min(step + n_steps, lengths[episode]) and not is_done:
            is_done = goal in ([episode, after], [episode, after + 1])
            total, after = total - 0.5 ** (after - step) * (not is_done), after + 1
        found = batch.rewards[row], batch.dones[row], batch.n_steps[row], batch.next_states["observation"][row, 1]
        assert [value.item() for value in found] == [total, is_done, after - step, after]
        chunk = [[episode, min(step + ahead, lengths[episode] - 1)] for ahead in range(chunk_size)]
        np.testing.assert_allclose(90 * batch.actions[row], np.ravel(chunk), atol=1e-4)
