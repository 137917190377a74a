import gzip
import io
import pickle
import zipfile

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sb3_rws import DatasetError, GoalDataset, load_dataset
from toys import assert_holds, random_episodes

SUFFIXES = [".rws", ".npz", ".h5", ".pkl", ".csv"]
SHORT_NAMES = {"observation": "o", "achieved_goal": "ag", "action": "u", "desired_goal": "g"}


def write(path, arrays):
    """As a user would, without our writers."""
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.update(arrays)
    elif path.suffix == ".npz":
        np.savez_compressed(path, **arrays)
    else:
        path.write_bytes(pickle.dumps(arrays))
    return path


def wgcsl_layout(episodes):
    return {short: np.array([episode[field] for episode in episodes], float) for field, short in SHORT_NAMES.items()}


@pytest.mark.parametrize("suffix", [*SUFFIXES, ".NPZ", ".PKL.GZ", ".csv.gz", ".rws.gz"])
@given(lengths=st.lists(st.integers(1, 5), min_size=1, max_size=4), goals=st.booleans(), extra=st.booleans())
def test_round_trip(tmp_path_factory, suffix, lengths, goals, extra):
    episodes = random_episodes(lengths, goals=goals)
    if extra:
        episodes = [episode | {"force": 2 * episode["observation"]} for episode in episodes]
    path = tmp_path_factory.mktemp("round") / f"data{suffix}"
    GoalDataset.from_episodes(episodes, {"robot": "arm"}).save(path)
    loaded = load_dataset(path)
    assert_holds(loaded, episodes)
    assert loaded.metadata == {"robot": "arm"}


def test_the_native_format_is_memory_mapped(data_file):
    array = load_dataset(data_file)["observation"]
    while not isinstance(array, np.memmap) and array.base is not None:
        array = array.base
    assert isinstance(array, np.memmap)


@pytest.mark.parametrize("suffix", [".pkl", ".npz", ".h5"])
def test_wgcsl_layout(tmp_path, suffix):
    episodes = random_episodes([4, 4, 4])
    assert_holds(load_dataset(write(tmp_path / f"a{suffix}", wgcsl_layout(episodes) | {"r": np.zeros((3, 4))})), episodes)


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_pickles_of_every_protocol_with_uneven_episodes(tmp_path, protocol):
    episodes = random_episodes([4, 1, 2])
    arrays = {short: [np.asfortranarray(episode[field]) for episode in episodes] for field, short in SHORT_NAMES.items()}
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(arrays, protocol))
    assert_holds(load_dataset(tmp_path / "a.pkl"), episodes)


def test_a_gzipped_numpy_1_pickle(tmp_path):
    episodes = random_episodes([3, 3])
    content = pickle.dumps(wgcsl_layout(episodes), protocol=2)
    assert b"numpy._core" in content
    (tmp_path / "a.pkl.gz").write_bytes(gzip.compress(content.replace(b"numpy._core", b"numpy.core")))
    assert_holds(load_dataset(tmp_path / "a.pkl.gz"), episodes)


def test_an_npz_of_object_arrays(tmp_path):
    episodes = random_episodes([4, 1, 2])
    arrays = {short: np.array([episode[field] for episode in episodes], object) for field, short in SHORT_NAMES.items()}
    assert_holds(load_dataset(write(tmp_path / "a.npz", arrays)), episodes)


@pytest.mark.parametrize("suffix", [".npz", ".h5"])
@pytest.mark.parametrize("has_next", [False, True], ids=["OGBench", "D4RL"])
def test_flat_layout(tmp_path, suffix, has_next):
    episodes = [e | {"achieved_goal": e["observation"][:, [2, 0]]} for e in random_episodes([3, 1, 4], goals=False)]
    states = [episode["observation"] for episode in episodes]
    if has_next:
        arrays = {
            "observations": np.vstack([rows[:-1] for rows in states]),
            "next_observations": np.vstack([rows[1:] for rows in states]),
            "actions": np.vstack([episode["action"] for episode in episodes]),
            "terminals": np.arange(8) == 2,
            "timeouts": np.arange(8) == 3,
        }
    else:
        actions = np.vstack([np.vstack([episode["action"], [0, 0]]) for episode in episodes])
        arrays = {"observations": np.vstack(states), "actions": actions, "terminals": np.isin(range(11), [3, 5, 10]) * 1.0}
    path = write(tmp_path / f"a{suffix}", arrays)
    assert_holds(load_dataset(path, goal_columns=[2, 0]), episodes)
    with pytest.raises(DatasetError, match="goal_columns"):
        load_dataset(path)


