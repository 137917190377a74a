"""Other libraries' files. Those in ``fixtures/foreign`` were written by the libraries themselves."""

import json
import runpy
import shutil
import sys
import zipfile
from pathlib import Path

import h5py
import minari
import numpy as np
import pandas as pd
import pytest
from gymnasium import spaces

from sb3_rws import DatasetError, load_dataset
from toys import assert_holds, random_episodes

FOREIGN = Path(__file__).parents[1] / "fixtures" / "foreign"
LOGGED = list(runpy.run_path(str(FOREIGN / "write.py"))["episodes"]())
EPISODES = [{"observation": states, "achieved_goal": states, "action": actions[:-1]} for states, _, actions in LOGGED]
WHOLE_STATE = {"goal_columns": [0, 1]}


@pytest.mark.parametrize("version", ["v2", "v3"])
@pytest.mark.filterwarnings("ignore:.*Left out")
def test_lerobot(version):
    expected = [episode | {"environment_state": logged[1]} for episode, logged in zip(EPISODES, LOGGED, strict=True)]
    dataset = load_dataset(FOREIGN / f"lerobot_{version}", pictures=False, **WHOLE_STATE)
    assert_holds(dataset, expected)
    assert dataset.metadata == {"robot_type": "point", "fps": 10}
    first_file = min((FOREIGN / f"lerobot_{version}").glob("data/*/*.parquet"))
    assert_holds(load_dataset(first_file, pictures=False, **WHOLE_STATE), expected[: 1 if version == "v2" else 3])


def test_a_lerobot_folder_with_a_missing_episode_says_so(tmp_path):
    shutil.copytree(FOREIGN / "lerobot_v2", tmp_path / "copy")
    max((tmp_path / "copy").glob("data/*/*.parquet")).unlink()
    with pytest.warns(UserWarning) as caught:
        load_dataset(tmp_path / "copy", **WHOLE_STATE)
    assert "lists 3 episodes, but the files under data/ gave 2" in str([str(warning.message) for warning in caught])


def test_d3rlpy_2():
    assert_holds(load_dataset(FOREIGN / "d3rlpy_v2.h5", **WHOLE_STATE), EPISODES)


def test_d3rlpy_1(tmp_path):
    states, _, actions = map(np.concatenate, zip(*LOGGED, strict=True))
    rows = np.arange(len(states))
    with h5py.File(tmp_path / "dump.h5", "w") as root:
        root.update(observations=states, actions=actions, rewards=0.0 * rows, terminals=1.0 * (rows == 3), version="1.0")
        root.update(episode_terminals=1.0 * np.isin(rows, [3, 9, 12]), discrete_action=False)
    assert_holds(load_dataset(tmp_path / "dump.h5", **WHOLE_STATE), EPISODES)


def test_robomimic(tmp_path):
    episodes = random_episodes([3] * 11, goals=False)
    with h5py.File(tmp_path / "demos.hdf5", "w") as root:
        for index, episode in enumerate(episodes):
            demo = root.create_group(f"data/demo_{index}")
            demo.update(actions=episode["action"], dones=[0, 1, 1], rewards=[0, 1, 1], states=np.zeros((3, 9)))
            for group, rows in (("obs", slice(-1)), ("next_obs", slice(1, None))):
                demo[f"{group}/robot0_eef_pos"] = episode["observation"][rows]
                demo[f"{group}/object"] = episode["achieved_goal"][rows]
        root["data"].attrs["env_args"] = json.dumps({"env_name": "Lift"})
        root["mask/train"] = [b"demo_0"]
    columns = {"observation": "obs/robot0_eef_pos", "achieved_goal": "obs/object"}
    assert_holds(load_dataset(tmp_path / "demos.hdf5", columns=columns), episodes)
    joined = load_dataset(tmp_path / "demos.hdf5", **WHOLE_STATE)
    assert joined.metadata["joined"] == {"observation": ["obs/object", "obs/robot0_eef_pos"]}
    np.testing.assert_array_equal(joined.episode(10)["achieved_goal"], episodes[10]["achieved_goal"])


