import gymnasium as gym
import minari
import numpy as np
import pytest
from stable_baselines3 import SAC, HerReplayBuffer
from stable_baselines3.common.env_util import make_vec_env

from sb3_rws import DatasetError, load_dataset
from sb3_rws.data.saving import save_dataset
from toys import POINT, STEP, Point, assert_holds


def test_a_her_buffer_that_wrapped_around_on_several_envs(tmp_path):
    env = make_vec_env(POINT, 2, seed=0, env_kwargs={"low": 0.0, "high": 4.0})
    model = SAC("MultiInputPolicy", env, replay_buffer_class=HerReplayBuffer, buffer_size=100, learning_starts=1000)
    model.learn(2 * 87).save_replay_buffer(tmp_path / "her.pkl")
    dataset = load_dataset(tmp_path / "her.pkl")
    assert dataset.fingerprint == load_dataset(model.replay_buffer).fingerprint
    # Each env has room for 50 of its 87 steps: two whole episodes of 20, and 7 steps of the fifth.
    assert dataset.lengths.tolist() == [20, 20, 7] * 2
    for episode in dataset.episodes():
        moved = (episode["observation"][:-1] + STEP * (episode["action"] / 2 - 1)).clip(-1, 1)
        np.testing.assert_allclose(episode["observation"][1:], moved, atol=1e-6)


def test_minari_reads_what_we_write_and_we_read_it_back(data):
    data = data[:10]
    save_dataset(data, "minari:toys/written-v0", gym.make(POINT))
    theirs = minari.load_dataset("toys/written-v0")
    assert (theirs.total_episodes, theirs.total_steps) == (data.n_episodes, data.n_transitions)
    assert isinstance(theirs.recover_environment().unwrapped, Point)
    for found, wanted in zip(theirs.iterate_episodes(), data.episodes(), strict=True):
        np.testing.assert_array_equal(found.observations["observation"], wanted["observation"])
        np.testing.assert_array_equal(found.actions, wanted["action"])
        rewards = Point().compute_reward(wanted["achieved_goal"][1:], wanted["desired_goal"], {})
        np.testing.assert_array_equal(found.rewards, rewards)
    for source in ("toys/written-v0", theirs.storage.data_path.parent):
        assert_holds(load_dataset(source), list(data.episodes()))
        assert load_dataset(source).metadata == data.metadata
    with pytest.raises(DatasetError, match="never overwritten"):
        save_dataset(data, "minari:toys/written-v0")


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_dataset_that_minari_made(data):
    episodes = list(data.episodes())[:3]
    buffers = [
        minari.data_collector.EpisodeBuffer(
            observations={
                "observation": episode["observation"],
                "achieved_goal": episode["achieved_goal"],
                "desired_goal": np.tile(episode["desired_goal"][0], (len(episode["observation"]), 1)),
            },
            actions=episode["action"],
            **{name: np.zeros(len(episode["action"]), bool) for name in ("rewards", "terminations", "truncations")},
        )
        for episode in episodes
    ]
    minari.create_dataset_from_buffers("toys/theirs-v0", buffers, env=gym.make(POINT))
    assert_holds(load_dataset("toys/theirs-v0"), episodes)


def test_an_export_names_the_upstream_env_and_makes_its_namespace():
    dataset = load_dataset("FetchPush/expert-0.5-size-100")
    save_dataset(dataset, "minari:lab/arm/push-v0", gym.make("FetchPush"))
    assert "lab/arm" in minari.namespace.list_local_namespaces()
    spec = minari.load_dataset("lab/arm/push-v0").env_spec
    assert (spec.id, "sb3_rws" in spec.entry_point) == ("FetchPush-v4", False)
    with pytest.raises(DatasetError, match="two characters"):
        save_dataset(dataset, "minari:a/push-v0")


def test_a_secret_among_the_envs_arguments_is_not_recorded(data):
    env = gym.make(POINT, low=-1.0)
    env.unwrapped.spec.kwargs["server"] = "https://ada:hunter2@lab"
    save_dataset(data[:2], "minari:secret-v0", env.unwrapped)
    assert minari.load_dataset("secret-v0").env_spec.kwargs == {"low": -1.0, "server": "<withheld>"}
