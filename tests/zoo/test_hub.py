import re
import shutil

import gymnasium as gym
import numpy as np
import pytest

from fake_hub import TOKEN, FakeHub
from processes import python
from sb3_rws import load_agent, load_dataset
from toys import point_dataset

PUSH = ["--algo", "td3bc_rws", "--env", "FetchPush", "-f", "logs"]


@pytest.fixture
def hub(tmp_path, monkeypatch):
    """Commands started from now on talk to a Hub on loopback, as a user who is logged in."""
    server = FakeHub()
    monkeypatch.delenv("HF_HUB_OFFLINE")
    settings = {"HF_ENDPOINT": server.url, "HF_HOME": tmp_path / "hf", "HF_TOKEN": TOKEN, "TRUST_REMOTE_CODE": True}
    for name, value in (settings | {"NO_PROXY": "127.0.0.1", "HF_HUB_DISABLE_TELEMETRY": 1}).items():
        monkeypatch.setenv(name, str(value))
    yield server
    server.stop()


def push(folder, **options):
    return python("-m", "rl_zoo3.push_to_hub", *PUSH, "-orga", "lab", "--no-render", cwd=folder, **options)


def pull(folder, **options):
    return python("-m", "rl_zoo3.load_from_hub", *PUSH, "-orga", "lab", cwd=folder, **options)


def test_a_model_goes_to_the_hub_and_back(hub, push_run, tmp_path):
    push(push_run)
    files = hub.repos["model", "lab/td3bc_rws-FetchPush"]
    card = files["README.md"].decode()
    assert all(text in card for text in ("pip install ./sb3-rws", "FetchPush/expert-0.5-size-200", "Score", "Success rate"))
    assert not any(TOKEN.encode() in content for content in files.values())

    pull(tmp_path, env={"HF_TOKEN": ""})
    output = python(
        "-m", "rl_zoo3.enjoy", *PUSH, "-n", 50, "--no-render", cwd=tmp_path, env={"SB3_RWS_HOME": str(tmp_path / "none")}
    )
    assert "Success rate" in output
    observation, _ = gym.make("FetchPush").reset(seed=0)
    models = [load_agent(folder / "logs/td3bc_rws/FetchPush_1/FetchPush.zip") for folder in (push_run, tmp_path)]
    np.testing.assert_array_equal(*(model.predict(observation, deterministic=True)[0] for model in models))


def last_line(output):
    assert "Traceback" not in output
    return output.splitlines()[-1]


def test_model_commands_explain_failures(hub, push_run, tmp_path):
    shutil.copytree(push_run / "logs", tmp_path / "logs")
    assert "needs a token" in last_line(push(tmp_path, env={"HF_TOKEN": ""}, ok=False))
    assert "no such repository" in last_line(pull(tmp_path, ok=False))
    assert "cannot be reached" in last_line(pull(tmp_path, env={"HF_HUB_OFFLINE": "1"}, ok=False))


def convert(*arguments, **options):
    return python("-m", "sb3_rws", "convert", *arguments, **options)


def test_a_dataset_goes_to_the_hub_and_back(hub, data, data_file, tmp_path):
    convert(data_file, "hf://lab/point")
    convert("hf://lab/point", tmp_path / "back.npz", env={"HF_TOKEN": ""})
    assert load_dataset(tmp_path / "back.npz").fingerprint == data.fingerprint
    assert 'load_dataset("hf://lab/point")' in hub.repos["dataset", "lab/point"]["README.md"].decode()


def test_dataset_commands_explain_failures(hub, data_file, tmp_path):
    assert "needs a token" in last_line(convert(data_file, "hf://lab/point", env={"HF_TOKEN": ""}, ok=False))
    assert "refused the token" in last_line(convert(data_file, "hf://lab/point", env={"HF_TOKEN": "hf_wrong"}, ok=False))
    assert "no such repository" in last_line(convert("hf://lab/absent", tmp_path / "a.rws", ok=False))
    hub.stop()
    assert "cannot be reached" in last_line(convert(data_file, "hf://lab/point", ok=False))


def test_a_repository_is_private_unless_the_user_publishes(hub, data_file):
    convert(data_file, "hf://lab/open", "--public")
    convert(data_file, "hf://lab/closed")
    assert hub.private == {("dataset", "lab/open"): False, ("dataset", "lab/closed"): True}
    assert "is public, so nothing was pushed" in last_line(convert(data_file, "hf://lab/open", ok=False))


def test_a_second_push_of_a_csv_survives_a_busy_hub_and_keeps_the_card_and_metadata_true(hub, data, data_file, tmp_path):
    point_dataset(3).save(tmp_path / "small.rws")
    convert(tmp_path / "small.rws", "hf://lab/logs/train.csv")
    assert "--force" in last_line(convert(data_file, "hf://lab/logs/train.csv", ok=False))
    hub.failures = [(503, ""), (429, "")]
    convert(data_file, "hf://lab/logs/train.csv", "--force")
    card = hub.repos["dataset", "lab/logs"]["README.md"].decode()
    assert re.findall(r"(\d+) episodes and", card) == ["100"]
    convert("hf://datasets/lab/logs@v1/train.csv", tmp_path / "back.rws")
    assert "/datasets/lab/logs/resolve/v1/train.csv" in hub.downloads
    assert load_dataset(tmp_path / "back.rws").metadata == data.metadata


def test_each_refusal_has_its_own_message(hub, data_file, tmp_path):
    hub.failures = [(403, "GatedRepo")]
    assert "is gated" in last_line(convert("hf://lab/logs", tmp_path / "a.rws", ok=False))
    for status, message in {403: "no permission", 429: "rate limit", 503: "unavailable"}.items():
        hub.failures = [(status, "")] * 9
        assert message in last_line(convert(data_file, "hf://lab/logs", ok=False))
