"""
Files that releases wrote, which every later release must open. Never write them again: a new format version gets a
new folder, from ``python tests/test_stored_formats.py <folder>`` with ``PYTHONPATH=tests/support``.
"""

import sys
from pathlib import Path

import numpy as np
import pytest

from agents import small
from sb3_rws import load_agent, load_dataset
from sb3_rws.algorithms import ALGORITHMS
from sb3_rws.core.persistence import MODEL_VERSION
from sb3_rws.data import layouts
from sb3_rws.data.formats import native
from sb3_rws.experiments import results
from sb3_rws.sampling.buffer import PICKLE_VERSION
from toys import Untouchable, assert_holds, point_dataset, random_observations

FIXTURES = Path(__file__).parent / "fixtures"
RESULT = results.Result(
    "td3bc", "a", "FetchPush", "FetchPush/expert-0.5", 1, 20, 5, 3.5, 0.2, 35.0, "10:1.0 20:2.0", 1.5, "f", "k"
)


def stored(pattern):
    return pytest.mark.parametrize("path", sorted(FIXTURES.glob(pattern)), ids=lambda path: f"{path.parent.name}/{path.name}")


def test_the_current_versions_have_fixtures():
    versions = (MODEL_VERSION, native.VERSION, layouts.VERSION, results.VERSION, PICKLE_VERSION)
    assert {path.stem for path in FIXTURES.glob(f"v{max(versions)}/*.zip")} >= {"td3bc_rws", "gofar"}


@stored("*/dataset.*[!n]")
def test_datasets(path):
    with np.load(path.with_name("expected.npz")) as expected:
        episodes = [{field: expected[f"{field}{index}"] for field in layouts.NAMES} for index in range(3)]
    assert_holds(load_dataset(path), episodes)
    assert load_dataset(path).metadata == {"made_by": "toys"}


@stored("*/*.zip")
def test_models_predict_the_same_and_go_on_training(path):
    model = load_agent(path, env=Untouchable())
    with np.load(path.with_name("expected.npz")) as expected:
        observations = {key: expected[key] for key in model.observation_space}
        np.testing.assert_allclose(model.predict(observations, deterministic=True)[0], expected[path.stem], atol=1e-5)
    model.load_replay_buffer(path.with_name("buffer.pkl"))
    assert model.learn(2, reset_num_timesteps=False).num_timesteps == 6


def test_a_model_keeps_the_defaults_that_it_was_saved_with():
    weighting = load_agent(FIXTURES / "v1" / "td3bc_dw.zip").weighting
    assert (weighting.kl_coef, list(weighting.weighted_losses)) == (0.2, ["critic", "actor", "cloning"])


@stored("*/results.csv")
def test_results(path):
    assert results.read_results(path) == [RESULT]


def write_fixtures(folder):
    data, expected = point_dataset(n_episodes=3), random_observations()
    for suffix in ("rws", "npz", "h5", "pkl", "csv"):
        data.save(folder / f"dataset.{suffix}")
    actions = {}
    for name in ("td3bc_rws", "td3bc_dw", "rebrac", "mcq", "crr", "iql", "wgcsl", "gofar"):
        model = small(ALGORITHMS[name], data, widths=[4], **{"queue_size": 8} if name == "wgcsl" else {}).learn(4)
        model.save(folder / name)
        actions[name] = model.predict(expected, deterministic=True)[0]
    model.save_replay_buffer(folder / "buffer.pkl")
    episodes = {
        f"{field}{index}": values for index, episode in enumerate(data.episodes()) for field, values in episode.items()
    }
    np.savez(folder / "expected.npz", **expected, **actions, **episodes)
    results.write_results(folder / "results.csv", [RESULT])


if __name__ == "__main__":
    write_fixtures(Path(sys.argv[1]))
