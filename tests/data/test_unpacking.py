"""What is unpacked and decoded of a file, and what is not."""

import pickle
from pathlib import Path

import pytest

from sb3_rws import load_dataset
from sb3_rws.data import DatasetError


@pytest.mark.parametrize("allow_pickle", [False, True])
def test_a_buffer_of_a_later_release_asks_for_an_upgrade(tmp_path, monkeypatch, allow_pickle):
    buffer = pickle.loads((Path(__file__).parents[1] / "fixtures/v3/buffer.pkl").read_bytes())
    with monkeypatch.context() as patch:
        patch.setattr("sb3_rws.sampling.buffer.PICKLE_VERSION", 99)
        (tmp_path / "buffer.pkl").write_bytes(pickle.dumps(buffer))
    with pytest.raises(DatasetError, match="version 99; upgrade sb3-rws"):
        load_dataset(tmp_path / "buffer.pkl", allow_pickle=allow_pickle)
