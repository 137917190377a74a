"""What losses and weightings see."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch as th
from stable_baselines3.common.type_aliases import TensorDict

from sb3_rws.sampling.goals import Draw
from sb3_rws.sampling.noise import Noise

#: Joins the env's dict of a state and a goal into the networks' input.
Encode = Callable[[TensorDict], th.Tensor]
_NOT_JOINED: Any = None


class Sizes(NamedTuple):
    """The widths of a batch's ``inputs``, ``actions`` and ``goals``, and the agent's discount."""

    inputs: int
    actions: int
    goals: int
    gamma: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Batch:
    """Transitions (s, a, s') with relabelled goals g. Tensors have one row per transition; scalars are (n, 1)."""

    #: s: the env's dict, without ``desired_goal``.
    states: TensorDict
    #: s'.
    next_states: TensorDict
    #: g, in the env's units.
    desired_goals: th.Tensor
    #: a, scaled to [-1, 1] or one-hot. A chunk of actions stands end to end.
    actions: th.Tensor
    #: The action logged at s'. At the end of an episode, where there is none, it repeats the last.
    next_actions: th.Tensor
    #: 0 at the end of an episode, else 1.
    has_next_action: th.Tensor
    #: The steps from s to s'.
    n_steps: th.Tensor
    #: The discounted sum over those steps of 0 at the goal and -1 elsewhere, whichever two levels the env pays.
    rewards: th.Tensor
    #: The reward at s' on the env's own scale.
    env_rewards: th.Tensor
    #: Whether s' is at g.
    is_reached: th.Tensor
    #: 1 where the goal is reached and that ends the episode. The end of a log is no termination.
    dones: th.Tensor
    #: Whether g is a later state of the same episode.
    is_hindsight: th.Tensor
    #: Whether g is a random state of the dataset.
    is_random: th.Tensor
    #: For hindsight goals, the steps in the log from the state after s to g.
    steps_to_goal: th.Tensor
    #: Each transition's episode, of shape (n,).
    episodes: th.Tensor
    #: These three are None unless the transform ``ProgressLabels`` has run. The steps until the log arrives at g, if it does.
    #: Whether a person gave a after taking over, and whether a is a policy's that led to a take-over.
    steps_to_arrival: Any = None
    is_correction: Any = None
    was_corrected: Any = None
    #: The same transitions under the other goal views that were declared. Indexing leaves out a view that has fewer rows.
    views: Mapping[str, "Batch"] = field(default_factory=dict)

    #: How many gradient steps came before this batch's.
    number: th.Tensor
    noise: Noise
    #: Where the rows come from. A compiled step has neither.
    table: Any
    draw: Draw

    # The gradient step adds the rest, each to a new batch.
    encode: Encode = _NOT_JOINED
    #: s and g, joined for the networks.
    inputs: th.Tensor = _NOT_JOINED
    #: s' and g, joined.
    next_inputs: th.Tensor = _NOT_JOINED
    #: Each critic's Q(s, g, a), from before the step.
    q_values: tuple[th.Tensor, ...] | None = None
    #: Importance weights, or None when all transitions count the same.
    weights: th.Tensor | None = None
    #: What the algorithm's losses share.
    shared: Mapping[str, th.Tensor] | None = None
    #: What :meth:`log` was given. A batch and its views share it.
    figures: dict[str, th.Tensor] = _NOT_JOINED

    def __len__(self) -> int:
        return len(self.actions)

    @property
    def observations(self) -> TensorDict:
        """s and g as the env's dict."""
        return self.states | {"desired_goal": self.desired_goals}

    @property
    def next_observations(self) -> TensorDict:
        """s' and g as the env's dict."""
        return self.next_states | {"desired_goal": self.desired_goals}

    def normal(self, *shape: int) -> th.Tensor:
        """Standard normal noise from this step's own seed."""
        return self.noise.normal(*shape)

    def uniform(self, *shape: int) -> th.Tensor:
        """Noise in [0, 1) from this step's own seed."""
        return self.noise.uniform(*shape)

    def log(self, name: str, values: th.Tensor) -> None:
        """Put the mean of ``values`` in the agent's log, as ``train/<name>``."""
        self.figures[f"train/{name}"] = values.detach().float().mean()

    def joined(self, encode: Encode, figures: dict[str, th.Tensor] | None = None) -> "Batch":
        """Return the batch with ``inputs`` and ``next_inputs``, in every view."""
        parts = [one for batch in (self, *self.views.values()) for one in (batch.observations, batch.next_observations)]
        if self.table:  # one call has far fewer small operations than several
            together = encode({key: th.cat([part[key] for part in parts]) for key in parts[0]})
            inputs = iter(together.unsafe_split_with_sizes([len(part["desired_goal"]) for part in parts]))
        else:  # a compiled step leaves out those that no loss reads
            inputs = map(encode, parts)
        shared: dict[str, Any] = {"encode": encode, "figures": {} if figures is None else figures}
        main, *views = (
            replace(batch, inputs=next(inputs), next_inputs=next(inputs), **shared) for batch in (self, *self.views.values())
        )
        return replace(main, views=dict(zip(self.views, views, strict=True))) if views else main

    def towards(self, goals: th.Tensor) -> "Batch":
        """For asking what Q would be under other goals. The rewards stay those of the old ones."""
        return replace(self, desired_goals=goals, views={}, q_values=None, shared=None).joined(self.encode, self.figures)

    def map(self, change: Callable[[th.Tensor], th.Tensor], **others: Any) -> "Batch":
        """With ``change`` applied to each column, and ``others`` set, in every view. What a step computed is left out."""
        columns = {name: change(value) for name, value in vars(self).items() if isinstance(value, th.Tensor) and value.dim()}
        states = {name: {key: change(value) for key, value in vars(self)[name].items()} for name in ("states", "next_states")}
        views = {name: view.map(change, **others) for name, view in self.views.items()}
        changes: dict[str, Any] = {**columns, **states, "views": views, "q_values": None, "shared": None, **others}
        return replace(self, **changes)

    def split(self) -> list["Batch"]:
        """Return a batch for each entry of ``number``. It costs a fraction of a slice for each."""
        numbers = self.number.reshape(-1)
        size = len(self) // len(numbers)

        def dicts(parts: Mapping[str, Sequence[Any]]) -> list[dict[str, Any]]:
            return [dict(zip(parts, row, strict=True)) for row in zip(*parts.values(), strict=True)] or [{}] * len(numbers)

        def columns(whole: Mapping[str, Any]) -> dict[str, Sequence[Any]]:
            return {name: one.unsafe_split(size) for name, one in whole.items() if isinstance(one, th.Tensor) and one.dim()}

        parts = columns(vars(self)) | {name: dicts(columns(vars(self)[name])) for name in ("states", "next_states")}
        parts["views"] = dicts({name: view.split() for name, view in self.views.items()})
        parts["draw"] = list(map(Draw, *(rows.reshape(-1, size) for rows in self.draw)))
        batches = [object.__new__(Batch) for _ in range(len(numbers))]
        for batch, own in zip(batches, dicts(parts | {"number": numbers.unbind()}), strict=True):
            vars(batch).update(vars(self), **own)
        return batches

    def __getitem__(self, rows: slice | np.ndarray | th.Tensor) -> "Batch":
        views = {name: view[rows] for name, view in self.views.items() if len(view) == len(self)}
        host_rows = rows.cpu().numpy() if self.draw and isinstance(rows, th.Tensor) else rows
        draw = self.draw and Draw._make(values[host_rows] for values in self.draw)
        return (replace(self, views={}) if self.views else self).map(lambda column: column[rows], draw=draw, views=views)
