"""WGCSL (Yang et al. 2022, "Rethinking Goal-conditioned Supervised Learning and Its Connection to Offline RL")."""

from typing import Annotated, Any, ClassVar

import torch as th
from torch import nn

from sb3_rws.algorithms.gcsl import GCSL
from sb3_rws.sampling.batch import Batch
from sb3_rws.sampling.goals import HINDSIGHT, GoalView
from sb3_rws.settings import SHAPES_NETWORKS, NonNegative, Positive, Probability, up_to

MAX_QUEUE_SIZE = 10**7


class RecentQuantile(nn.Module):
    """A quantile of the last ``size`` values that it was shown."""

    values: th.Tensor
    n_seen: th.Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.register_buffer("values", th.zeros(size))
        self.register_buffer("n_seen", th.tensor(0), persistent=False)

    def forward(self, new: th.Tensor, level: float | th.Tensor) -> th.Tensor:
        size, places = len(self.values), th.arange(len(self.values), device=new.device)
        new = new.flatten()[-size:]
        self.values.index_copy_(0, (self.n_seen + places[: len(new)]) % size, new)
        n_known = self.n_seen.add_(len(new)).clamp(max=size)
        # The rank varies, but a compiled step needs a fixed one. Padding on either side moves it to the middle.
        padding = th.where(places > (level * (n_known - 1)).round(), -th.inf, th.inf)
        return th.cat([self.values.where(places < n_known, th.inf), padding]).kthvalue(size).values

    def get_extra_state(self) -> int:
        return int(self.n_seen)

    def set_extra_state(self, state: int) -> None:
        self.n_seen.fill_(state)


class WGCSL(GCSL):
    """
    GCSL with three weights: the discount to the goal, the exponential of the advantage, and whether the advantage
    is among the best. The goal shares apply to the critic; the actor always sees hindsight goals.

    :param max_weight: The upper limit of the exponential weight.
    :param best_quantile: An advantage is among the best from this quantile of the recent ones upwards.
    :param quantile_step: The quantile rises from 0 by this much per gradient step.
    :param rest_weight: The weight of the other advantages.
    :param queue_size: How many recent advantages are kept.
    """

    hindsight_share = 0.8
    logged_share = 0.2
    max_weight: Positive = 10.0
    best_quantile: Probability = 0.8
    quantile_step: NonNegative = 0.001
    rest_weight: Probability = 0.05
    queue_size: Annotated[int, up_to(MAX_QUEUE_SIZE), SHAPES_NETWORKS] = 50_000

    policy_defaults: ClassVar[dict[str, Any]] = GCSL.policy_defaults | {"n_critics": 1, "target_actor": True}

    def build_networks(self) -> dict[str, nn.Module]:
        return {"threshold": RecentQuantile(self.queue_size)}

    def goal_views(self) -> dict[str, GoalView]:
        return {"actor": self.main_view().only(HINDSIGHT)}

    @th.no_grad()
    def _preference(self, batch: Batch, level: th.Tensor) -> th.Tensor:
        advantage = self.backed_up(batch, self.policy_value(batch.next_inputs)) - self.policy_value(batch.inputs)
        threshold = self.auxiliary["threshold"](advantage, level)
        best_advantage = th.where(advantage >= threshold, 1.0, self.rest_weight)
        return self.gamma**batch.steps_to_goal * advantage.exp().clamp(max=self.max_weight) * best_advantage

    def actor_loss(self, batch: Batch) -> th.Tensor:
        hindsight, level = batch.views["actor"], (self.quantile_step * (batch.number + 1)).clamp(max=self.best_quantile)
        return self.weighted_mean("cloning", batch, self._preference(hindsight, level) * self.cloning_error(hindsight))
