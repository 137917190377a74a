"""Installs into new venvs. They borrow the dependencies from this one, which saves gigabytes and needs no network."""

import shutil
import subprocess
import sysconfig
import venv
from pathlib import Path

import pytest

from processes import python

ROOT = Path(__file__).parents[1]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index", "--no-cache-dir", "--ignore-installed", "--quiet"]


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    """What to give pip, for each way to install."""
    clone = tmp_path_factory.mktemp("build") / "sb3-rws"
    shutil.copytree(ROOT, clone, ignore=shutil.ignore_patterns(".*", "*.egg-info", "build", "dist", "logs", "__pycache__"))
    git = ["git", "-C", clone, "-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=false"]
    for command in (["init"], ["add", "."], ["commit", "-m", "All"]):
        subprocess.run([*git, *command], check=True, capture_output=True)
    python("-m", "build", "--no-isolation", cwd=clone)  # builds the wheel from the sdist
    built = {"wheel": next(clone.glob("dist/*.whl")), "sdist": next(clone.glob("dist/*.tar.gz"))}
    return {kind: [path] for kind, path in built.items()} | {"git": [f"git+{clone.as_uri()}"], "editable": ["-e", clone]}


@pytest.mark.parametrize("kind", ["wheel", "sdist", "git", "editable"])
def test_install_train_and_uninstall(sources, tmp_path, kind):
    venv.create(tmp_path / "venv")
    (site,) = tmp_path.glob("venv/lib/python*/site-packages")
    (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))  # Python reads no .pth files in there
    there = {"executable": tmp_path / "venv/bin/python", "cwd": tmp_path, "env": {"PYTHONPATH": ""}}

    python("-m", "pip", "install", *OFFLINE, *sources[kind], **there)
    small_size = ["-n", 2, "-params", "dataset:'HandBlockZ/expert-0.5-size-200'"]
    output = python("-m", "rl_zoo3.train", "--algo", "td3bc_rws", "--env", "HandBlockZ", *small_size, **there)
    assert f"{ROOT}/hyperparams" not in output
    assert (tmp_path / "logs/td3bc_rws/HandBlockZ_1/HandBlockZ.zip").exists()

    python("-m", "pip", "uninstall", "--yes", "sb3-rws", **there)
    assert [path.name for path in site.rglob("*") if path.is_file()] == ["borrowed.pth"]
