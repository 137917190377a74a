import base64
import json
import pickle
import zipfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from sb3_contrib import TQC, RecurrentPPO
from stable_baselines3 import A2C, PPO, SAC, TD3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from sb3_rws.tasks.experts.saved import SavedExpert
from toys import POINT

OBSERVATION = gym.make(POINT).reset(seed=0)[0]


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(kind, path, env=None, **settings):
    settings = {"policy_kwargs": {"net_arch": [8], "activation_fn": th.nn.ELU}, "learning_rate": lambda _: 1e-3} | settings
    settings |= {"buffer_size": 10} if kind in (SAC, TD3, TQC) else {}
    model = kind("MultiInputLstmPolicy" if kind is RecurrentPPO else "MultiInputPolicy", env or gym.make(POINT), **settings)
    model.save(path)
    return model


def assert_acts_as(expert, model, observation=OBSERVATION):
    np.testing.assert_array_equal(expert.load()(OBSERVATION), model.predict(observation, deterministic=True)[0])


@pytest.mark.parametrize("kind", [TD3, SAC, TQC, PPO, A2C, RecurrentPPO])
def test_sb3s_models_open_without_unpickling(kind, monkeypatch):
    model = saved(kind, "model.zip", **{"use_sde": True} if kind in (SAC, A2C) else {})
    monkeypatch.setattr("cloudpickle.loads", None)
    assert_acts_as(SavedExpert(Path("model.zip")), model)


class Payload:
    def __reduce__(self):
        return open, ("ran", "w")


def edit(path, **entries):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"data": json.dumps(json.loads(members["data"]) | entries)}).items():
            archive.writestr(name, content)


def test_evaluate_runs_no_code_of_a_model_or_its_statistics(cli):
    command, payload = (
        ("evaluate", "model.zip", "--episodes", 1),
        {":serialized:": base64.b64encode(pickle.dumps(Payload())).decode()},
    )
    saved(TD3, "model.zip")
    edit("model.zip", env_id="this:Env-v0", lr_schedule=payload)
    assert "does not record its env" in cli(*command)[1]
    assert cli(*command, "--env", POINT)[0] == 0
    Path("statistics").write_bytes(pickle.dumps(Payload()))
    assert "--allow-pickle" in cli(*command, "--env", POINT, "--vec-normalize", "statistics")[1]
    edit("model.zip", policy_kwargs=payload)
    assert "--allow-pickle" in cli(*command, "--env", POINT)[1]
    edit("model.zip", policy_kwargs={"net_arch": [10**6, 10**6]})
    assert "larger networks" in cli(*command, "--env", POINT)[1]
    assert not Path("ran").exists()


def test_a_lambda_needs_the_flag(cli):
    saved(PPO, "model.zip", policy_kwargs={"activation_fn": lambda: th.nn.LeakyReLU(0.3)})
    for command in (
        ["evaluate", "model.zip", "--env", POINT, "--episodes", 1],
        ["collect", POINT, "--policy", "model.zip", "--size", 20],
    ):
        assert (cli(*command)[0], cli(*command, "--allow-pickle")[0]) == (1, 0)


@pytest.fixture
def normalized():
    env = VecNormalize(make_vec_env(POINT, 4, seed=0), norm_obs_keys=["observation", "desired_goal"], clip_obs=1.0)
    env.reset()
    return env


@pytest.mark.parametrize(
    ("name", "statistics"),
    [
        ("Env.zip", "Env/vecnormalize.pkl"),
        ("best_model.zip", "Env/vecnormalize.pkl"),
        ("rl_model_5_steps.zip", "Env/vecnormalize.pkl"),
        ("rl_model_5_steps.zip", "rl_model_vecnormalize_5_steps.pkl"),
    ],
)
def test_the_statistics_saved_with_a_model_are_used(normalized, name, statistics):
    model = saved(SAC, name, normalized)
    Path("Env").mkdir()
    Path("Env/config.yml").write_text("normalize: true")
    with pytest.raises(ValueError, match="was trained with VecNormalize"):
        SavedExpert(Path(name))
    normalized.save(statistics)
    assert_acts_as(SavedExpert(Path(name)), model, normalized.normalize_obs(OBSERVATION))


def test_statistics_that_are_missing_or_may_be_another_models_are_asked_for(normalized):
    models = {name: saved(A2C, name, env).learn(1) for name, env in {"with.zip": normalized, "without.zip": None}.items()}
    for name, model in models.items():
        model.save(name)
    with pytest.raises(ValueError, match="was trained with VecNormalize"):
        SavedExpert(Path("with.zip"))
    normalized.save(statistics := Path("vec_normalize.pkl"))
    with pytest.raises(ValueError, match=r"vec_normalize\.pkl lies beside"):
        SavedExpert(Path("with.zip"))
    assert_acts_as(SavedExpert(Path("with.zip"), statistics), models["with.zip"], normalized.normalize_obs(OBSERVATION))
    assert_acts_as(SavedExpert(Path("without.zip")), models["without.zip"])
