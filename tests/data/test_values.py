"""No part of a state or an action, no camera and no digit is lost, in reading, joining or writing."""

import io
import json
import shutil
import sys

import av
import h5py
import huggingface_hub
import minari
import numpy as np
import pandas as pd
import pytest
import zarr
from PIL import Image

from robots import assert_drives, drives, table_of, without_last, write_lerobot, write_video
from sb3_rws import DatasetError, GoalDataset, concatenate, load_dataset

GOAL = {"goal_columns": [0, 1]}
EPISODES = drives([8, 9, 7])
CAMERA = "observation.images.top"
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_a_labelled_column_beside_numbered_ones_is_kept_and_a_sentence_is_not(tmp_path):
    table = table_of(episodes := drives([8], 3), names=("0", "1", "gripper"))
    table.assign(state_task="Pick it up", goal_0=1, goal_1=2, goal_reached=0).to_csv(tmp_path / "log.csv")
    assert_drives(data := load_dataset(tmp_path / "log.csv", **GOAL), without_last(episodes))
    assert data["desired_goal"][0].tolist() == [1, 2]
    assert load_dataset(tmp_path / "log.csv", leave_out="*gripper", **GOAL)["action"].shape[1] == 2


def test_a_matrix_is_part_of_the_state_and_a_float_picture_is_refused(tmp_path):
    states, actions = EPISODES[0]
    with h5py.File(path := tmp_path / "log.h5", "w") as file:
        arrays = {"obs/a": states, "obs/pose": np.tile(np.eye(4), (9, 1, 1)), "obs/depth": np.ones((9, 32, 32, 1))}
        file.create_group("data/demo_0").update(arrays | {"actions": actions})
    with pytest.raises(DatasetError, match=r"'obs/depth' is float64.*leave_out"):
        load_dataset(path, **GOAL)
    np.testing.assert_array_equal(load_dataset(path, leave_out=["depth"], **GOAL)["observation"][0, 2:], np.eye(4).ravel())


@pytest.mark.parametrize("extra", [np.zeros((9, 4, 4, 3), np.uint8), np.zeros((9, 2))], ids=["camera", "vector"])
def test_a_join_drops_an_observation_only_on_request(tmp_path, extra):
    plain = {"observation": EPISODES[0][0], "achieved_goal": EPISODES[0][0], "action": EPISODES[0][1]}
    parts = [GoalDataset.from_episodes([plain]), GoalDataset.from_episodes([plain | {"top": extra}])]
    for index, part in enumerate(parts):
        part.save(tmp_path / f"{index}.rws")
    for join in (lambda: concatenate(parts), lambda: load_dataset(tmp_path), lambda: load_dataset(list(tmp_path.iterdir()))):
        with pytest.raises(DatasetError, match=r"'top' has.*leave_out=\['top'\]"):
            join()
    assert "top" not in load_dataset(tmp_path, leave_out=["top"])


@pytest.mark.parametrize(("place", "step"), [([691_607, 5_334_760], 0.5), ([48.137154, 111.576124], 5e-6)], ids=["UTM", "GPS"])
def test_large_coordinates_are_refused_until_an_origin_keeps_their_precision(place, step):
    episodes = [(place + step * states.astype(float), actions) for states, actions in EPISODES]
    for source in (table_of(episodes), [{"obs": states[:-1], "action": actions} for states, actions in episodes]):
        with pytest.raises(DatasetError, match="float32 would round") as refusal:
            load_dataset(source, **GOAL)
        origin = json.loads(str(refusal.value).split("origin=")[1].split(" (")[0])
        data = load_dataset(source, origin=origin, **GOAL)
        np.testing.assert_allclose(data.episode(1)["achieved_goal"] + origin, episodes[1][0][:-1], rtol=0, atol=step / 1000)
    with pytest.raises(DatasetError, match="another origin"):
        concatenate([data, load_dataset(source, origin=[*origin, 1e9], **GOAL)])


