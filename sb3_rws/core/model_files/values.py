"""Turns a model's values into JSON and back. What JSON lacks is an object with a single key that starts with ``$``."""

import contextlib
import math
import os
from collections.abc import Callable, Mapping
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.utils import ConstantSchedule, FloatSchedule, LinearSchedule

from sb3_rws.core.model_files.classes import BASES, NotSaved, class_named, name_of

MAX_NESTING = 32
ZOO_SCHEDULE = "rl_zoo3.utils:SimpleLinearSchedule"


def encoded(value: Any, arrays: list[np.ndarray]) -> Any:
    """Return ``value`` as JSON. Its arrays are added to ``arrays``, and referred to by their place there."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)}
    if isinstance(value, bool | int | float | str | None):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, list):
        return [encoded(item, arrays) for item in value]
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufU":
        arrays.append(value)
        return {"$array": len(arrays) - 1}
    if isinstance(value, Mapping) and not isinstance(value, spaces.Space) and all(map(_is_plain_key, value)):
        return {key: encoded(item, arrays) for key, item in value.items()}
    if type(value) is FloatSchedule:
        return encoded(value.value_schedule, arrays)
    tag, parts = _parts_of(value)
    return {tag: encoded(parts, arrays)}


def _is_plain_key(key: Any) -> bool:
    return isinstance(key, str) and not key.startswith(("$", ":"))  # SB3 would unpickle ":serialized:"


def _parts_of(value: Any) -> tuple[str, list[Any]]:
    """Return the key of ``BUILDERS`` that makes ``value``, and its arguments."""
    match value:
        case tuple():
            return "$tuple", list(value)
        case range() | slice():
            return f"${type(value).__name__}", [value.start, value.stop, value.step]
        case th.Tensor() if value.dtype != th.bfloat16:
            return "$tensor", [value.numpy(force=True)]
        case spaces.Dict():
            return "$Dict", [list(item) for item in value.spaces.items()]
        case spaces.Box():
            return "$Box", [value.low, value.high]
        case spaces.Discrete():
            return "$Discrete", [value.n, value.start, str(value.dtype)]
        case spaces.MultiDiscrete():
            return "$MultiDiscrete", [value.nvec, value.start]
        case spaces.MultiBinary():
            return "$MultiBinary", [value.n]
        case Mapping():
            return "$dict", [list(item) for item in value.items()]
        case type() if issubclass(value, BASES):
            return "$class", [name_of(value)]
        case partial() if _is_activation(value.func):
            return "$activation", [value.func, list(value.args), value.keywords]
        case NotSaved():
            return "$not_saved", [value.description]
    if type(value) is LinearSchedule:
        return "$linear_schedule", [value.start, value.end, value.end_fraction]
    if type(value) is ConstantSchedule:
        return "$linear_schedule", [value.val, value.val, 1]
    if name_of(type(value)) == ZOO_SCHEDULE:
        return "$linear_schedule", [vars(value)["initial_value"], 0, 1]
    return "$not_saved", ["a function" if callable(value) else f"a {type(value).__name__}"]


def _is_activation(kind: Any) -> bool:
    """A file may give arguments only to these, as another module's could do anything."""
    return isinstance(kind, type) and kind.__module__ == th.nn.ReLU.__module__ and kind is not th.nn.MultiheadAttention


def _activation(kind: Any, arguments: list[Any], keywords: dict[str, Any]) -> Any:
    if not _is_activation(kind):
        raise ValueError(f"{kind} is none of torch's activations")
    return partial(kind, *arguments, **keywords)


BUILDERS: dict[str, Callable[..., Any]] = {
    "$tuple": lambda *items: items,
    "$range": range,
    "$slice": slice,
    "$dict": lambda *items: dict(items),
    "$tensor": th.tensor,
    "$Dict": lambda *items: spaces.Dict(list(items)),
    "$Box": lambda low, high: spaces.Box(low, high, dtype=low.dtype),
    "$Discrete": lambda n, start, dtype: spaces.Discrete(n, start=start, **{} if dtype == "int64" else {"dtype": dtype}),
    "$MultiDiscrete": lambda sizes, start: spaces.MultiDiscrete(sizes, sizes.dtype, start=start),
    "$MultiBinary": spaces.MultiBinary,
    "$class": class_named,
    "$activation": _activation,
    "$linear_schedule": LinearSchedule,
    "$not_saved": lambda description: NotSaved(str(description)),
}


def decoded(stored: Any, array: Callable[[int], np.ndarray], may_import: bool = False, level: int = 0) -> Any:
    """
    Return the value that :func:`encoded` was given.

    :param array: Returns an array by its number.
    :param may_import: Import the module of each class that is named. That runs the module's code.
    """
    if level > MAX_NESTING:
        raise ValueError(f"its values are nested more deeply than the limit of {MAX_NESTING} levels")
    inner = partial(decoded, array=array, may_import=may_import, level=level + 1)
    if isinstance(stored, list):
        return list(map(inner, stored))
    if not isinstance(stored, dict):
        return stored
    if all(map(_is_plain_key, stored)):
        return {key: inner(item) for key, item in stored.items()}
    tag, parts = next(iter(stored.items()))
    if tag in ("$array", "$float"):
        return array(int(parts)) if tag == "$array" else float(parts)
    if tag not in BUILDERS or len(stored) > 1:
        raise ValueError(f"it holds an entry {list(stored)!r:.80}, which this version of the format does not have")
    if tag == "$class" and may_import:
        with contextlib.suppress(ImportError):
            import_module(parts[0].partition(":")[0])
    return BUILDERS[tag](*inner(parts))


def not_saved_in(value: Any) -> NotSaved | None:
    """Return the first part of ``value`` that a file could not give."""
    items = value.values() if isinstance(value, dict) else value if isinstance(value, list | tuple) else ()
    return value if isinstance(value, NotSaved) else next(filter(None, map(not_saved_in, items)), None)
