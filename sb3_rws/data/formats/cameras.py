"""LeRobot's pictures: those inside its tables, and the frames of its videos."""

import hashlib
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from sb3_rws.acting.frames import depth_picture, factor_for, shrunk
from sb3_rws.data.errors import DatasetError, naming, optional_module
from sb3_rws.data.mapped import PART_BYTES, release, slices_of
from sb3_rws.data.pictures import decoded, roomy_array
from sb3_rws.files import atomic_write, cache_folder

#: The video that holds a camera's view of an episode, and the second at which the episode starts in it.
Locate = Callable[[str, int], tuple[Path, float]]
#: Yields each row's number with its picture.
Decode = Callable[[], Iterator[tuple[int, np.ndarray]]]


def _parquet() -> Any:
    return optional_module("pyarrow.parquet", "tables", "Parquet")


def _inside(folder: Path, name: str) -> Path:
    if Path(name).is_absolute() or ".." in Path(name).parts:
        raise DatasetError(f"'{name}' lies outside the dataset's folder, and is not followed")
    if not (folder / name).is_file():
        raise DatasetError(f"{name} is missing. To read the dataset without its pictures, pass pictures=False (--no-pictures)")
    return folder / name


def _filled(path: str, **values: Any) -> str:
    """Unlike ``str.format``, it looks up no attribute that a file names."""
    for name, value in values.items():
        for style in ("", *(f"0{width}d" for width in range(1, 10) if isinstance(value, int))):
            path = path.replace(f"{{{name}{':' * bool(style)}{style}}}", format(value, style))
    return path


def video_locator(folder: Path, info: Mapping[str, Any]) -> Locate:
    """Version 2 has a file per episode. Version 3 packs many into one, and lists where each starts."""

    @cache
    def places(camera: str) -> dict[int, tuple[int, int, float]]:
        columns = ["episode_index", *(f"videos/{camera}/{name}" for name in ("chunk_index", "file_index", "from_timestamp"))]
        tables = (_parquet().read_table(path, columns=columns) for path in folder.glob("meta/episodes/**/*.parquet"))
        return {row[0]: row[1:] for table in tables for row in zip(*table.to_pydict().values(), strict=True)}

    def locate(camera: str, episode: int) -> tuple[Path, float]:
        if str(info["codebase_version"]).startswith("v2"):
            numbers, start = {"episode_chunk": episode // info["chunks_size"], "episode_index": episode}, 0.0
        elif episode in places(camera):
            chunk, file, start = places(camera)[episode]
            numbers = {"chunk_index": chunk, "file_index": file}
        else:
            raise DatasetError(f"meta/episodes does not say where the video of episode {episode} is")
        return _inside(folder, _filled(info["video_path"], video_key=camera, **numbers)), start

    return locate


def stored_pictures(table: Path, camera: str, folder: Path, max_side: int | None = None) -> np.ndarray:
    """A picture for each row of the table, from a column of image files."""
    source = _parquet().ParquetFile(table)

    def pictures() -> Iterator[tuple[int, np.ndarray]]:
        cells = (cell for batch in source.iter_batches(256, columns=[camera]) for cell in batch[0].to_pylist())
        return enumerate(decoded(cell.get("bytes") or _inside(folder, cell["path"])) for cell in cells)

    return _decoded_once(pictures, source.metadata.num_rows, max_side, [table], camera)


def video_frames(
    table: Path,
    camera: str,
    locate: Locate,
    fps: float,
    wanted_episodes: Collection[int] | None = None,
    max_side: int | None = None,
) -> np.ndarray:
    """Return for each row of the table, or of its wanted episodes, the frame that is shown at its time."""
    episodes, times = map(np.asarray, _parquet().read_table(table, columns=["episode_index", "timestamp"]).columns)
    if wanted_episodes is not None:
        episodes, times = (column[np.isin(episodes, list(wanted_episodes))] for column in (episodes, times))
    places = {episode: locate(camera, episode) for episode in np.unique(episodes).tolist()}

    def pictures() -> Iterator[tuple[int, np.ndarray]]:
        for episode, (path, start) in places.items():
            rows = np.flatnonzero(episodes == episode)
            with naming(path.name):
                yield from _frames_at(path, start, dict(zip(rows.tolist(), times[rows], strict=True)), fps, episode)

    files = [table, *dict.fromkeys(path for path, _ in places.values())]
    return _decoded_once(pictures, len(episodes), max_side, files, (camera, fps, places))


def _frames_at(path: Path, start: float, times: Mapping[int, float], fps: float, episode: int) -> Iterator[tuple[int, Any]]:
    """Yield each row with the frame at its time, which counts from ``start``."""
    wanted = sorted(((float(start + time), row) for row, time in times.items()), reverse=True)
    with path.open("rb") as file, optional_module("av", "video", "A video").open(file, format="mp4") as video:
        stream = video.streams.video[0]
        video.seek(int(max(start - 1 / fps, 0) / stream.time_base), stream=stream)
        for frame in video.decode(stream):
            while wanted and abs(frame.time - wanted[-1][0]) < 0.5 / fps:
                is_depth = re.match(r"gray1\d", frame.format.name)
                values = frame.to_ndarray(format="gray16le" if is_depth else "rgb24")
                yield wanted.pop()[1], depth_picture(values) if is_depth else values
            if not wanted or frame.time > wanted[-1][0]:
                break
    if wanted:
        raise DatasetError(f"it has no frame at {wanted[-1][0]:.3f} s, which episode {episode} needs")


def _decoded_once(decode: Decode, n_rows: int, max_side: int | None, files: Sequence[Path], choice: Any) -> np.ndarray:
    """Shrunk pictures stay in the cache folder until one of ``files`` changes. At their full size they could fill it."""
    if max_side is None:
        return _gathered(decode, n_rows, None)
    states = [(file.resolve(), file.stat().st_size, file.stat().st_mtime_ns) for file in files]
    path = cache_folder() / "frames" / f"{hashlib.sha256(repr((states, choice, max_side)).encode()).hexdigest()[:32]}.npy"
    with suppress(OSError, ValueError, EOFError):  # absent or cut short, it is decoded again
        return np.load(path, mmap_mode="r")
    pictures = _gathered(decode, n_rows, max_side)
    with suppress(OSError), atomic_write(path) as file:  # a cache that is full or read-only is no reason to stop
        np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(pictures))
        file.writelines(pictures[rows].data for rows in slices_of(pictures))
    return pictures


def _gathered(decode: Decode, n_rows: int, max_side: int | None) -> np.ndarray:
    pictures, first_shape = np.empty(0, np.uint8), None
    for count, (row, frame) in enumerate(tqdm(decode(), "Decoding", n_rows, unit="frame", delay=5)):
        if frame.shape != (first_shape := first_shape or frame.shape):
            raise DatasetError(f"the picture of row {row} has shape {frame.shape}, but the camera's first has {first_shape}")
        picture = shrunk(frame, factor_for(frame.shape, max_side))
        pictures = pictures if count else roomy_array((n_rows, *picture.shape))
        pictures[row] = picture
        if count % (1 + PART_BYTES // picture.size) == 0:
            release(pictures)
    return pictures
