"""Nested dicts and uneven lists, as pickles and users hold their episodes."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from sb3_rws.data.errors import check_limit

#: Of dicts, lists, groups and structs.
MAX_NESTING = 50


def flattened(arrays: Mapping[Any, Any], prefix: str = "") -> dict[str, Any]:
    """Nested dicts, and lists with a dict per step, as arrays named ``outer/inner``."""
    flat: dict[str, Any] = {}
    for key, values in arrays.items():
        check_limit(f"{prefix}{key}".count("/"), MAX_NESTING, "levels of nesting")
        if _holds_dicts(values):
            keys = dict.fromkeys(inner for step in _dicts_in(values) for inner in step)
            flat |= flattened({inner: _column(values, inner) for inner in keys}, f"{prefix}{key}/")
        elif values is not None:
            flat[f"{prefix}{key}"] = values
    return flat


def _is_list(values: Any) -> bool:
    return isinstance(values, list | tuple) or (isinstance(values, np.ndarray) and values.dtype == object and values.ndim > 0)


def _holds_dicts(values: Any) -> bool:
    return isinstance(values, Mapping) or (_is_list(values) and len(values) > 0 and _holds_dicts(values[0]))


def _dicts_in(values: Any) -> Iterator[Mapping[Any, Any]]:
    if isinstance(values, Mapping):
        yield values
    for inner in values if _is_list(values) else ():
        yield from _dicts_in(inner)


def _column(values: Any, key: Any) -> Any:
    if isinstance(values, Mapping):
        return values.get(key)
    return [_column(inner, key) for inner in values] if _is_list(values) else None


def length(values: Any) -> int | None:
    """Return the length of a list or an array, and None for anything else."""
    return len(values) if isinstance(values, list | tuple) or getattr(values, "ndim", 0) > 0 else None


def depth(values: Any) -> int:
    """The number of dimensions, also of uneven lists."""
    return 1 + depth(values[0]) if length(values) else 0
