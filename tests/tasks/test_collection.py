import dataclasses
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import TQC
from stable_baselines3 import HerReplayBuffer

from sb3_rws import load_dataset
from sb3_rws.tasks import collection
from sb3_rws.tasks.collection import Recipe, collect
from toys import HORIZON, POINT, STEP, Homing, Point


@pytest.fixture(autouse=True)
def new_cache(tmp_path_factory, monkeypatch):
    def start_afresh():
        monkeypatch.setenv("SB3_RWS_HOME", str(tmp_path_factory.mktemp("cache")))

    start_afresh()
    monkeypatch.setattr(collection, "SHARD_TRANSITIONS", 100)
    return start_afresh


class Spy(list):
    """Notes the first episode of each shard that is played, and interrupts at ``stop_at``."""

    stop_at = None
    play = staticmethod(collection._play_shard)

    def __call__(self, recipe, env, episodes):
        if episodes.start == self.stop_at:
            raise KeyboardInterrupt
        self.append(episodes.start)
        return self.play(recipe, env, episodes)


@pytest.fixture
def played(monkeypatch):
    monkeypatch.setattr(collection, "_play_shard", spy := Spy())
    return spy


RECIPE = Recipe(POINT, Homing(), n_transitions=400, expert_ratio=0.3)


@pytest.mark.parametrize("ratio", [0.0, 0.1, 0.3, 0.5, 1.0])
def test_the_expert_ratio(ratio):
    dataset = collect(dataclasses.replace(RECIPE, expert_ratio=ratio), n_workers=1)
    is_expert = [
        np.allclose(e["action"], ((e["desired_goal"] - e["observation"][:-1]) / STEP).clip(-1, 1), atol=1e-5)
        for e in dataset.episodes()
    ]
    assert (len(is_expert), sum(is_expert)) == (400 // HORIZON, round(20 * ratio))


def test_a_built_in_dataset_depends_on_its_seed_and_not_on_the_workers(cli, new_cache, tmp_path):
    assert cli("collect", "FetchPush", "--size", 200, "--workers", 2, "-o", tmp_path / "two.npz")[0] == 0
    new_cache()
    cli("collect", "FetchPush", "--size", 200, "--workers", 1)
    two, one = load_dataset(tmp_path / "two.npz"), load_dataset("FetchPush/expert-0.5-size-200")
    assert one.fingerprint == two.fingerprint
    assert load_dataset("FetchPush/expert-0.5-size-100-seed-1")["action"][0, 0] != one["action"][0, 0]
    assert (one.metadata["env"], one.metadata["seed"], one.metadata["expert"]["name"]) == ("FetchPush", 0, "FetchPush script")
    assert one.metadata["versions"]["gymnasium"] == gym.__version__


def test_an_interrupted_collection_resumes(played, new_cache):
    played.stop_at = 10
    with pytest.raises(KeyboardInterrupt):
        collect(RECIPE, n_workers=1)
    played.stop_at = None
    resumed = collect(RECIPE, n_workers=1)
    assert played == [0, 5, 10, 15]
    new_cache()
    assert collect(RECIPE, n_workers=1).fingerprint == resumed.fingerprint


def test_two_runs_build_a_dataset_once(played):
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(collect, [RECIPE] * 2, [1, 1])
    assert played == [0, 5, 10, 15]
    assert first.fingerprint == second.fingerprint


def test_a_changed_expert_gets_a_new_dataset():
    changed = dataclasses.replace(RECIPE, expert=Homing(gain=0.5))
    assert collect(RECIPE, n_workers=1).fingerprint != collect(changed, n_workers=1).fingerprint


def test_a_damaged_cache_file_is_built_again():
    before = collect(RECIPE, n_workers=1)
    fingerprint, path = before.fingerprint, Path(before.source)
    del before
    with path.open("r+b") as file:
        file.truncate(1000)
    assert collect(RECIPE, n_workers=1).fingerprint == fingerprint


def test_a_users_saved_policy_as_the_expert(cli, tmp_path):
    command = ["collect", POINT, "--policy", tmp_path / "tqc.zip", "--ratio", 1, "--size", 40, "-o", tmp_path / "out.rws"]
    for seed in (0, 1):  # the second model takes the place of the first, under the same name
        model = TQC("MultiInputPolicy", gym.make(POINT), replay_buffer_class=HerReplayBuffer, buffer_size=100, seed=seed)
        model.save(tmp_path / "tqc")
        assert (cli(*command)[0], cli(*command, "--force")[0]) == (seed, 0)
        episode = load_dataset(tmp_path / "out.rws").episode(1)
        observations = {key: episode[key][:HORIZON] for key in model.observation_space}
        np.testing.assert_allclose(episode["action"], model.predict(observations, deterministic=True)[0], atol=1e-5)


def test_a_size_above_max_bytes_is_refused_before_any_episode(played):
    n_bytes = RECIPE.n_transitions * 4 * (2 + 2 + 2 + 2)
    with pytest.raises(ValueError, match=f"{n_bytes:,} bytes"):
        collect(RECIPE, 1, max_bytes=n_bytes - 1)
    assert played == []
    assert collect(RECIPE, 1, max_bytes=n_bytes).n_transitions == RECIPE.n_transitions


def test_a_collected_dataset_holds_no_secret_of_its_env(monkeypatch):
    spec = dataclasses.replace(gym.spec(POINT), id="Remote-v0", entry_point=lambda token, gain: Point())
    monkeypatch.setitem(gym.registry, spec.id, spec)
    dataset = collect(dataclasses.replace(RECIPE, env=spec.id, env_kwargs={"token": "swordfish", "gain": 2}), 1)
    assert dataset.metadata["env_kwargs"] == {"token": "<withheld>", "gain": 2}
    assert b"swordfish" not in Path(dataset.source).read_bytes()
