"""The stages that deal with an observation or a goal far outside the data. They are no safety system."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .actions import ActionDecoder, LeadLimit, PositionTargets
from .inputs import Arrays, ObservationError
from .pipeline import Stage, Step

RESPONSES = "warn", "raise", "hold", "ignore"
#: A value is far if it lies so many times its column's range outside that range.
FAR = 2.0


class OutOfRangeWarning(UserWarning):
    """An observation or a goal lies far outside the data, as it does in wrong units."""


@dataclass
class RangeGuard(Stage):
    """
    Finds the values that lie far outside the data. It warns when a column is far for the first time.

    :param lows: By key, each column's least value in the data.
    :param highs: The greatest. A column that is the same in both is not judged, since no network can have learned from it.
    :param response: One of :data:`RESPONSES`.
    """

    lows: Arrays
    highs: Arrays
    response: str

    def __post_init__(self) -> None:
        self._limits, self._warned = {}, set[tuple[str, int]]()
        for key, low in self.lows.items():
            middle, width = (self.highs[key] + low) / 2, self.highs[key] - low
            reach = np.where(width > 0, (0.5 + FAR) * np.maximum(width, 0.02 * np.abs(middle)), np.inf)
            self._limits[key] = middle.astype(np.float32), reach.astype(np.float32)

    def __call__(self, step: Step) -> None:
        if self.response == "ignore":
            return
        rows = step.observation
        is_far = {key: abs(rows[key].reshape(len(rows[key]), -1) - mid) > reach for key, (mid, reach) in self._limits.items()}
        if not any(mask.any() for mask in is_far.values()):
            return
        step.is_far = is_far
        for key in sorted(is_far, key="observation".__ne__):
            for column in np.flatnonzero(is_far[key].any(axis=0)).tolist():
                own = is_far[key] & (np.arange(is_far[key].shape[1]) == column)
                span = f"{self.lows[key][column]:.4g} to {self.highs[key][column]:.4g}"
                message = (
                    f"{step.inputs.first_fault(rows, {key: own})[0]}, far outside the data's {span}. Are the units right?"
                )
                if self.response == "raise":
                    raise ObservationError(message, step.inputs.first_fault(rows, is_far)[1])
                if (key, column) not in self._warned:
                    warnings.warn(message + " Holding still." * (self.response == "hold"), OutOfRangeWarning, stacklevel=2)
                    self._warned |= {
                        (one, place) for one, mask in is_far.items() for place in np.flatnonzero(mask.any(axis=0)).tolist()
                    }


def redness(pictures: np.ndarray) -> np.ndarray:
    """Return by how much each RGB picture's red exceeds its blue, on average."""
    means = pictures[:, :: 1 + pictures.shape[1] // 64, :: 1 + pictures.shape[2] // 64].mean(axis=(1, 2))
    return means[:, 0] - means[:, 2]


@dataclass
class ColourGuard(Stage):
    """
    Refuses a picture whose colours are unlike any in the data, and would be usual with red and blue swapped.

    :param ranges: By key, the least and the greatest :func:`redness` in the data.
    """

    ranges: Arrays
    is_on: bool = True

    def __call__(self, step: Step) -> None:
        for key, (low, high) in self.ranges.items() if self.is_on else ():
            values, slack = redness(step.observation[key]), 0.5 + (high - low) / 4
            as_is, swapped = (np.maximum(low - one, one - high) for one in (values, -values))
            if (is_swapped := (as_is > 2 * slack) & (swapped < slack)).any():
                raise ObservationError(
                    f"'{key}' seems to have red and blue swapped, as OpenCV's BGR pictures do beside a log's RGB. "
                    "Pass picture[..., ::-1], or if its colours are right, set out_of_range='ignore'.",
                    np.flatnonzero(is_swapped).tolist(),
                )


@dataclass
class Hold(Stage):
    """
    Holds still in the rows that :class:`RangeGuard` has marked.

    A position target becomes its column's reading, or the last command if that reading is the far one. Any other
    action becomes 0, or the last command if its bounds do not lie on both sides of 0.
    """

    low: np.ndarray
    high: np.ndarray
    targets: PositionTargets | None
    needs_memory = True

    def __call__(self, step: Step) -> None:
        memory = step.memory
        if step.is_far is not None:
            still = np.where((self.low < 0) & (self.high > 0), 0, memory.commands)
            if self.targets is not None:
                own, columns, key = self.targets.actions, self.targets.columns, self.targets.key
                is_sound = ~step.is_far[key][:, columns]
                still[:, own] = np.where(is_sound, step.observation[key][:, columns], memory.commands[:, own])
            message, rows = step.inputs.first_fault(step.observation, step.is_far)
            if np.isnan(still[rows]).any():
                raise ObservationError(f"{message}, far outside the data, and there is no earlier command to hold", rows)
            step.actions[rows], memory.played[rows], memory.history[rows] = still[rows], memory.chunks.shape[1], np.nan
        memory.commands[:] = step.actions


def with_guards(stages: Sequence[Stage], out_of_range: str | None, max_lead: Any) -> list[Stage]:
    """Return the stages with another response to far inputs, or another limit on leads. None leaves either as it is."""
    found: dict[type, Any] = {type(stage): stage for stage in stages}
    if out_of_range is not None:
        if out_of_range not in RESPONSES:
            raise ValueError(f"out_of_range must be one of {RESPONSES}, not {out_of_range!r}")
        if RangeGuard not in found and out_of_range in ("raise", "hold"):
            raise ValueError(f"out_of_range='{out_of_range}' needs the data's ranges, which this model does not hold")
        if ActionDecoder not in found and out_of_range == "hold":
            raise ValueError("out_of_range='hold' needs continuous actions, since no discrete one is known to hold still")
        found |= {RangeGuard: replace(found[RangeGuard], response=out_of_range)} if RangeGuard in found else {}
        found |= {ColourGuard: replace(found[ColourGuard], is_on=out_of_range != "ignore")} if ColourGuard in found else {}
        found.pop(Hold, None)
    if max_lead is not None:
        if LeadLimit not in found:
            raise ValueError("max_lead needs actions that are position targets, and this model has none")
        if np.size(max_lead) not in (1, n_actions := found[ActionDecoder].low.size) or not (np.array(max_lead) > 0).all():
            raise ValueError(f"max_lead needs one number above 0, or one for each of the {n_actions} actions, not {max_lead}")
        limits = np.broadcast_to(np.array(max_lead, float), n_actions)[found[LeadLimit].targets.actions]
        found[LeadLimit] = replace(found[LeadLimit], limits=limits)
    if out_of_range == "hold":
        found[Hold] = Hold(found[ActionDecoder].low, found[ActionDecoder].high, getattr(found.get(LeadLimit), "targets", None))
    return list(found.values())
