import numpy as np
import pytest

from sb3_rws.privacy import WITHHELD, public_env_kwargs, public_settings, withheld_in


def test_what_defines_a_task_stays():
    kwargs = {
        "reward_type": "dense",
        "goal_key": "achieved_goal",
        "n_tokens": 3,
        "use_auth": True,
        "map": [[1, "r"], (0.5, None)],
    }
    assert public_env_kwargs(kwargs) == kwargs


@pytest.mark.parametrize(
    "kwargs",
    [
        {"password": "swordfish"},
        {"apiKey": 123456},
        {"HF_TOKEN": "abc"},
        {"robot": "hunter2"},
        {"server": "tcp://lab:swordfish@arm"},
        {"xml_file": "/home/ada/customer/arm.xml"},
        {"headers": {"Authorization": "swordfish"}},
        {"arms": [{"pin": 1234}]},
        {"credentials": ["ada", "swordfish"]},
        {"blob": np.arange(3)},
    ],
    ids=lambda kwargs: next(iter(kwargs)),
)
def test_what_could_be_a_secret_goes(kwargs):
    (name,) = withheld_in(public := public_env_kwargs(kwargs))
    assert name.startswith(*kwargs)
    assert public_settings({"eval_env_kwargs": kwargs}) == {"eval_env_kwargs": public}


@pytest.mark.parametrize(
    ("value", "public"),
    [
        ("/home/ada/a customer/logs.rws", "logs.rws"),
        (r"C:\Users\ada\logs.rws", "logs.rws"),
        (["~/customer/a.csv", "runs/b.csv"], ["a.csv", "runs/b.csv"]),
        ("dict(picture_encoder='/home/ada/resnet')", "dict(picture_encoder='resnet')"),
        ("hf://lab/arm@v1/train.csv", "hf://lab/arm@v1/train.csv"),
        ("mysql://ada:swordfish@host/studies", WITHHELD),
        ("dict(token='swordfish')", WITHHELD),
        ({"my.Login": {"token": "a", "gain": 2}}, {"my.Login": {"token": WITHHELD, "gain": 2}}),
    ],
)
def test_a_setting_loses_its_folders_and_credentials(value, public):
    assert public_settings({"setting": value}) == {"setting": public}
