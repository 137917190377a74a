"""Reachability Weighted Sampling (Yang and Pajarinen, "Reachability Weighted Offline Goal-conditioned Resampling")."""

import math
import warnings
from typing import Annotated

import numpy as np
import torch as th
from torch import nn

from sb3_rws.networks.optimizers import apply_gradients
from sb3_rws.sampling.batch import Batch
from sb3_rws.sampling.goals import HINDSIGHT, RANDOM
from sb3_rws.sampling.pu_learning import PU_LOSSES, Vector, lean, like, pu_gradient
from sb3_rws.sampling.weighting import QFunction, Sizes, Weighting, mean_one
from sb3_rws.settings import Count, Flag, Fraction, Positive, one_of

STATISTICS_RATE = 0.1
MIN_SHARE_TO_REUSE = 1 / 16
MIN_STD = 1e-6
COLLAPSED_STD = 0.02
WARM_UP_UPDATES = 100


class WeightCollapseWarning(UserWarning):
    """The weights are all but equal, so RWS is having no effect."""


class ReachabilityWeighting(Weighting):
    """
    Weights a transition by ``exp(C(Q(s, g, a)) / temperature)``. C is a linear classifier on the standardised
    Q-value, trained to tell hindsight goals (positive) from random ones (unlabeled).

    :param pu_loss: ``"sigmoid"``, or the paper's ``"log"``, with which the scores tend to collapse to 1.
    :param prior: The assumed share of reachable goals among the random ones.
    :param temperature: The largest weight is at most ``exp(1 / temperature)`` times the smallest. The paper has 1.
    :param normalizer: Divide by the mean over the ``"batch"``, or as in the paper by the mean over random goals
        for the same ``"state"`` and action.
    :param n_normalizer_goals: How many goals ``"state"`` averages over. Each costs a pass through the critic.
    :param skip_reached: Leave out positives whose goal is reached already.
    """

    pu_loss: Annotated[str, one_of(*PU_LOSSES)] = "sigmoid"
    prior: Fraction = 0.5
    temperature: Positive = 1.0
    normalizer: Annotated[str, one_of("batch", "state")] = "batch"
    n_normalizer_goals: Count = 8
    skip_reached: Flag = False
    learning_rate = 1e-2

    q_mean: th.Tensor
    q_std: th.Tensor

    def build(self, sizes: Sizes) -> None:
        self.slope, self.intercept = nn.Parameter(th.ones(1)), nn.Parameter(th.zeros(1))
        self.register_buffer("q_mean", th.zeros(()))
        self.register_buffer("q_std", th.ones(()))
        self._has_warned = False

    def scores(self, q_values: th.Tensor) -> th.Tensor:
        """C(Q), from 0 (out of reach) to 1 (within reach)."""
        return self.intercept.addcmul(self.slope, (q_values - self.q_mean) / self.q_std).sigmoid()

    def weights(self, batch: Batch, q: QFunction) -> th.Tensor:
        log_weights = self.scores(q(batch)) / self.temperature
        if self.normalizer == "batch":
            return mean_one(log_weights)
        # Rolling the batch's random goals pairs each transition with further uniform draws.
        others = [batch.with_goals(np.roll(batch.unlabeled.goals, 1 + k, axis=0)) for k in range(self.n_normalizer_goals)]
        log_others = self.scores(th.stack([q(other) for other in others])) / self.temperature
        return (log_weights - log_others.logsumexp(dim=0) + math.log(len(others))).exp()

    @th.no_grad()
    def update(self, batch: Batch, q: QFunction) -> None:
        values, shares = self._labelled_values(batch, q)
        if shares is None or self.optimizer is None:
            return
        mean, std, slope, intercept = map(lean, (self.q_mean, self.q_std, self.slope, self.intercept))
        batch_mean = values.sum() / len(values)
        deviations = values - batch_mean
        mean += STATISTICS_RATE * (batch_mean - mean)
        std += STATISTICS_RATE * ((deviations @ deviations / len(values) + MIN_STD**2) ** 0.5 - std)
        standardised = (values - mean) / std
        gradient = pu_gradient(slope * standardised + intercept, shares, self.prior, self.pu_loss)
        apply_gradients(self.optimizer, [th.as_tensor(part[None]) for part in (gradient @ standardised, gradient.sum())])

    def _labelled_values(self, batch: Batch, q: QFunction) -> tuple[Vector, Vector | None]:
        """
        Q-values, and the ``shares`` of :func:`pu_gradient`, or None if there is no positive. They are the batch's own,
        which the critic computes anyway, with more goals of a kind that it has too few of.
        """
        parts, enough = [batch], MIN_SHARE_TO_REUSE * len(batch)
        if np.count_nonzero(batch.kinds == HINDSIGHT) < enough:
            parts.append(batch.hindsight)
        if np.count_nonzero(batch.kinds == RANDOM) < enough:
            parts.append(batch.unlabeled)
        members = np.concatenate([part.kinds for part in parts]) == [[HINDSIGHT], [RANDOM]]
        if self.skip_reached:
            members[0] &= ~np.concatenate([part.reached for part in parts])
        values = lean(th.cat([q(part) for part in parts]) if len(parts) > 1 else q(batch))[:, 0]
        counts = members.sum(axis=1, keepdims=True, dtype=np.float32)
        return values, like(values, members / counts) if counts.all() else None

    def report(self, batch: Batch, q: QFunction, n_updates: int) -> dict[str, float]:
        values, shares = self._labelled_values(batch, q)
        scores = lean(self.scores(th.as_tensor(values)))
        positive, unlabeled = (math.nan, math.nan) if shares is None else (shares @ scores).tolist()
        if n_updates >= WARM_UP_UPDATES and not self._has_warned and self.weights(batch, q).std() < COLLAPSED_STD:
            self._has_warned = True
            warnings.warn(
                f"The RWS weights have collapsed to uniform after {n_updates} updates, so RWS has no effect. The mean "
                f"score is {positive:.2f} for hindsight goals and {unlabeled:.2f} for random ones. "
                "Try pu_loss='sigmoid' or a lower temperature.",
                WeightCollapseWarning,
                stacklevel=2,
            )
        return {"positive_score": positive, "unlabeled_score": unlabeled}
