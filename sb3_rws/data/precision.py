"""Rounds values to float32, and refuses coordinates so large that this would hide their motion."""

from collections.abc import Sequence

import numpy as np

from sb3_rws.data.errors import DatasetError

#: Below this, float32 resolves a millionth.
LARGE = 16
#: A column's mean step must be so many times float32's resolution.
MIN_STEP = 20
#: An origin applies to the columns whose values all lie within this share of it.
NEAR = 0.05


def as_float32(parts: Sequence[np.ndarray], field: str, origin: Sequence[float] = ()) -> np.ndarray:
    """Return the episodes of a field end to end, each column less the ``origin`` that it lies near."""
    with np.errstate(over="ignore", invalid="ignore"):  # reported as infinite, with its place
        rounded = np.concatenate(parts, dtype=np.float32)
        if not origin and all(part.dtype.itemsize < 4 or part.dtype == np.float32 for part in parts):
            return rounded
        hidden, firsts = dict[int, str](), np.cumsum([0, *map(len, parts[:-1])])
        for column in np.flatnonzero(np.abs(rounded[:: 1 + len(rounded) // 100]).min(axis=0) >= (0 if origin else LARGE)):
            values = np.concatenate([part[:, column] for part in parts], dtype=float)
            near = [one for one in origin if not (np.abs(values - one) > NEAR * abs(one)).any()]
            rounded[:, column] = values = values - min(near, key=lambda one: abs(one - values[0]), default=0)
            hidden |= {int(column): f"{values[0]:.5g}"} if _hides_motion(values, firsts) else {}
    if hidden:
        origins = ", ".join(f"{one:.10g}" for one in dict.fromkeys([*origin, *map(float, hidden.values())]))
        raise DatasetError(
            f"float32 would round away the motion in the columns {list(hidden)} of '{field}'. To keep their precision, pass "
            f"origin=[{origins}] (--origin {origins.replace(',', '')}), and subtract the same from a policy's inputs"
        )
    return rounded


def _hides_motion(values: np.ndarray, firsts: np.ndarray) -> bool:
    """A simulator's object at rest also changes by less than float32 resolves, but by far less, or only now and then."""
    steps, resolution = np.delete(np.abs(np.diff(values)), firsts[1:] - 1), np.spacing(np.float32(np.abs(values).max()))
    extent = (np.maximum.reduceat(values, firsts) - np.minimum.reduceat(values, firsts)).max()
    is_moving = extent > resolution / 20 and (steps > resolution / 1000).mean() > 0.05 and np.abs(values).min() >= LARGE
    return is_moving and steps[steps > 0].mean() < MIN_STEP * resolution and (values.astype(np.float32) != values).any()
