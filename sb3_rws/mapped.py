"""Keeps arrays that are mapped from files out of the process's memory, however much of them is read or written."""

import mmap
from collections.abc import Iterator
from typing import Any

import numpy as np

PART_BYTES = 2**25


def map_of(array: np.ndarray) -> mmap.mmap | None:
    """Return the mapped file that an array lies in. A copy-on-write map does not count: its changes are in memory alone."""
    owner: Any = array
    while isinstance(owner.base, np.ndarray):
        owner = owner.base
    return owner.base if isinstance(owner.base, mmap.mmap) and getattr(owner, "mode", "c") != "c" else None


def release(array: np.ndarray) -> None:
    """Give the pages of an array's file back to the system, which keeps them cached while it has room."""
    if (pages := map_of(array)) is not None and hasattr(mmap, "MADV_DONTNEED"):
        pages.madvise(mmap.MADV_DONTNEED)


def slices_of(array: np.ndarray, *others: np.ndarray) -> Iterator[slice]:
    """Yield an array's rows in parts. After each, the pictures among the arrays are released."""
    n_rows = max(PART_BYTES * len(array) // max(array.nbytes, 1), 1)
    for start in range(0, len(array), n_rows):
        yield slice(start, start + n_rows)
        for one in (array, *others):
            if one.dtype == np.uint8:
                release(one)


def rows_of(array: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return ``array[rows]`` for scattered rows, each of which may bring in megabytes of its neighbours."""
    parts = []
    for start in range(0, len(rows), 64):
        parts.append(array.take(rows[start : start + 64], axis=0))
        release(array)
    return np.concatenate(parts)
