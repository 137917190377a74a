"""LeRobot's dataset folders, versions 2 and 3: Parquet tables under ``data``, described by ``meta/info.json``."""

import json
import sys
from dataclasses import replace
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from sb3_rws.data.columns import Description, numbered
from sb3_rws.data.errors import DatasetError, diagnosed, listed, naming, optional_module, warn
from sb3_rws.data.formats import frames
from sb3_rws.data.formats.cameras import stored_pictures, video_frames, video_locator
from sb3_rws.data.names import EXTRA_PREFIX, natural_order
from sb3_rws.data.options import ReadOptions
from sb3_rws.data.pictures import reordered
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


def chosen_episodes(folder: Path, options: ReadOptions) -> dict[Path, set[int] | None]:
    """Return the tables to read, and which episodes of each: those that the metadata lists, within any split."""
    options.fetch([folder / "data"])
    parquet, tables = optional_module("pyarrow.parquet", "tables", "Parquet"), tables_in(folder)

    def numbers(path: Path) -> set[int]:
        with naming(path.relative_to(folder)), diagnosed():
            return set(np.unique(parquet.read_table(path, columns=["episode_index"])[0]).tolist())

    lines = (folder / "meta/episodes.jsonl").read_bytes().splitlines() if (folder / "meta/episodes.jsonl").is_file() else []
    known = {json.loads(line)["episode_index"] for line in lines if line.strip()}
    known = known.union(*map(numbers, folder.glob("meta/episodes/**/*.parquet")))
    split = options.split_among(_info(folder).get("splits") or {})
    if not known and split is None:
        return dict.fromkeys(tables)
    held = {table: numbers(table) for table in tables}
    if known and (unlisted := set().union(*held.values()) - known):
        warn(f"Left out the episodes {listed(sorted(unlisted))}, which meta/episodes does not list.")
    span = range(*map(int, split.split(":"))) if split else range(sys.maxsize)
    kept = {table: {one for one in own if one in (known or own) and one in span} for table, own in held.items()}
    if not any(kept.values()):
        raise DatasetError("none of the episodes that meta/ lists is under data/")
    return {table: None if own == held[table] else own for table, own in kept.items() if own}


def read_table(folder: Path, table: Path, options: ReadOptions, episodes: set[int] | None = None) -> Rows:
    """Each camera is an extra observation, unless ``columns`` makes it the observation or the achieved goal."""
    info = _info(folder)
    cameras = _cameras(info)
    roles = {field: names[0] for field, names in options.named.items() if len(names) == 1 and names[0] in cameras}
    vectors = {field: names for field, names in options.named.items() if field not in roles}
    with table.open("rb") as file:
        rows = frames.read_parquet(file, replace(options, columns=vectors or None), known_pictures=cameras)
    rows.description = _description(info, rows)
    kept = (
        slice(None) if episodes is None else np.flatnonzero(np.isin(rows.markers["episode"]["episode_index"], list(episodes)))
    )
    if not isinstance(kept, slice):
        rows.keep(kept)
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
        options.fetch(folder / kind / camera for kind in ("images", "videos"))
        options.fetch(folder / "videos" / f"chunk-{chunk:03}" / camera for chunk in range(info.get("total_chunks", 1)))
        if cameras[camera] == "image":
            stored = stored_pictures(table, camera, folder, options.picture_size)
            return stored if isinstance(kept, slice) else reordered(stored, kept)
        return video_frames(table, camera, video_locator(folder, info), info["fps"], episodes, options.picture_size)

    for field, camera in (extras | roles).items():
        rows.fields[field.removeprefix(EXTRA_PREFIX)] = pictures(camera)
        rows.names.pop(field, None)
    return rows


def _description(info: dict[str, Any], rows: Rows) -> Description:
    """A feature lists the names of its values, by themselves or under a key such as ``motors``."""
    names = dict(rows.description.names)
    for field, cells in rows.names.items():
        named = []
        for feature in dict.fromkeys(cells):
            own = info.get("features", {}).get(feature, {}).get("names")
            own = next(iter(own.values()), None) if isinstance(own, dict) else own
            width = cells.count(feature)
            named += list(map(str, own)) if isinstance(own, list) and len(own) == width else numbered([feature] * width)
        names[field] = named if len(set(named)) == len(named) else names[field]
    return Description(names, fps=info.get("fps"))


def _cameras(info: dict[str, Any]) -> dict[str, str]:
    features = info.get("features", {})
    return {name: feature["dtype"] for name, feature in features.items() if feature.get("dtype") in ("image", "video")}


def described(dataset: EpisodeStore, folder: Path, is_whole: bool = True) -> EpisodeStore:
    """``dataset`` with the folder's frame rate and robot, and a warning if some of it is absent."""
    info = _info(folder)
    if is_whole and info.get("total_episodes", 0) > dataset.n_episodes:
        warn(f"{INFO} lists {info['total_episodes']} episodes, but the files under data/ gave {dataset.n_episodes}.")
    return dataset.described(metadata={key: info[key] for key in ("robot_type", "fps") if info.get(key)})


def _info(folder: Path) -> dict[str, Any]:
    return json.loads((folder / INFO).read_bytes())
