"""One rule for the ends of episodes, and every option, on every layout."""

import pickle

import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sb3_rws import DatasetError, load_dataset

ROWS = np.arange(9)
LAST = np.isin(ROWS, [3, 8])
STATES = np.float32([0, 0.1, 0.2, 0.3, 5, 5.1, 5.2, 5.3, 5.4])


def write_hdf5(path, arrays):
    with h5py.File(path, "w") as root:
        root.update(arrays)


WRITERS = {
    "npz": lambda path, arrays: np.savez(path, **arrays),
    "h5": write_hdf5,
    "pkl": lambda path, arrays: path.write_bytes(pickle.dumps(arrays)),
    "csv": lambda path, arrays: pd.DataFrame(arrays).to_csv(path, index=False),
    "parquet": lambda path, arrays: pd.DataFrame(arrays).to_parquet(path),
    "xlsx": lambda path, arrays: pd.DataFrame(arrays).to_excel(path, index=False),
}


@pytest.fixture(params=WRITERS)
def read(request, tmp_path):
    def write_and_read(arrays, **options):
        path = tmp_path / f"log.{request.param}"
        WRITERS[request.param](path, {"observations": STATES, "actions": ROWS / 10} | arrays)
        return load_dataset(path, goal_columns=[0], **options)

    return write_and_read


MARKERS = {
    "ids": {"episode_id": ROWS // 4 % 2 | ROWS // 8},
    "Gymnasium": {"terminated": ROWS == 3, "truncated": ROWS == 8},
    "D4RL": {"terminals": ROWS == 8, "timeouts": ROWS == 3},
    "d3rlpy 1": {"terminals": ROWS < 0, "episode_terminals": LAST * 1.0},
    "RLDS": {"is_first": np.isin(ROWS, [0, 4])},
    "a counter": {"step": np.array([0, 1, 2, 3, 0, 1, 2, 3, 4])},
}


@pytest.mark.parametrize("markers", MARKERS.values(), ids=MARKERS)
@pytest.mark.filterwarnings("error::UserWarning")
def test_every_marker_ends_an_episode(read, markers):
    dataset = read(markers)
    assert dataset.lengths.tolist() == [3, 4]
    np.testing.assert_allclose(dataset["action"].ravel(), [0, 0.1, 0.2, 0.4, 0.5, 0.6, 0.7])


def test_a_break_in_the_next_states_ends_an_episode_and_keeps_its_last_step(read):
    dataset = read({"next_observations": np.where(LAST, STATES + 0.1, np.roll(STATES, -1))})
    assert dataset.lengths.tolist() == [4, 5]
    assert dataset.episode(0)["observation"][-1] == pytest.approx(0.4)


def test_a_flag_that_stays_set_at_the_goal_ends_nothing(read):
    with pytest.warns(UserWarning, match="'terminals' stays set"):
        assert read({"terminals": ROWS >= 5, "timeouts": LAST}).lengths.tolist() == [3, 4]


def test_markers_that_disagree_are_named_and_can_be_chosen_from(read):
    markers = {"episode": ROWS * 0, "done": LAST}
    with pytest.warns(UserWarning, match="'done' ends 1 episode.*'episode'.*episode_ends="):
        assert read(markers).lengths.tolist() == [3, 4]
    assert read(markers, episode_ends="episode").lengths.tolist() == [8]


def test_a_log_with_no_marker_is_one_episode_only_on_request(read):
    with pytest.raises(DatasetError, match="nothing marks the ends"):
        read({})
    assert read({}, episode_ends=[]).lengths.tolist() == [8]


def test_own_names_and_an_extra_observation(read):
    dataset = read({"over": LAST, "grip": ROWS * 2.0}, columns={"done": "over", "extra/grip": "grip"})
    assert dataset.episode(1)["grip"].ravel().tolist() == [8, 10, 12, 14, 16]


def test_nothing_is_dropped_without_a_word(read):
    with pytest.warns(UserWarning, match="Left out.*'grip'"):
        read({"done": LAST, "grip": ROWS * 2.0})


def test_the_size_limit_holds(read):
    with pytest.raises(DatasetError, match="max_bytes"):
        read({"done": LAST}, max_bytes=20)


@given(st.lists(st.integers(2, 6), min_size=1, max_size=5), st.randoms(use_true_random=False))
def test_rows_in_any_order_give_the_same_episodes(lengths, random):
    rows = [(episode, step, 10 * episode + step, 0.0) for episode, n in enumerate(lengths) for step in range(n)]
    frame = pd.DataFrame(random.sample(rows, len(rows)), columns=["episode", "step", "obs", "action"])
    found = sorted(episode["observation"].ravel().tolist() for episode in load_dataset(frame, goal_columns=[0]).episodes())
    assert found == [[10 * episode + step for step in range(n)] for episode, n in enumerate(lengths)]


def test_an_option_that_cannot_apply_is_refused(data_file):
    with pytest.raises(DatasetError, match=r"columns= \(--columns\) does not apply"):
        load_dataset(data_file, columns={"action": "u"})
    with pytest.raises(TypeError, match="Did you mean 'goal_columns'"):
        load_dataset(data_file, goal_column=[0])
