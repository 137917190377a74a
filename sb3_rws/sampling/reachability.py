"""Reachability Weighted Sampling (Yang and Pajarinen, "Reachability Weighted Offline Goal-conditioned Resampling")."""

import math
import warnings
from collections.abc import Callable
from typing import Annotated

import numpy as np
import torch as th
from torch import nn
from torch.nn import functional as F

from sb3_rws.sampling.batch import Batch
from sb3_rws.sampling.goals import HINDSIGHT, RANDOM
from sb3_rws.sampling.weighting import QFunction, Sizes, Weighting, mean_one
from sb3_rws.settings import Count, Flag, Fraction, Positive, one_of

# Each gives the cost of a logit when the label is negative. Its mirror image is the cost for a positive.
PU_LOSSES: dict[str, Callable[[th.Tensor], th.Tensor]] = {"sigmoid": th.sigmoid, "log": F.softplus}
STATISTICS_RATE = 0.1
MIN_SHARE_TO_REUSE = 1 / 8
COLLAPSED_STD = 0.02
WARM_UP_UPDATES = 100


class WeightCollapseWarning(UserWarning):
    """The weights are all but equal, so RWS is having no effect."""


def pu_risks(positive: th.Tensor, unlabeled: th.Tensor, prior: float, loss: str) -> tuple[th.Tensor, th.Tensor]:
    """The risk of the positive class and the estimated risk of the negative class, from the logits of each set."""
    cost = PU_LOSSES[loss]
    return prior * cost(-positive).mean(), cost(unlabeled).mean() - prior * cost(positive).mean()


def non_negative_pu_objective(positive: th.Tensor, unlabeled: th.Tensor, prior: float, loss: str) -> th.Tensor:
    """What Kiryo et al. (2017) descend: the total risk, or minus the negative risk when that has fallen below zero."""
    positive_risk, negative_risk = pu_risks(positive, unlabeled, prior, loss)
    return th.where(negative_risk < 0, -negative_risk, positive_risk + negative_risk)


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

    def logits(self, q_values: th.Tensor) -> th.Tensor:
        return th.addcmul(self.intercept, self.slope, (q_values - self.q_mean) / self.q_std)

    def scores(self, q_values: th.Tensor) -> th.Tensor:
        """C(Q), from 0 (out of reach) to 1 (within reach)."""
        return self.logits(q_values).sigmoid()

    def weights(self, batch: Batch, q: QFunction) -> th.Tensor:
        log_weights = self.scores(q(batch)) / self.temperature
        if self.normalizer == "batch":
            return mean_one(log_weights)
        # Rolling the batch's random goals pairs each transition with further uniform draws.
        others = [batch.with_goals(np.roll(batch.unlabeled.goals, 1 + k, axis=0)) for k in range(self.n_normalizer_goals)]
        log_others = self.scores(th.stack([q(other) for other in others])) / self.temperature
        return (log_weights - log_others.logsumexp(dim=0) + math.log(len(others))).exp()

    def loss(self, batch: Batch, q: QFunction) -> th.Tensor | None:
        positive, unlabeled = self._labelled_values(batch, q)
        if len(positive) == 0:
            return None
        std, mean = th.std_mean(th.cat([positive, unlabeled]), correction=0)
        self.q_mean.lerp_(mean, STATISTICS_RATE)
        self.q_std.lerp_(std + 1e-6, STATISTICS_RATE)
        return non_negative_pu_objective(self.logits(positive), self.logits(unlabeled), self.prior, self.pu_loss)

    def _labelled_values(self, batch: Batch, q: QFunction) -> tuple[th.Tensor, th.Tensor]:
        """Q-values of positive and of unlabeled goals: the batch's own, which the critic computes anyway, if it has enough."""
        enough = MIN_SHARE_TO_REUSE * len(batch)
        positives = batch if np.count_nonzero(batch.kinds == HINDSIGHT) >= enough else batch.hindsight
        unlabeled = batch if np.count_nonzero(batch.kinds == RANDOM) >= enough else batch.unlabeled
        is_positive = positives.kinds == HINDSIGHT
        if self.skip_reached:
            is_positive &= ~positives.reached
        return q(positives)[np.flatnonzero(is_positive)], q(unlabeled)[np.flatnonzero(unlabeled.kinds == RANDOM)]

    def report(self, batch: Batch, q: QFunction, n_updates: int) -> dict[str, float]:
        positive, unlabeled = (float(self.scores(values).mean()) for values in self._labelled_values(batch, q))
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
