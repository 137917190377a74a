"""What losses and weightings see."""

from collections.abc import Callable, Sequence
from functools import cached_property, wraps
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import torch as th
from stable_baselines3.common.type_aliases import TensorDict

from sb3_rws.sampling.goals import HINDSIGHT, RANDOM, Draw
from sb3_rws.sampling.table import TransitionTable

Value = TypeVar("Value")
Owner = TypeVar("Owner")
Rows = slice | np.ndarray


class Part(NamedTuple):
    """One of the equal parts of a batch."""

    position: int
    size: int


def _select(whole: Any, rows: Rows) -> Any:
    if isinstance(whole, dict):
        return {key: values[rows] for key, values in whole.items()}
    if isinstance(whole, Draw):
        return Draw._make(values[rows] for values in whole)
    return whole[rows]


def _split(whole: Any, size: int) -> Sequence[Any]:
    if isinstance(whole, th.Tensor):
        return whole.unsafe_split(size)  # unlike those of split(), these views may be changed in place, as slices may
    if isinstance(whole, dict):
        return [dict(zip(whole, parts, strict=True)) for parts in zip(*(_split(v, size) for v in whole.values()), strict=True)]
    n_rows = len(whole.kinds if isinstance(whole, Draw) else whole)
    return [_select(whole, slice(start, start + size)) for start in range(0, n_rows, size)]


def _column(compute: Callable[["Batch"], Value]) -> "cached_property[Value]":
    """A column is computed on first use, for the whole block that the batch was cut from."""

    @wraps(compute)
    def get(batch: "Batch") -> Value:
        if batch._cut_from is None:
            return compute(batch)
        block, rows = batch._cut_from
        return cast(Value, block._cut(compute.__name__, rows))

    return cached_property(get)


def once_per_batch(method: Callable[[Owner, "Batch"], Value]) -> Callable[[Owner, "Batch"], Value]:
    """Let several losses of one step share a method's result."""

    @wraps(method)
    def remembered(owner: Owner, batch: "Batch") -> Value:
        key = (id(owner), method)
        if key not in batch._shared:
            batch._shared[key] = method(owner, batch)
        return cast(Value, batch._shared[key])

    return remembered


class Batch:
    """
    Transitions (s, a, s') with relabelled goals g. Tensors have one row per transition; scalars are (n, 1).

    ``batch[rows]`` is a part of it that shares its work, so relabelling, rewards and encoding are done once for
    many gradient steps, and only for the columns that an algorithm reads.
    """

    #: Importance weights, or None when all transitions count the same.
    weights: th.Tensor | None = None

    def __init__(self, table: TransitionTable, draw: Draw | None, cut_from: "tuple[Batch, Rows | Part] | None" = None) -> None:
        self.table, self._draw, self._cut_from = table, draw, cut_from
        self._shared: dict[Any, Any] = {}

    def __getitem__(self, rows: Rows | Part) -> "Batch":
        return Batch(self.table, None, cut_from=(self, rows))

    def _cut(self, column: str, rows: Rows | Part) -> Any:
        if not isinstance(rows, Part):
            return _select(getattr(self, column), rows)
        key = (column, rows.size)
        if key not in self._shared:  # all parts at once, which costs less than a slice for each
            self._shared[key] = _split(getattr(self, column), rows.size)
        return self._shared[key][rows.position]

    def __len__(self) -> int:
        return len(self.kinds)

    def with_goals(self, goals: np.ndarray) -> "Batch":
        """The same transitions, with the given goals."""
        batch = self._of_kind(RANDOM)
        batch.__dict__["goals"] = goals
        return batch

    def normal(self, *shape: int) -> th.Tensor:
        """Standard normal noise from this step's own seed, which makes a resumed run exact."""
        return th.randn(shape, generator=self.table.generator, device=self.table.device)

    def uniform(self, *shape: int) -> th.Tensor:
        """Noise in [0, 1) from this step's own seed."""
        return th.rand(shape, generator=self.table.generator, device=self.table.device)

    def _of_kind(self, kind: int) -> "Batch":
        return Batch(self.table, self.draw._replace(kinds=np.full(len(self), kind)))

    @_column
    def draw(self) -> Draw:
        """The row numbers in the dataset."""
        assert self._draw is not None
        return self._draw

    @_column
    def kinds(self) -> np.ndarray:
        """``HINDSIGHT``, ``LOGGED`` or ``RANDOM`` for each goal."""
        return self.draw.kinds

    @_column
    def goals(self) -> np.ndarray:
        """g, in the env's units."""
        return self.table.goals(self.draw)

    @_column
    def observations(self) -> TensorDict:
        """s and g as the env's dict."""
        return self.table.observations(self.draw.states, self.goals)

    @_column
    def next_observations(self) -> TensorDict:
        """s' and g as the env's dict."""
        return self.table.observations(self.draw.states + 1, self.goals)

    @_column
    def inputs(self) -> th.Tensor:
        """s and g, encoded for the networks."""
        return self.table.encode(self.observations)

    @_column
    def next_inputs(self) -> th.Tensor:
        """s' and g, encoded."""
        return self.table.encode(self.next_observations)

    @_column
    def first_inputs(self) -> th.Tensor:
        """The episode's first state and g, encoded."""
        return self.table.encode(self.table.observations(self.table.sampler.first_states[self.draw.episodes], self.goals))

    @_column
    def actions(self) -> th.Tensor:
        """a, scaled to [-1, 1]."""
        return self.table.actions(self.draw.transitions)

    @_column
    def next_actions(self) -> th.Tensor:
        """The action logged at s'. At the end of an episode, where there is none, it repeats a."""
        return self.table.actions(self.draw.transitions + self._goes_on())

    @_column
    def has_next_action(self) -> th.Tensor:
        """0 at the end of an episode, else 1."""
        return self.table.tensor(self._goes_on()[:, None])

    def _goes_on(self) -> np.ndarray:
        return self.draw.states + 1 < self.table.sampler.last_states[self.draw.episodes]

    @_column
    def _raw_rewards(self) -> np.ndarray:
        return self.table.reward(self.table.rows("achieved_goal", self.draw.states + 1), self.goals)

    @_column
    def env_rewards(self) -> th.Tensor:
        """The reward at s' on the env's own scale."""
        return self.table.tensor(self._raw_rewards[:, None])

    @_column
    def reached(self) -> np.ndarray:
        """Whether s' is at g."""
        return self._raw_rewards == self.table.reward.success

    @_column
    def rewards(self) -> th.Tensor:
        """0 at the goal and -1 elsewhere, whichever two levels the env pays."""
        return self.table.tensor(self.reached[:, None]) - 1

    @_column
    def dones(self) -> th.Tensor:
        """1 where the goal is reached and that ends the episode. The end of a log is no termination."""
        return self.table.tensor(self.reached[:, None] & self.table.terminate_at_goal)

    @_column
    def is_hindsight(self) -> th.Tensor:
        """Whether g is a later state of the same episode."""
        return th.as_tensor(self.kinds[:, None] == HINDSIGHT, device=self.table.device)

    @_column
    def steps_to_goal(self) -> th.Tensor:
        """For hindsight goals, the steps from s' to g in the log."""
        return self.table.tensor((self.draw.future_states - self.draw.states - 1)[:, None])

    @_column
    def hindsight(self) -> "Batch":
        """The same transitions, all with hindsight goals."""
        return self._of_kind(HINDSIGHT)

    @_column
    def unlabeled(self) -> "Batch":
        """The same transitions, all with random goals."""
        return self._of_kind(RANDOM)
