"""LeRobot's dataset folders, versions 2 and 3: Parquet tables under ``data``, described by ``meta/info.json``."""

import json
from pathlib import Path
from typing import Any

from sb3_rws.data.errors import DatasetError, listed, warn
from sb3_rws.data.names import natural_order
from sb3_rws.data.store import EpisodeStore

INFO = "meta/info.json"


def tables_in(folder: Path) -> list[Path]:
    """The files that hold the frames, in order."""
    info = _info(folder)
    if not str(info.get("codebase_version")).startswith(("v2", "v3")):
        raise DatasetError(f"it is a LeRobot dataset of version {info.get('codebase_version')}; v2 and v3 can be read")
    if videos := [name for name, feature in info.get("features", {}).items() if feature.get("dtype") == "video"]:
        warn(f"Left out {listed(videos)}: videos are unsupported.")
    if not (tables := sorted(folder.glob("data/**/*.parquet"), key=natural_order)):
        raise DatasetError("it is a LeRobot dataset with no Parquet files under data/")
    return tables


def described(dataset: EpisodeStore, folder: Path) -> EpisodeStore:
    """``dataset`` with the folder's frame rate and robot, and a warning if some of it is absent."""
    info = _info(folder)
    if info.get("total_episodes", dataset.n_episodes) != dataset.n_episodes:
        warn(f"{INFO} lists {info['total_episodes']} episodes, but the files under data/ gave {dataset.n_episodes}.")
    return dataset.described(metadata={key: info[key] for key in ("robot_type", "fps") if info.get(key)})


def _info(folder: Path) -> dict[str, Any]:
    return json.loads((folder / INFO).read_bytes())
