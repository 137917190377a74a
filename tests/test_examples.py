"""Runs every example, and the Python in the README and the manual, at a small size."""

import re
import runpy
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from matplotlib.image import imread
from PIL import Image

from agents import small
from processes import python
from sb3_rws import GCSL, IQL, MCQ, TD3BC_RWS, GoalDataset, OfflineAlgorithm, export, load_dataset
from sb3_rws.core.config import AgentConfig
from sb3_rws.data.formats import registry
from sb3_rws.tasks import catalog
from sb3_rws.tasks.ogbench.env import OGBenchEnv
from toys import Untouchable, point_dataset, random_observations

ROOT = Path(__file__).parents[1]
# Steps, what to read in the output, and a figure that an untrained agent stays well below.
LEARNS = {
    "own_weighting.py": (400, r"success rate +([\d.]+)%", 30),
    "own_loop.py": (400, r"success rate +([\d.]+)%", 30),
    "plug_and_play.py": (700, r"success rate +([\d.]+)%", 30),
    "own_actor.py": (700, r"success rate +([\d.]+)%", 30),
    "own_augmentation.py": (700, r"success rate +([\d.]+)%", 30),
    "own_goal_sampler.py": (700, r"success rate +([\d.]+)%", 30),
}


@pytest.fixture
def run_example(tmp_path, monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    return run


def test_no_example_is_left_out():
    assert {path.name for path in ROOT.glob("examples/*.py")} == {
        *LEARNS,
        "no_simulator.py",
        "maze.py",
        "own_reader.py",
        "pusht_attempts.py",
        "pusht_video.py",
        "puzzle_video.py",
    }


@pytest.mark.parametrize("name", LEARNS)
def test_an_example_learns(run_example, name):
    steps, pattern, least = LEARNS[name]
    assert float(re.search(pattern, run_example(name, "--steps", steps))[1]) > least


def test_the_example_with_no_simulator(run_example):
    velocity = re.search(r"velocity \[(.*)\]", run_example("no_simulator.py", "--steps", 200))[1].split()
    assert float(velocity[0]) > 0.02 > -0.02 > float(velocity[1])  # towards the goal at (0.5, -0.5)


def test_the_maze_example(run_example):
    assert re.search(r"\| RWS \| [01]\.\d\d", run_example("maze.py", "--steps", 10, "--seeds", 0))
    assert imread("maze.png").std() > 0.05


def test_the_video_and_the_attempts_on_pusht(run_example, quick_exports, monkeypatch):
    env = gym.make("PushT")
    states = np.array([env.reset(seed=seed)[0]["observation"] for seed in range(9)])
    episode = {"observation": states, "achieved_goal": states[:, 2:], "action": states[1:, :2]}
    small(GCSL, GoalDataset.from_episodes([episode]), env).save("pusht")
    run_example("pusht_video.py", "pusht.zip", "pusht.gif", "--episodes", 1)
    assert Image.open("pusht.gif").n_frames > 1
    export(GCSL.load("pusht", env, dataset=GoalDataset.from_episodes([episode])), "pusht_policy")
    monkeypatch.setattr(sys, "path", [*sys.path])
    assert "0 of 2 attempts" in run_example("pusht_attempts.py", "pusht_policy", "attempts", "--episodes", 2)
    assert [one.success for one in load_dataset("attempts").annotations] == [False, False]


def test_the_video_of_a_puzzle(run_example, monkeypatch):
    pytest.importorskip("ogbench")
    # This is puzzle-3x3-play-v0/regenerated-4, which to simulate takes half a minute.
    with np.load(ROOT / "tests/fixtures/puzzle.npz") as play:
        pairs = zip(play["states"], play["actions"], strict=True)
    data = GoalDataset.from_episodes({"observation": one, "achieved_goal": one, "action": taken} for one, taken in pairs)
    model = small(GCSL, data, gym.make("puzzle-3x3-play-v0"), planning="objects")
    assert [len(part.columns) for part in model.policy.objects.parts] == [4] * 9
    assert sorted(len(skill.parts) for skill in model.policy.objects.skills) == [3, 3, 3, 3, 4, 4, 4, 4, 5]
    model.save("puzzle")
    monkeypatch.setattr(
        OGBenchEnv, "render", lambda env: np.random.default_rng().integers(256, size=(8, 8, 3), dtype=np.uint8)
    )
    assert len(re.findall(r"\d\. skill", run_example("puzzle_video.py", "puzzle.zip", "puzzle.gif", "--task", 1))) == 2
    assert Image.open("puzzle.gif").n_frames > 1


ON_THE_ROBOT = """
import sys, numpy as np, torch
observations = {key: torch.tensor(values, dtype=torch.float32) for key, values in np.load("observations.npz").items()}
for name in sys.argv[1:]:
    np.save(name, torch.export.load(f"{name}.pt2").module()(observations).detach().numpy())
assert not {"sb3_rws", "stable_baselines3", "gymnasium"} & sys.modules.keys()
"""


def test_the_released_recipe_for_torch_export_still_works(run_example):
    bounds, observations = {"low": np.array([0.0, -3]), "high": np.array([1.0, 7])}, random_observations(5)
    models = {
        agent.__name__: small(agent, point_dataset(10, **bounds), Untouchable(**bounds)) for agent in (TD3BC_RWS, IQL, MCQ)
    }
    for name, model in models.items():
        model.learn(10).save(name)
        run_example("../tests/fixtures/v2/export_policy.py", f"{name}.zip", f"{name}.pt2")
    np.savez("observations.npz", **observations)
    python("-c", ON_THE_ROBOT, *models)
    for name, model in models.items():
        np.testing.assert_allclose(np.load(f"{name}.npy"), model.predict(observations, deterministic=True)[0], atol=1e-5)


def python_in(page):
    """A block that is marked ``py``, and not ``python``, needs files or hardware that the tests lack."""
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))


OWN_LOOP = ROOT / "docs" / "own_loop.md"
PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))) if python_in(page) and page != OWN_LOOP]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_python_in_the_docs_runs(page, tmp_path, monkeypatch, own_registry, small_samples):
    learn, fine_tune = OfflineAlgorithm.learn, OfflineAlgorithm.fine_tune
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(OfflineAlgorithm, "learn", lambda model, _, *others, **options: learn(model, 3, *others, **options))
    monkeypatch.setattr(OfflineAlgorithm, "fine_tune", lambda model, env, _: fine_tune(model, env, 3))
    monkeypatch.setattr(AgentConfig, "encoder_steps", 2)
    monkeypatch.setattr(catalog.DatasetName, "n_transitions", property(lambda name: name.size or 100))
    monkeypatch.setattr(registry, "BY_SUFFIX", {})
    monkeypatch.setattr(registry, "DATA_SUFFIXES", set(registry.DATA_SUFFIXES))
    exec(python_in(page), {"__name__": "docs"})


def test_the_tutorials_own_loop_learns(capsys):
    exec(python_in(OWN_LOOP).replace("range(2000)", "range(200)"), {"__name__": "docs"})
    assert float(re.search(r"success rate +([\d.]+)%", capsys.readouterr().out)[1]) > 50