def test_convert_writes_what_the_suffix_names(cli, data, data_file, tmp_path):
    for name, read in {"a.parquet": pd.read_parquet, "a.tsv": pd.read_table}.items():
        assert cli("convert", data_file, tmp_path / name)[0] == 0
        np.testing.assert_allclose(read(tmp_path / name)["observation_1"], data["observation"][:, 1])
    assert "are not written" in cli("convert", data_file, tmp_path / "a.xlsx")[1]
    assert "reward" in cli("convert", data_file, "minari:values-v0")[1]
    assert cli("convert", data_file, "minari:values-v0", "--episodes", "0-5", "--threshold", 0.5)[0] == 0
    theirs = minari.load_dataset("values-v0")
    for found, wanted in zip(theirs.iterate_episodes(), data.episodes(), strict=False):
        distances = np.linalg.norm(wanted["achieved_goal"][1:] - wanted["desired_goal"], axis=1)
        np.testing.assert_array_equal(found.rewards, -1.0 * (distances > 0.5))
    assert load_dataset(theirs.filter_episodes(lambda episode: episode.id % 2 == 1)).fingerprint == data[[1, 3, 5]].fingerprint


def test_pictures_in_a_parquet_file_are_a_camera(tmp_path):
    Image.fromarray(picture := np.full((4, 4, 3), 9, np.uint8)).save(file := io.BytesIO(), "PNG")
    states, actions = EPISODES[0]
    seen = [{"state": state, "image": file.getvalue(), "note": b"Pick it up"} for state in states[:-1]]
    pd.DataFrame({"observation": seen, "action": list(actions), "step": range(8)}).to_parquet(tmp_path / "log.parquet")
    np.testing.assert_array_equal(load_dataset(tmp_path / "log.parquet", **GOAL)["image"], [picture] * 8)


def filmed(folder, about=None):
    cells = [{"observation.state": states[:-1], "action": actions} for states, actions in EPISODES]
    paths = {
        "video_path": "videos/{video_key}/{episode_index:02d}.mp4",
        "data_path": "data/chunk-000/episode_{episode_index:06d}.parquet",
    }
    return write_lerobot(folder, cells, {CAMERA: {"dtype": "video", "info": about}}, **paths)


def test_only_the_wanted_episodes_need_their_files(tmp_path, monkeypatch):
    for index in (0, 2):
        write_video(tmp_path / f"videos/{CAMERA}/{index:02}.mp4", np.full((9, 16, 16, 3), 100 * index, np.uint8))
    (filmed(tmp_path) / "data/chunk-000/episode_000001.parquet").write_bytes(b"cut short")
    assert_drives(data := load_dataset(tmp_path, episodes=[2, 0], **GOAL), without_last(EPISODES[::-2]))
    np.testing.assert_allclose([one["images.top"].mean() for one in data.episodes()], [200, 0], atol=5)
    monkeypatch.setitem(sys.modules, "av", None)
    with pytest.raises(DatasetError, match=r"pictures=False.*images\.top.*sb3-rws\[video\]"):
        load_dataset(tmp_path, drop_episodes=[1], **GOAL)


def test_a_blank_in_an_episode_that_is_left_out_does_not_matter():
    episodes = [(states * [np.nan if index == 1 else 1], actions) for index, (states, actions) in enumerate(EPISODES)]
    for source in (table_of(episodes), [{"obs": states[:-1], "action": actions} for states, actions in episodes]):
        assert_drives(load_dataset(source, drop_episodes=[1], **GOAL), without_last(EPISODES[::2]))
        with pytest.raises(DatasetError, match="NaN"):
            load_dataset(source, drop_episodes=[0], **GOAL)


