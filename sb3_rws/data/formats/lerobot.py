"""LeRobot's dataset folders, versions 2 and 3: Parquet tables under ``data``, described by ``meta/info.json``."""

import json
from dataclasses import replace
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from sb3_rws.data.errors import DatasetError, listed, warn
from sb3_rws.data.formats import frames
from sb3_rws.data.formats.cameras import stored_pictures, video_frames, video_locator
from sb3_rws.data.names import EXTRA_PREFIX, natural_order
from sb3_rws.data.options import ReadOptions
from sb3_rws.data.rows import Rows
from sb3_rws.data.store import EpisodeStore

INFO = "meta/info.json"


def tables_in(folder: Path) -> list[Path]:
    """The files that hold the frames, in order."""
    info = _info(folder)
    if not str(info.get("codebase_version")).startswith(("v2", "v3")):
        raise DatasetError(f"it is a LeRobot dataset of version {info.get('codebase_version')}; v2 and v3 can be read")
    if not (tables := sorted(folder.glob("data/**/*.parquet"), key=natural_order)):
        raise DatasetError("it is a LeRobot dataset with no Parquet files under data/")
    return tables


def read_table(folder: Path, table: Path, options: ReadOptions) -> Rows:
    """Each camera is an extra observation, unless ``columns`` makes it the observation or the achieved goal."""
    info = _info(folder)
    cameras = _cameras(info)
    roles = {field: names[0] for field, names in options.named.items() if len(names) == 1 and names[0] in cameras}
    vectors = {field: names for field, names in options.named.items() if field not in roles}
    with table.open("rb") as file:
        rows = frames.read_parquet(file, replace(options, columns=vectors or None), known_pictures=cameras)
    if "observation" in roles:
        rows.fields["state"] = rows.fields["observation"]
    extras = {
        camera.removeprefix("observation."): camera for camera in cameras if options.pictures and camera not in roles.values()
    }
    if not find_spec("av") and (videos := [camera for camera in extras.values() if cameras[camera] == "video"]):
        warn(f'Left out {listed(videos)}. To read videos, pip install "sb3-rws[video]"')
        extras = {field: camera for field, camera in extras.items() if camera not in videos}

    @cache
    def pictures(camera: str) -> np.ndarray:
        if cameras[camera] == "image":
            return stored_pictures(table, camera, folder)
        return video_frames(table, camera, video_locator(folder, info), info["fps"])

    for field, camera in (extras | roles).items():
        rows.fields[field.removeprefix(EXTRA_PREFIX)] = pictures(camera)
        rows.names.pop(field, None)
    return rows


def _cameras(info: dict[str, Any]) -> dict[str, str]:
    features = info.get("features", {})
    return {name: feature["dtype"] for name, feature in features.items() if feature.get("dtype") in ("image", "video")}


def described(dataset: EpisodeStore, folder: Path) -> EpisodeStore:
    """``dataset`` with the folder's frame rate and robot, and a warning if some of it is absent."""
    info = _info(folder)
    if info.get("total_episodes", dataset.n_episodes) != dataset.n_episodes:
        warn(f"{INFO} lists {info['total_episodes']} episodes, but the files under data/ gave {dataset.n_episodes}.")
    return dataset.described(metadata={key: info[key] for key in ("robot_type", "fps") if info.get(key)})


def _info(folder: Path) -> dict[str, Any]:
    return json.loads((folder / INFO).read_bytes())
