import json
import shutil
from pathlib import Path

import h5py
import minari
import numpy as np
import pandas as pd
import pytest
from gymnasium import spaces
from minari.data_collector import EpisodeBuffer

from robots import write_video
from sb3_rws import DatasetError, GoalDataset, concatenate, load_dataset
from sb3_rws.data import pictures
from toys import assert_holds

FIXTURES = Path(__file__).parents[1] / "fixtures"
LEROBOT_LENGTHS = (4, 6, 3)


def filmed(lengths=(3, 5)):
    rng = np.random.default_rng(0)
    views = [rng.integers(256, size=(n + 1, 6, 8, 3), dtype=np.uint8) for n in lengths]
    moves = [rng.integers(4, size=(n, 1)) for n in lengths]
    return [{"observation": view, "achieved_goal": view, "action": move} for view, move in zip(views, moves, strict=True)]


@pytest.fixture(params=["in memory", "on disk"], autouse=True)
def _size(request, monkeypatch):
    if request.param == "on disk":
        monkeypatch.setattr(pictures, "MAX_BYTES_IN_MEMORY", 0)


@pytest.mark.parametrize("suffix", ["rws", "npz", "h5", "pkl"])
def test_pictures_come_back_as_they_were(suffix, tmp_path):
    concatenate([GoalDataset.from_episodes([one]) for one in filmed()]).save(tmp_path / f"data.{suffix}")
    dataset = load_dataset(tmp_path / f"data.{suffix}")
    assert_holds(dataset, filmed())
    assert dataset["observation"].dtype == np.uint8


def test_the_released_file_of_pictures_opens():
    assert_holds(load_dataset(FIXTURES / "v2" / "pictures.rws"), filmed())


def test_an_rws_file_holds_a_picture_once_and_is_mapped(tmp_path):
    GoalDataset.from_episodes(episodes := filmed([500])).save(tmp_path / "data.rws")
    assert (tmp_path / "data.rws").stat().st_size < 1.1 * episodes[0]["observation"].nbytes
    assert not load_dataset(tmp_path / "data.rws")["observation"].flags.owndata


def test_what_would_lose_pictures_is_refused(tmp_path):
    with pytest.raises(DatasetError, match="picture"):
        GoalDataset.from_episodes(filmed()).save(tmp_path / "data.csv")
    with pytest.raises(DatasetError, match="uint8"):
        GoalDataset.from_episodes([one | {"observation": one["observation"] / 255} for one in filmed()])


def test_ogbenchs_visual_layout(tmp_path):
    views = np.concatenate([one["observation"] for one in filmed()])
    actions = np.concatenate([np.append(one["action"], 0) for one in filmed()])
    np.savez_compressed(tmp_path / "visual.npz", observations=views, actions=actions, terminals=np.isin(np.arange(10), [3, 9]))
    assert_holds(load_dataset(tmp_path / "visual.npz"), filmed())


def test_robomimics_cameras(tmp_path):
    with h5py.File(tmp_path / "demos.hdf5", "w") as root:
        for index, episode in enumerate(filmed()):
            demo = root.create_group(f"data/demo_{index}")
            demo["actions"] = episode["action"]
            for group, rows in (("obs", slice(-1)), ("next_obs", slice(1, None))):
                demo[f"{group}/agentview_image"] = episode["observation"][rows]
                demo[f"{group}/object"] = episode["observation"][rows, 0, 0] / 1.0
    assert_holds(load_dataset(tmp_path / "demos.hdf5", columns={"observation": "obs/agentview_image"}), filmed())
    beside = load_dataset(tmp_path / "demos.hdf5", goal_columns=[0])
    np.testing.assert_array_equal(beside.episode(1)["agentview_image"], filmed()[1]["observation"])
    assert "agentview_image" not in load_dataset(tmp_path / "demos.hdf5", goal_columns=[0], pictures=False)


@pytest.mark.filterwarnings("ignore")
def test_minari(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    buffers = [
        EpisodeBuffer(
            None, None, None, one["observation"], one["action"][:, 0], [0.0] * n, [False] * n, [False] * (n - 1) + [True]
        )
        for one, n in zip(filmed(), (3, 5), strict=True)
    ]
    view = spaces.Box(0, 255, (6, 8, 3), np.uint8)
    minari.create_dataset_from_buffers("lab/board-v0", buffers, observation_space=view, action_space=spaces.Discrete(4))
    assert_holds(load_dataset("lab/board-v0"), filmed())


def write_greys(path, greys):
    write_video(path, np.stack([np.full((16, 16, 3), grey, np.uint8) for grey in greys]), rate=10)


@pytest.mark.parametrize("version", ["v2", "v3"])
def test_each_of_lerobots_rows_gets_its_own_frame_of_the_video(version, tmp_path):
    folder, camera = shutil.copytree(FIXTURES / "foreign" / f"lerobot_{version}", tmp_path / "copy"), "observation.images.side"
    info = json.loads((folder / "meta/info.json").read_text())
    info["features"][camera] = {"dtype": "video", "shape": [16, 16, 3]}
    greys, starts = 18 * np.arange(sum(LEROBOT_LENGTHS)), np.cumsum((0, *LEROBOT_LENGTHS[:-1]))
    if version == "v2":
        info["video_path"] = "videos/chunk-{episode_chunk:03d}/{video_key}/episode_{episode_index:06d}.mp4"
        for index, part in enumerate(np.split(greys, starts[1:])):
            write_greys(folder / info["video_path"].format(episode_chunk=0, video_key=camera, episode_index=index), part)
    else:
        info["video_path"] = "videos/{video_key}/chunk-{chunk_index:03d}/file-{file_index:03d}.mp4"
        write_greys(folder / info["video_path"].format(video_key=camera, chunk_index=0, file_index=0), greys)
        places, path = (
            {"chunk_index": 0, "file_index": 0, "from_timestamp": starts / 10},
            next(folder.glob("meta/episodes/*/*")),
        )
        pd.read_parquet(path).assign(**{f"videos/{camera}/{name}": value for name, value in places.items()}).to_parquet(path)
    (folder / "meta/info.json").write_text(json.dumps(info))
    dataset = load_dataset(folder, goal_columns=[0, 1])
    np.testing.assert_allclose(dataset["images.side"].mean(axis=(1, 2, 3)), greys, atol=5)
    assert dataset["images.top"].shape == (13, 4, 4, 3)

    shutil.rmtree(folder / "videos")
    with pytest.raises(DatasetError, match=r"mp4 is missing.*pictures=False"):
        load_dataset(folder, goal_columns=[0, 1])