@pytest.mark.parametrize(("about", "wanted"), [({}, 3385), ({"video.use_log": False, "video.depth_max": 2.01}, 1010)])
def test_lerobots_depth_codes_become_millimetres(tmp_path, about, wanted):
    (tmp_path / "videos" / CAMERA).mkdir(parents=True)
    with av.open(tmp_path / "videos" / CAMERA / "00.mp4", "w") as video:
        options = {"x265-params": "lossless=1:log-level=none:pools=none"}
        stream = video.add_stream("hevc", rate=30, width=64, height=64, pix_fmt="gray12le", options=options)
        for _ in range(8):
            frame = av.VideoFrame(64, 64, "gray12le")
            frame.planes[0].update(np.full(frame.planes[0].buffer_size // 2, 2048, "<u2").tobytes())
            video.mux(stream.encode(frame))
        video.mux(stream.encode())
    np.testing.assert_allclose(
        load_dataset(filmed(tmp_path, about), episodes=[0], **GOAL)["images.top"] @ [256, 1], wanted, atol=1
    )


def test_two_episodes_cannot_share_seconds_of_a_video(tmp_path):
    write_video(tmp_path / f"videos/{CAMERA}/00.mp4", np.zeros((20, 16, 16, 3), np.uint8))
    records = [
        {"episode_index": index, "length": 8} | {f"videos/{CAMERA}/{key}": value for key, value in place.items()}
        for index in range(3)
        for place in [{"chunk_index": 0, "file_index": 0, "from_timestamp": index * 7 / 30}]
    ]
    (filmed(tmp_path) / "meta/episodes.jsonl").write_text("\n".join(map(json.dumps, records)))
    with pytest.raises(DatasetError, match="episodes 0 and 1 the same seconds"):
        load_dataset(tmp_path, episodes=[0], **GOAL)


@pytest.mark.parametrize("version", [2, 3])
def test_a_missing_chunk_is_refused_unless_the_values_rest_there_and_a_store_is_found_deep_in_a_zip(tmp_path, version):
    ((states, actions),), path = drives([40]), tmp_path / "top/a/b/log.zarr"
    actions[8:22] = 0
    root = zarr.open_group(path, mode="w", zarr_format=version)
    for name, values in {"data/state": states[:-1], "data/action": actions, "meta/episode_ends": np.array([40])}.items():
        root.create_array(name, data=values, chunks=(10, 2)[: values.ndim])

    def sources():
        return tmp_path / "top", shutil.make_archive(tmp_path / "log", "zip", tmp_path / "top")

    for source in sources():
        assert_drives(load_dataset(source, **GOAL), [(states[:-1], actions[:-1])])
    (path / "data/state" / {2: "3.0", 3: "c/3/0"}[version]).unlink()
    for source in sources():
        with pytest.raises(DatasetError, match=r"'data/state' lacks the chunk 3\.0"):
            load_dataset(source, **GOAL)


def test_damage_is_claimed_only_on_evidence(tmp_path):
    h5py.File(tmp_path / "empty.h5", "w").close()
    with h5py.File(tmp_path / "filter.h5", "w") as file:
        table = file.create_dataset("obs", (4,), "f4", compression=32015, allow_unknown_filter=True)
        table.id.write_direct_chunk((0,), b"packed")
        file["actions"] = np.zeros(4)
    (tmp_path / "cut.h5").write_bytes((tmp_path / "filter.h5").read_bytes()[:999])
    for name, verdict in {"empty": "is empty", "filter": "not supported", "cut": "truncated or damaged"}.items():
        with pytest.raises(DatasetError, match=verdict):
            load_dataset(tmp_path / f"{name}.h5", **GOAL)


def test_only_the_wanted_files_of_a_folder_on_the_hub_are_downloaded(tmp_path, monkeypatch):
    remote, cache = tmp_path / "remote", tmp_path / "snapshots" / "a1"
    for task in ("pick", "pour"):
        for index in range(3):
            write_video(remote / f"{task}/videos/{CAMERA}/{index:02}.mp4", np.zeros((9, 16, 16, 3), np.uint8))
        filmed(remote / task)

    def download(_, name, **__):
        if not (remote / name).is_file():
            raise huggingface_hub.errors.EntryNotFoundError(name)
        (cache / name).parent.mkdir(parents=True, exist_ok=True)
        return shutil.copy(remote / name, cache / name)

    def files(top):
        return sorted(path.relative_to(top).as_posix() for path in top.rglob("*") if path.is_file())

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", download)
    monkeypatch.setattr(huggingface_hub.HfApi, "list_repo_files", lambda *_, **__: files(remote))
    assert_drives(load_dataset("hf://lab/arm/pour", episodes=[1], **GOAL), without_last(EPISODES[1:2]))
    assert [name.rpartition("/")[2] for name in files(cache)] == [
        "episode_000001.parquet",
        "episodes.jsonl",
        "info.json",
        "01.mp4",
    ]
    assert load_dataset("hf://lab/arm", pictures=False, **GOAL).n_episodes == 6
    assert sum(name.endswith(".mp4") for name in files(cache)) == 1
