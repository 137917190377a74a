"""The interface between a sampling method and any algorithm."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Annotated, Any, ClassVar

import numpy as np
import torch as th
from torch import nn

from sb3_rws.networks.optimizers import QuickAdam, descend
from sb3_rws.sampling.batch import Batch
from sb3_rws.sampling.batch import Sizes as Sizes
from sb3_rws.sampling.goals import GoalView
from sb3_rws.sampling.table import TransitionTable
from sb3_rws.settings import Configurable, Flag, Positive, Repeats, Rule

#: Q(s, g, a) of a batch's transitions, as a detached column.
QFunction = Callable[[Batch], th.Tensor]

LOSS_TERMS = ("critic", "actor", "cloning")
_LOSS_TERMS_RULE = Rule(
    lambda value: isinstance(value, list | tuple) and len(value) > 0 and all(term in LOSS_TERMS for term in value),
    f"a list of one or more of {LOSS_TERMS}",
)


class Weighting(nn.Module, Configurable, ABC):
    """
    Decides how much each transition of a batch counts. Subclasses write :meth:`weights`; one that learns also
    writes :meth:`build` and :meth:`loss`. Its parameters, buffers and optimiser are saved with the agent.

    :param weighted_losses: The terms that the weights multiply: ``"critic"`` (every value loss), ``"actor"`` (the
        term that maximises value) and ``"cloning"`` (every term that imitates logged actions).
    :param resample: Draw each batch from a larger pool in proportion to the weights, and leave the losses unweighted.
    :param pool_factor: The size of that pool, in batches.
    :param learning_rate: For the weighting's own parameters.
    """

    weighted_losses: Annotated[Sequence[str], _LOSS_TERMS_RULE] = LOSS_TERMS
    resample: Flag = False
    pool_factor: Repeats = 4
    learning_rate: Positive = 1e-3

    #: Whether it calls the Q function. An agent that has no critic of its own then trains one.
    uses_q: ClassVar[bool] = True

    def __init__(self, **settings: Any) -> None:
        super().__init__()
        self._configure(settings)
        self.optimizer: th.optim.Optimizer | None = None

    def build(self, sizes: Sizes) -> None:
        """Create networks and buffers."""

    def prepare(self, table: TransitionTable) -> None:
        """Look at the whole dataset, before training starts or resumes."""

    def warm_up(self, batches: Callable[[int], Batch], q: QFunction) -> None:
        """Learn before the agent's first update, from ``batches`` by their numbers, unless a picture encoder learns too."""

    def goal_views(self, main: GoalView, kinds: np.ndarray) -> dict[str, GoalView]:
        """The views that it needs in ``batch.views``, for a batch of the view ``main`` whose goals are of these kinds."""
        return {}

    @abstractmethod
    def weights(self, batch: Batch, q: QFunction) -> th.Tensor:
        """A non-negative column, with a mean near 1."""

    def loss(self, batch: Batch, q: QFunction) -> th.Tensor | None:
        """What the weighting's own parameters minimise."""
        return None

    def report(self, batch: Batch, q: QFunction, n_updates: int) -> dict[str, float]:
        """Figures for the log."""
        return {}

    def setup(self, sizes: Sizes, device: th.device) -> None:
        """Build on ``device``, with an optimiser if there is anything to learn."""
        self.build(sizes)
        self.to(device)
        if trainable := [parameter for parameter in self.parameters() if parameter.requires_grad]:
            self.optimizer = QuickAdam(trainable, self.learning_rate)
            # A loaded optimiser would bring back the rate that it was saved with.
            self.optimizer.register_load_state_dict_post_hook(self._apply_learning_rate)
        self.is_built = True

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "learning_rate" and (optimizer := vars(self).get("optimizer")):
            self._apply_learning_rate(optimizer)

    def _apply_learning_rate(self, optimizer: th.optim.Optimizer) -> None:
        optimizer.param_groups[0]["lr"] = self.learning_rate

    def update(self, batch: Batch, q: QFunction) -> None:
        """One learning step, taken before each update of the agent."""
        if self.optimizer is not None and (loss := self.loss(batch, q)) is not None:
            descend(self.optimizer, loss)

    def weigh(self, batch: Batch, q: QFunction, learns: bool = True) -> Batch:
        """``batch`` with its weights, or else the rows that resampling draws from it."""
        q = cache(q) if callable(q) else q  # learning and weighing ask for the same values
        if learns:
            self.update(batch, q)
        with th.no_grad():
            weights = self.weights(batch, q)
        if weights.shape != (len(batch), 1):
            raise ValueError(f"{type(self).__name__}.weights must have shape {(len(batch), 1)}, not {tuple(weights.shape)}")
        if not self.resample:
            return replace(batch, weights=weights)
        # If the weights are all zero or NaN, the draw is uniform, and the agent's own check names the cause.
        return batch[batch.noise.choice(weights[:, 0].nan_to_num(0.0) + 1e-30, len(batch) // self.pool_factor)]

    def figures(self, batch: Batch, q: QFunction, n_updates: int) -> dict[str, float]:
        """All that the log shows of it."""
        return weight_statistics(self.weights(batch, q)) | self.report(batch, q, n_updates)


def mean_one(log_weights: th.Tensor) -> th.Tensor:
    """``exp(log_weights)``, divided by its mean over the batch."""
    return log_weights.softmax(dim=0) * len(log_weights)


def weight_statistics(weights: th.Tensor) -> dict[str, float]:
    """The range, and Kish's effective sample size, which is the batch size for uniform weights."""
    effective = weights.sum().square() / weights.square().sum().clamp(min=1e-30)
    return {"weight_min": float(weights.min()), "weight_max": float(weights.max()), "effective_sample_size": float(effective)}
