import re

import psutil
import pytest
from matplotlib.image import imread

from processes import python, start, wait_for
from sb3_rws import GoalDataset, load_dataset
from toys import POINT, assert_holds


def test_info_on_data_that_can_be_counted_by_hand(cli, tmp_path):
    still, moving = [[0], [0], [0]], [[0], [1], [2]]
    episodes = [
        {"observation": s, "achieved_goal": s, "action": [[0], [3]], "desired_goal": [2]}
        for s in (still, moving, still, still)
    ]
    GoalDataset.from_episodes(episodes).save(tmp_path / "a.rws")
    code, output = cli("info", tmp_path / "a.rws", "--threshold", 0.1, "--plot", tmp_path / "goals.png")
    facts = dict(re.findall(r"(.+?)  +(.+)", output))
    assert (code, facts["episodes"], facts["transitions"], facts["success rate"]) == (0, "4", "8", "25.0%")
    assert float(facts["hindsight goals already reached"].rstrip("%")) == pytest.approx(75, abs=1.5)
    assert "warning: actions reach 3" in output
    assert "warning: most hindsight goals" in output
    assert imread(tmp_path / "goals.png").std() > 0.05


def test_info_warns_of_the_public_point_datas_actions(cli, public_data, tmp_path):
    code, output = cli("info", public_data / "clean_half1_buffer_traj10.pkl", "--env", POINT, "--plot", tmp_path / "a.png")
    assert code == 0
    assert "outside the env's bounds [-1, 1]" in output


def test_converting_through_every_format_loses_nothing(cli, data, data_file, tmp_path):
    source = data_file
    for target in [
        *(tmp_path / f"a.{suffix}" for suffix in ("csv", "h5", "pkl.gz", "npz")),
        "minari:chain-v0",
        tmp_path / "a.rws",
    ]:
        assert cli("convert", source, target, "--env", POINT)[0] == 0
        source = target
    assert_holds(load_dataset(source), list(data.episodes()))
    assert load_dataset(source).metadata == data.metadata


def test_convert_mixes(cli, data_file, tmp_path):
    assert "125 episodes" in cli("convert", data_file, data_file, tmp_path / "a.rws", "--ratios", 0.2, 0.8)[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["info", "absent.pkl"], "no such file"),
        (["collect", "FetchSlide"], "none of the tasks"),
        (["collect", "FetchPush", "--ratio", "2"], "from 0 to 1"),
        (["collect", POINT, "--policy", "absent.zip"], "no model file"),
        (["collect", "FetchPush", "--noise", "inf"], "must be finite"),
        (["collect", "HandBlockZ", "--size", "1e12"], "above the limit of 8,589,934,592"),
        (["info", "HandBlockZ/expert-0.5-size-20000000000"], "above the limit of 8,589,934,592"),
        (["info", "cube-single-play-v0/regenerated-1000000"], "above the limit of 8,589,934,592"),
        (["evaluate", "expert", "--env", "FetchPush", "--episodes", "1e9"], "limit of 1,000,000"),
        (["train-expert", "HandBlockZ", "-o", "absent.npz", "--steps", "1e12"], "limit of 1,000,000,000"),
        (["info", "HandBlockZ/expert-0.5", "--max-bytes", "1e6"], "above the limit of 1,000,000"),
        (["collect", "HandBlockZ", "--max-bytes", "1e6"], "above the limit of 1,000,000"),
        (["evaluate", "absent.zip"], "no model file"),
        (["evaluate", __file__], "not a saved SB3 model"),
        (["evaluate", "hand.npz", "--env", "FetchPush"], "is a script"),
        (["evaluate", "expert"], "needs --env"),
        (["sweep", "absent.yml"], "absent.yml"),
        (["report", __file__], "no row of sweep results"),
    ],
)
def test_a_mistake_is_one_line(cli, arguments, message):
    code, output = cli(*arguments)
    assert code == 1
    assert re.fullmatch(f"error: .*{message}.*\n", output)


@pytest.mark.parametrize("option", ["--workers=1e6", "--seed=1e10", "--episodes=inf"])
def test_a_number_past_its_limit_is_one_line(cli, capsys, option):
    with pytest.raises(SystemExit, match="2"):
        cli("evaluate", "model.zip", option)
    assert re.fullmatch(r"error: .* is above the limit of [\d,]+\n", capsys.readouterr().err)


@pytest.mark.parametrize("command", ["collect", "info", "convert", "evaluate", "sweep", "report", "train-expert", "plan"])
def test_help_has_an_example(cli, capsys, command):
    with pytest.raises(SystemExit, match="0"):
        cli(command, "--help")
    assert f"Example: sb3-rws {command}" in capsys.readouterr().out


def test_the_data_commands_need_neither_torch_nor_a_simulator(data_file):
    code = "import sys, sb3_rws.cli; sb3_rws.cli.main(sys.argv[1:]); print({'torch', 'mujoco'} & sys.modules.keys())"
    assert python("-c", code, "info", data_file, "--threshold", 0.2).endswith("set()\n")


def test_a_command_replaces_only_what_it_wrote(cli, data, data_file, tmp_path):
    logs = [tmp_path / f"run_{number}.csv" for number in range(2)]
    for log in logs:
        data.save(log)
    before = logs[1].read_bytes()
    code, output = cli("convert", *logs)
    assert (code, "--force" in output, logs[1].read_bytes()) == (1, True, before)
    assert cli("info", data_file, "--plot", logs[1])[0] == 1
    assert cli("convert", *logs, "--force")[0] == 0
    assert [cli("convert", data_file, tmp_path / "own.npz")[0] for _ in range(2)] == [0, 0]


def count_workers(parent):
    try:
        return sum("Loky" in str(child.cmdline()) for child in psutil.Process(parent.pid).children())
    except psutil.NoSuchProcess:  # a short-lived child ended meanwhile
        return 0


def test_workers_end_with_their_parent(tmp_path):
    with start("-m", "sb3_rws", "collect", "FetchPush", "--size", "1e7", "--workers", 2) as parent:
        wait_for(lambda: count_workers(parent) == 2, parent)
        children = psutil.Process(parent.pid).children()
        parent.kill()
    _, left = psutil.wait_procs(children, timeout=60)
    assert [child for child in left if child.status() != psutil.STATUS_ZOMBIE] == []