def test_the_demonstrations_of_baselines_her(tmp_path):
    episodes = random_episodes([3, 3])

    def steps(episode):
        pairs = zip(episode["observation"], episode["achieved_goal"], strict=True)
        return [{"observation": s, "achieved_goal": g, "desired_goal": episode["desired_goal"][0]} for s, g in pairs]

    info = [[{"is_success": 0.0}] * 3] * 2
    np.savez_compressed(tmp_path / "demos.npz", acs=[e["action"] for e in episodes], obs=list(map(steps, episodes)), info=info)
    assert_holds(load_dataset(tmp_path / "demos.npz"), episodes)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_minaris_nested_goals():
    (episode,) = random_episodes([4])

    def nested(goals):
        return {"microwave": goals[:, 1:], "kettle": goals[:, :1]}

    def box(size):
        return spaces.Box(-1, 1, (size,))

    goal_space = spaces.Dict({"kettle": box(1), "microwave": box(1)})
    goals = {"achieved_goal": nested(episode["achieved_goal"]), "desired_goal": nested(episode["desired_goal"][[0] * 5])}
    buffer = minari.data_collector.EpisodeBuffer(
        observations={"observation": episode["observation"]} | goals,
        actions=episode["action"],
        **{name: np.zeros(4, bool) for name in ("rewards", "terminations", "truncations")},
    )
    observation_space = spaces.Dict({"observation": box(3)} | dict.fromkeys(goals, goal_space))
    minari.create_dataset_from_buffers("kitchen-v0", [buffer], action_space=box(2), observation_space=observation_space)
    assert_holds(load_dataset("kitchen-v0"), [episode])


def frame_of(states, _, actions):
    return pd.DataFrame(np.hstack([states, actions]), columns=["obs_0", "obs_1", "action_0", "action_1"])


@pytest.fixture
def folder(tmp_path):
    for number, logged in zip((1, 2, 10), LOGGED, strict=True):
        (tmp_path / "runs").mkdir(exist_ok=True)
        frame_of(*logged).iloc[:, :: (-1) ** number].to_csv(tmp_path / "runs" / f"run_{number}.csv", index=False)
    return tmp_path / "runs"


def test_a_folder_a_glob_and_a_zip_with_one_csv_per_episode(folder):
    for source in (folder, f"{folder}/run_*.csv", shutil.make_archive(folder, "zip", folder)):
        assert_holds(load_dataset(source, **WHOLE_STATE), EPISODES)


def test_a_mistake_in_a_folder_names_its_file_and_line(folder):
    (folder / "run_2.csv").write_text("obs_0,obs_1,action_0,action_1\n1,2,3,4\n1,x,3,4")
    with pytest.raises(DatasetError, match=r"run_2\.csv: line 3, column 'obs_1'"):
        load_dataset(folder, **WHOLE_STATE)


def test_a_workbook_with_one_sheet_per_episode(tmp_path):
    with pd.ExcelWriter(tmp_path / "log.xlsx") as book:
        for number, logged in enumerate(LOGGED):
            frame_of(*logged).to_excel(book, sheet_name=f"run {number}", startrow=2)
    assert_holds(load_dataset(tmp_path / "log.xlsx", **WHOLE_STATE), EPISODES)


def test_a_dataframe_whose_cells_hold_vectors():
    rows = [
        (f"run {n}", s, list(a)) for n, (states, _, actions) in enumerate(LOGGED) for s, a in zip(states, actions, strict=True)
    ]
    assert_holds(load_dataset(pd.DataFrame(rows, columns=["episode", "obs", "action"]), **WHOLE_STATE), EPISODES)


def test_an_archive_is_refused_by_its_unpacked_size_and_by_nesting(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("log.csv", "0" * 10**6)
    with pytest.raises(DatasetError, match="max_bytes"):
        load_dataset(tmp_path / "a.zip", max_bytes=10**5)
    with zipfile.ZipFile(tmp_path / "b.zip", "w") as archive:
        archive.write(tmp_path / "a.zip", "a.zip")
    with pytest.raises(DatasetError, match="nested in another"):
        load_dataset(tmp_path / "b.zip")


def test_a_missing_library_comes_with_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(DatasetError, match=r"pip install .*sb3-rws\[tables\]"):
        load_dataset(FOREIGN / "lerobot_v3", **WHOLE_STATE)


def test_the_checksum_of_an_rws_file_covers_its_metadata(data_file, tmp_path):
    (tmp_path / "a.rws").write_bytes(data_file.read_bytes().replace(b"toys", b"boys"))
    with pytest.raises(DatasetError, match="damaged"):
        load_dataset(tmp_path / "a.rws")


def test_lack_of_memory_is_not_called_damage(data, tmp_path, monkeypatch):
    def exhausted(*_):
        raise MemoryError

    data.save(tmp_path / "a.h5")
    monkeypatch.setattr(h5py.Dataset, "__getitem__", exhausted)
    with pytest.raises(MemoryError, match=r"a\.h5.*memory"):
        load_dataset(tmp_path / "a.h5")