def test_the_public_reach_data(public_data):
    dataset = load_dataset(public_data / "reach_right_expert_200.pkl")
    assert (dataset.n_episodes, dataset.n_transitions) == (200, 9800)
    assert [dataset[field].shape[1] for field in ("observation", "achieved_goal", "action")] == [10, 3, 4]
    distances = [np.linalg.norm(e["achieved_goal"][1:] - e["desired_goal"], axis=1) for e in dataset.episodes()]
    assert (np.array(distances) <= 0.05).sum(axis=1).mean() == pytest.approx(38.12, abs=0.01)


class LeavesAMark:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.mark.parametrize("suffix", [".pkl", ".npz"])
def test_reading_runs_no_code_from_the_file(tmp_path, suffix):
    path = write(tmp_path / f"a{suffix}", {"o": np.array([LeavesAMark(tmp_path / "mark")]), "u": np.zeros(1)})
    with pytest.raises(DatasetError, match="only arrays, lists and dicts"):
        load_dataset(path)
    assert not (tmp_path / "mark").exists()


@pytest.mark.parametrize("suffix", [".rws", ".npz", ".h5", ".pkl", ".pkl.gz"])
@given(share=st.floats(0, 0.99))
def test_a_truncated_or_empty_file_is_refused(tmp_path_factory, suffix, share):
    path = tmp_path_factory.mktemp("cut") / f"cut{suffix}"
    GoalDataset.from_episodes(random_episodes([9, 9])).save(path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(DatasetError, match=path.name):
        load_dataset(path)


def test_a_flipped_bit_in_a_native_file_is_noticed(data_file, tmp_path):
    content = bytearray(data_file.read_bytes())
    content[-4] ^= 1
    (tmp_path / "a.rws").write_bytes(content)
    with pytest.raises(DatasetError, match="checksum"):
        load_dataset(tmp_path / "a.rws")


def test_a_newer_native_file_asks_for_an_upgrade(data_file, tmp_path):
    content = bytearray(data_file.read_bytes())
    content[8] = 99
    (tmp_path / "a.rws").write_bytes(content)
    with pytest.raises(DatasetError, match="version 99; upgrade"):
        load_dataset(tmp_path / "a.rws")


@pytest.mark.parametrize("suffix", [".pkl", ".npz", ".h5"])
def test_an_error_names_the_file_field_episode_and_step(tmp_path, suffix):
    arrays = wgcsl_layout(random_episodes([4, 4, 4]))
    arrays["u"][2, 3, 1] = np.nan
    with pytest.raises(DatasetError, match=rf"bad\{suffix}: 'action' is NaN.* episode 2, step 3"):
        load_dataset(write(tmp_path / f"bad{suffix}", arrays))


@pytest.mark.parametrize("suffix", [*SUFFIXES, ".csv.gz"])
def test_the_size_limit(data, tmp_path, suffix):
    data.save(tmp_path / f"a{suffix}")
    with pytest.raises(DatasetError, match="above the limit of 1,000"):
        load_dataset(tmp_path / f"a{suffix}", max_bytes=1000)


def test_a_small_file_that_declares_terabytes_is_refused(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("o", (10**6, 10**6, 3), chunks=True, dtype="f4")
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f4", "fortran_order": False, "shape": (10**6, 10**6, 3)})
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("o.npy", header.getvalue())
    for name in ("a.h5", "a.npz"):
        with pytest.raises(DatasetError, match="declares 12,000,000,000,000 bytes"):
            load_dataset(tmp_path / name)
