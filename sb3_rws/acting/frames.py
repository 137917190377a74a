"""Brings a camera's frames into the form that the networks learned from. Reading a log uses the same functions."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

#: A depth picture has so many channels.
DEPTH_BYTES = 2


def as_pictures(given: Any, shape: Sequence[int]) -> np.ndarray:
    """
    Return frames as pictures of this height, width and channels, or else as they are, for the caller to refuse.

    Channels go last, 16-bit depths become two bytes, and frames that are a whole number of times as large are shrunk.
    """
    values, channels = np.array(given), shape[2]
    if values.dtype == np.uint16 and channels == DEPTH_BYTES:
        values = depth_picture(values[..., 0] if values.shape[-1] == 1 else values)
    elif values.dtype != np.uint8 and values.size:
        low, high = float(values.min()), float(values.max())
        if low < 0 or high > 255 or (values.dtype.kind == "f" and 0 < high <= 1):
            raise ValueError(f"it runs from {low:.3g} to {high:.3g}, but pictures are uint8, from 0 to 255")
        values = values.astype(np.float32)
    layouts = [values, np.moveaxis(values, -3, -1)] if values.ndim >= 3 else []
    for pictures in [*layouts, values[..., None]]:
        if factor := factor_between(pictures.shape[-3:], shape):
            return shrunk(pictures, factor)
    return values


def factor_between(large: Sequence[int], small: Sequence[int]) -> int:
    """Return the factor by which :func:`shrunk` makes pictures of the second shape from those of the first, or 0."""
    if len(large) != 3 or large[2] != small[2]:
        return 0
    factor = min(large[0] // small[0], large[1] // small[1])
    return factor if factor and (large[0] // factor, large[1] // factor) == tuple(small[:2]) else 0


def factor_for(shape: Sequence[int], max_side: int | None) -> int:
    """Return the least factor that brings a picture's height and width down to ``max_side``."""
    return 1 if max_side is None else min(math.ceil(max(shape[:2]) / max_side), *shape[:2])


def shrunk(pictures: np.ndarray, factor: int) -> np.ndarray:
    """Return the mean of each square of ``factor`` pixels. Depths take its middle pixel, as a mean of bytes is no depth."""
    if factor == 1:
        return pictures
    *batch, height, width, channels = pictures.shape
    height, width = height // factor, width // factor
    whole = pictures[..., : height * factor, : width * factor, :]
    if channels == DEPTH_BYTES:
        return whole[..., factor // 2 :: factor, factor // 2 :: factor, :]
    rows = whole.reshape(*batch, height, factor, -1).sum(axis=-2, dtype=np.float32).reshape(*batch, height, width, factor, -1)
    sums: Any = sum(rows[..., column, :] for column in range(factor))  # several times as fast as a sum over that axis
    return (sums / factor**2).round().astype(pictures.dtype)


def depth_picture(depths: np.ndarray) -> np.ndarray:
    """Return 16-bit depths as a picture of two channels, the high byte and the low byte, which loses nothing."""
    return np.stack(np.divmod(depths.astype(np.uint16), 256), axis=-1).astype(np.uint8)
