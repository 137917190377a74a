"""IQL (Kostrikov et al. 2022, "Offline Reinforcement Learning with Implicit Q-Learning")."""

from typing import Any, ClassVar

import torch as th
from torch import nn

from sb3_rws.core.adapting import Choices, because
from sb3_rws.core.agent import OfflineAlgorithm
from sb3_rws.core.data_statistics import DataStatistics
from sb3_rws.core.keywords import attribute
from sb3_rws.core.learner import Update
from sb3_rws.core.rws import WithRWS
from sb3_rws.networks.actors import StochasticActor
from sb3_rws.networks.critic import smallest
from sb3_rws.networks.layers import mlp
from sb3_rws.networks.losses import expectile_loss
from sb3_rws.sampling.batch import Batch
from sb3_rws.settings import Fraction, NonNegative, Positive


class IQL(OfflineAlgorithm):
    """
    Fits V to an upper expectile of Q over the logged actions, and clones those actions by their advantage.

    :param expectile: 0.5 evaluates the logged policy; nearer 1 comes nearer to its best actions.
    :param beta: The inverse temperature of the advantage weights.
    :param max_weight: Their upper limit.
    """

    expectile: Fraction = 0.7
    beta: NonNegative = 3.0
    max_weight: Positive = 100.0

    policy_defaults: ClassVar[dict[str, Any]] = {"actor_kind": "gaussian", "target_actor": False}
    takes_discrete_actions, rules_version = True, OfflineAlgorithm.rules_version + 1
    actor: StochasticActor = attribute()

    def settings_for(self, statistics: DataStatistics) -> Choices:
        is_discrete = statistics.has_discrete_actions
        return (
            super().settings_for(statistics)
            | because("the best of a few moves stands out", is_discrete, expectile=0.9)
            | because("most logged steps lead away from a far goal", statistics.needs_stitching, expectile=0.9)
        )

    def build_networks(self) -> dict[str, nn.Module]:
        return {"value": mlp(self.sizes.inputs, self.policy.critic_arch, 1, self.policy.activation_fn)}

    def network_updates(self) -> list[Update]:
        critic, actor = super().network_updates()
        return [Update("value", self.value_loss), actor, critic]

    def compute_shared(self, batch: Batch) -> dict[str, th.Tensor]:
        return {"target_q": smallest(self.critic_target(batch.inputs, batch.actions))}

    def _advantage(self, batch: Batch) -> th.Tensor:
        return self.shared_values(batch)["target_q"] - self.auxiliary["value"](batch.inputs)

    def value_loss(self, batch: Batch) -> th.Tensor:
        advantage = self._advantage(batch)
        return self.weighted_mean("critic", batch, expectile_loss(advantage, advantage, self.expectile))

    def actor_loss(self, batch: Batch) -> th.Tensor:
        with th.no_grad():
            preference = (self.beta * self._advantage(batch)).exp().clamp(max=self.max_weight)
        log_prob = self.actor.log_prob(self.actor.distribution(batch.inputs), batch.actions)
        return -self.weighted_mean("cloning", batch, preference * log_prob)

    def next_value(self, batch: Batch) -> th.Tensor:
        return self.auxiliary["value"](batch.next_inputs)


class IQL_RWS(WithRWS, IQL):
    """:class:`IQL` with Reachability Weighted Sampling."""
