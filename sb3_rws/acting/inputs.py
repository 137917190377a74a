"""Checks an observation, and gives each of its arrays a row per env."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

Arrays = dict[str, np.ndarray]


class ObservationError(ValueError):
    """An observation cannot be acted on. In a batch, ``rows`` are those at fault, and the others are sound."""

    def __init__(self, message: str, rows: Sequence[int] = ()) -> None:
        super().__init__(message)
        self.rows = list(rows)


@dataclass
class Inputs:
    """
    Takes the env's dict, or else readings by the names of their columns.

    :param shapes: Of each key of one observation. A picture's is its height, width and channels.
    :param pictures: The keys that are pictures.
    :param names: By key, the name of each column.
    :param goals: Goals that may be given by name.
    """

    shapes: dict[str, tuple[int, ...]]
    pictures: Sequence[str] = ()
    names: Mapping[str, Sequence[str]] = field(default_factory=dict)
    goals: Mapping[str, Any] = field(default_factory=dict)

    def __call__(self, observation: Any) -> tuple[Arrays, bool]:
        """Return the arrays, and whether the observation was a batch."""
        if not isinstance(observation, Mapping):
            raise ObservationError(f"{self._wanted()}, but it is a {type(observation).__name__}")
        if observation.keys() != self.shapes.keys():
            observation = self._by_key(observation)
        arrays, is_batch = {}, False
        for key, shape in self.shapes.items():
            values = self.array(key, observation[key])
            arrays[key], is_batch = values.reshape(-1, *shape), is_batch or values.ndim > len(shape)
        if is_batch and isinstance(observation["desired_goal"], str):
            arrays["desired_goal"] = arrays["desired_goal"].repeat(len(arrays["observation"]), axis=0)
        if is_batch and len(set(map(len, arrays.values()))) > 1:
            counts = {key: len(rows) for key, rows in arrays.items()}
            raise ObservationError(f"The observation's keys hold different numbers of rows: {counts}")
        if not all(rows.dtype == np.uint8 or np.isfinite(rows).all() for rows in arrays.values()):
            message, rows = self.first_fault(arrays, {key: ~np.isfinite(rows) for key, rows in arrays.items()})
            raise ObservationError(f"{message}, which is no finite number", rows)
        return arrays, is_batch

    def array(self, key: str, given: Any) -> np.ndarray:
        """Return one value of a key, or a batch of them, as float32. Pictures get their channels last."""
        shape = self.shapes[key]
        if isinstance(given, str) and key == "desired_goal":
            if given not in self.goals:
                raise ObservationError(f"There is no goal named '{given}'. The model has {list(self.goals) or 'none'}")
            given = self.goals[given]
        elif isinstance(given, Mapping):
            given = self._named(key, given)
        try:
            values = channels_last(given, shape) if key in self.pictures else np.array(given, np.float32)
        except (TypeError, ValueError) as error:
            raise ObservationError(f"'{key}' cannot be read: {error}") from None
        if values.shape != shape and values.shape[1:] != shape:
            columns = f", with the columns {list(self.names[key])}" if key in self.names else ""
            raise ObservationError(f"'{key}' has shape {np.shape(given)}, but the env's has shape {shape}{columns}")
        return values

    def first_fault(self, arrays: Arrays, is_faulty: Arrays) -> tuple[str, list[int]]:
        """Return the first faulty value with its place in words, and all rows that have one."""
        masks = {key: is_faulty[key].reshape(len(arrays[key]), -1) for key in sorted(is_faulty, key="observation".__ne__)}
        rows = np.flatnonzero(np.any([mask.any(axis=1) for mask in masks.values()], axis=0)).tolist()
        key, mask = next((key, mask[rows[0]]) for key, mask in masks.items() if mask[rows[0]].any())
        column, place = int(mask.argmax()), f"In row(s) {rows} of the batch: " * (len(arrays[key]) > 1)
        name = f" ('{self.names[key][column]}')" if key in self.names else ""
        value = f"{arrays[key][rows[0]].flat[column]:g}".replace("nan", "NaN")
        return f"{place}column {column} of '{key}'{name} is {value}", rows

    def _wanted(self) -> str:
        return f"The observation must be a dict with the keys {list(self.shapes)}" + ", or readings by name" * bool(self.names)

    def _by_key(self, readings: Mapping[str, Any]) -> dict[str, Any]:
        """Readings that the model has no use for are ignored. A camera may go by the last part of its key."""
        found: dict[str, Any] = {}
        for key in sorted(self.shapes, key="observation".__ne__):
            aliases = [key, f"observation.{key}", key.replace("/", ".").rpartition(".")[2]]
            names, observed = self.names.get(key, ()), list(self.names.get("observation", ()))
            if given := [name for name in aliases if name in readings]:
                found[key] = readings[given[0]]
            elif key == "achieved_goal" and names and set(names) <= set(observed):
                found[key] = self.array("observation", found["observation"])[..., list(map(observed.index, names))]
            elif names and key != "desired_goal":
                found[key] = self._named(key, readings)
            else:
                raise ObservationError(f"'{key}' is missing. {self._wanted()}, but it has {list(readings)}")
        if (
            "observation" in readings
            and (unknown := readings.keys() - self.shapes.keys())
            and self.shapes.keys() <= readings.keys()
        ):
            raise ObservationError(f"{self._wanted()}, but it also has {sorted(unknown)}")
        return found

    def _named(self, key: str, readings: Mapping[str, Any]) -> np.ndarray:
        if key not in self.names:
            raise ObservationError(f"The columns of '{key}' have no names, so it must be an array")
        if missing := [name for name in self.names[key] if name not in readings]:
            raise ObservationError(f"The readings lack {missing}, which '{key}' needs. They have {list(readings)}")
        values = [readings[name] for name in self.names[key]]
        try:
            return np.array(values, np.float32).T
        except (TypeError, ValueError):
            odd = [name for name in self.names[key] if not isinstance(readings[name], int | float | np.number)]
            raise ObservationError(f"The readings {odd} must be numbers") from None


def channels_last(given: Any, shape: Sequence[int]) -> np.ndarray:
    """Return a copy of pictures of this height, width and channels. 16-bit depths become their high and low bytes."""
    values, (height, width, channels) = np.array(given), shape
    if values.dtype == np.uint16 and channels == 2:
        return depth_picture(values[..., 0] if values.shape[-1] == 1 else values)
    if values.dtype != np.uint8 and values.size:
        low, high = float(values.min()), float(values.max())
        if low < 0 or high > 255 or (values.dtype.kind == "f" and 0 < high <= 1):
            raise ValueError(f"it runs from {low:.3g} to {high:.3g}, but pictures are uint8, from 0 to 255")
        values = values.astype(np.float32)
    if values.shape[-3:] == (height, width, channels):
        return values
    if values.shape[-3:] == (channels, height, width):
        return np.moveaxis(values, -3, -1)
    return values[..., None] if channels == 1 else values


def depth_picture(depths: np.ndarray) -> np.ndarray:
    """Return 16-bit depths as a picture of two channels, the high byte and the low byte, which loses nothing."""
    return np.stack(np.divmod(depths.astype(np.uint16), 256), axis=-1).astype(np.uint8)
