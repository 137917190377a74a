"""
Decodes only the pictures of the episodes that are wanted.

Episodes are numbered once the log is cut, so until then a tiny picture that holds its row's number stands for each frame.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sb3_rws.data.array_names import METADATA, Selection
from sb3_rws.data.formats.arrays import Stored
from sb3_rws.data.options import ReadOptions
from sb3_rws.data.pictures import is_picture, joined, reordered
from sb3_rws.data.store import EpisodeStore

#: The rows of camera k are numbered from k times this.
STRIDE = 2**40
#: A placeholder's pixel is the bytes of an int64.
SHAPE = 1, 1, 8


def postponed(arrays: Mapping[str, Any], selection: Selection, options: ReadOptions) -> dict[str, Stored]:
    """Return the cameras of a flat file that are not needed to tell where its episodes end."""
    states, actions = (arrays[selection.fields[field][0]] for field in ("observation", "action"))
    if options.is_part or not options.chooses or not isinstance(states, Stored) or np.ndim(actions) > 2:
        return {}
    are_ends_listed = METADATA in arrays or [*selection.markers.values()] == ["length"]
    may_wait = is_picture(states) and are_ends_listed and not (selection.following or options.cut or options.trim_idle)
    names = sorted(selection.names) if states.ndim <= 2 or may_wait else []
    return {name: arrays[name] for name in names if isinstance(arrays[name], Stored) and is_picture(arrays[name])}


def placeholders(cameras: Mapping[str, Stored]) -> dict[str, np.ndarray]:
    """Return what stands for each camera."""
    numbers = {name: index * STRIDE + np.arange(len(one)) for index, (name, one) in enumerate(cameras.items())}
    return {name: own.view(np.uint8).reshape(-1, *SHAPE) for name, own in numbers.items()}


def with_pictures(dataset: EpisodeStore, cameras: Mapping[str, Stored]) -> EpisodeStore:
    """Return the dataset with the frames that its placeholders stand for."""

    def pictures(placeholders: np.ndarray) -> np.ndarray:
        numbers, order = np.unique(placeholders.ravel().view(np.int64), return_inverse=True)
        rows = (numbers[numbers // STRIDE == index] % STRIDE for index in range(len(cameras)))
        parts = [camera.read(own) for camera, own in zip(cameras.values(), rows, strict=True) if len(own)]
        return reordered(joined(parts) if parts[1:] else parts[0], order)

    waiting = {id(array): array for array in dataset.arrays.values() if array.shape[1:] == SHAPE}
    read = {key: pictures(array) for key, array in waiting.items()}
    return dataset.with_arrays({field: read.get(id(array), array) for field, array in dataset.arrays.items()})
