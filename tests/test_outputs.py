import os
import shutil

import pytest

from sb3_rws.commands import outputs
from sb3_rws.files import atomic_write


def make(output, *sources, force=False, rows=(), meanwhile=lambda: None):
    with outputs.writing([output], force, sources, rows), atomic_write(output) as file:
        file.write(repr((sources, rows)).encode())
        meanwhile()


@pytest.mark.parametrize("max_hashed", [0, 1000])
def test_what_was_made_from_other_data_needs_force(tmp_path, monkeypatch, max_hashed):
    monkeypatch.setattr(outputs, "MAX_HASHED_BYTES", max_hashed)
    log, output = tmp_path / "log.csv", tmp_path / "out"
    log.write_text("monday")
    for source in (log, tmp_path, tmp_path / "*.csv"):
        make(output, source)
    before = output.read_bytes()
    log.write_text("tuesday")
    for sources in ([log], [tmp_path], ["FetchPush/expert-0.5"], []):
        with pytest.raises(FileExistsError, match=r"out exists, and was made from other data.*--force"):
            make(output, *sources)
    assert output.read_bytes() == before
    make(output, log, force=True)
    make(output, shutil.copy2(log, tmp_path / "copy.csv"))
    assert b"copy.csv" in output.read_bytes()


def test_a_table_may_grow(tmp_path):
    make(tmp_path / "out", rows=["a"])
    make(tmp_path / "out", rows=["a", "b"])
    with pytest.raises(FileExistsError, match="other data"):
        make(tmp_path / "out", rows=["b", "c"])


def test_of_two_commands_at_once_the_later_one_is_refused(tmp_path):
    with pytest.raises(FileExistsError, match="other data"):
        make(tmp_path / "out", "slow", meanwhile=lambda: make(tmp_path / "out", "quick"))
    assert "quick" in (tmp_path / "out").read_text()


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o444, 0o775])
def test_a_replaced_file_keeps_its_permissions(tmp_path, mode):
    path = tmp_path / "a"
    path.write_text("old")
    path.chmod(mode)
    os.utime(path, (0, 0))
    with atomic_write(path) as file:
        assert os.fstat(file.fileno()).st_mode & 0o077 == 0
        file.write(b"new")
    assert (path.stat().st_mode & 0o777, path.read_text(), path.stat().st_mtime > 0) == (mode, "new", True)
