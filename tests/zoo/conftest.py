import pytest
import yaml

from processes import python
from toys import POINT


@pytest.fixture(scope="session")
def train(data_file, tmp_path_factory):
    """The arguments that train a small agent on the toy env."""
    config = tmp_path_factory.mktemp("config") / "small.yml"
    settings = {
        "policy": "MultiInputPolicy",
        "n_timesteps": 40,
        "dataset": str(data_file),
        "policy_kwargs": "dict(net_arch=[16])",
        "weighting_kwargs": {"prior": "5e-1", "weighted_losses": ["cloning"]},
    }
    config.write_text(yaml.safe_dump({POINT: settings}))
    return [
        "-m",
        "rl_zoo3.train",
        "--algo",
        "td3bc_rws",
        "--env",
        POINT,
        "--gym-packages",
        "toys",
        "-conf",
        config,
        "--seed",
        0,
    ]


@pytest.fixture(scope="session")
def push_run(tmp_path_factory):
    """A folder in which the Zoo has trained on FetchPush, with everything switched on."""
    folder = tmp_path_factory.mktemp("zoo")
    flags = ["-n", 40, "--eval-freq", 20, "--eval-episodes", 2, "--save-freq", 20, "--save-replay-buffer", "-tb", "tb", "-P"]
    params = ["-params", "dataset:'FetchPush/expert-0.5-size-200'", "alpha:3.0"]
    output = python("-m", "rl_zoo3.train", "--algo", "td3bc_rws", "--env", "FetchPush", *flags, *params, cwd=folder)
    (folder / "output.txt").write_text(output)
    return folder
