"""What release 0.1.0 let users ask of a batch. The package uses none of it, and a step that does is not compiled."""

from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple, TypeVar, cast
from weakref import WeakKeyDictionary

import numpy as np
import torch as th

from sb3_rws.sampling.goals import HINDSIGHT, RANDOM, GoalView

Value = TypeVar("Value")
_remembered: WeakKeyDictionary[Any, dict[Any, Any]] = WeakKeyDictionary()


class Part(NamedTuple):
    """One of the equal parts of a batch."""

    position: int
    size: int


def once_per_batch(method: Callable[[Any, Any], Value]) -> Callable[[Any, Any], Value]:
    """Let several losses of one step share a method's result."""

    @wraps(method)
    def remembering(owner: Any, batch: Any) -> Value:
        results, key = _remembered.setdefault(batch, {}), (id(owner), method)
        if key not in results:
            results[key] = method(owner, batch)
        return cast(Value, results[key])

    return remembering


def _kept(compute: Callable[[Any], Any]) -> Any:
    remembering = once_per_batch(lambda _, batch: compute(batch))
    return property(lambda batch: remembering(None, batch))


class _AlsoFromADraw(type):
    def __call__(cls, table: Any = None, draw: Any = None, cut_from: Any = None, **columns: Any) -> Any:
        if columns:
            return super().__call__(table=table, draw=draw, **columns)
        return cut_from[0][cut_from[1]] if cut_from else table.batch(draw).joined(table.encode)


class ReleasedMembers(metaclass=_AlsoFromADraw):
    """They read the dataset again, through the batch's ``table`` and ``draw``."""

    @property
    def kinds(self: Any) -> np.ndarray:
        return self.draw.kinds

    @property
    def goals(self: Any) -> np.ndarray:
        return self.desired_goals.flatten(1).cpu().numpy()

    @property
    def reached(self: Any) -> np.ndarray:
        return self.is_reached[:, 0].cpu().numpy()

    @_kept
    def first_inputs(self: Any) -> th.Tensor:
        return self.table.batch(self.draw, GoalView(from_first_state=True), self.goals).joined(self.table.encode).inputs

    @_kept
    def hindsight(self) -> Any:
        return self._of_kind(HINDSIGHT)

    @_kept
    def unlabeled(self) -> Any:
        return self._of_kind(RANDOM)

    def with_goals(self, goals: np.ndarray) -> Any:
        return self._of_kind(RANDOM, goals)

    def _of_kind(self: Any, kind: int, goals: np.ndarray | None = None) -> Any:
        draw = self.draw._replace(kinds=np.full(len(self), kind))
        return self.table.batch(draw, goals=goals).joined(self.table.encode)
