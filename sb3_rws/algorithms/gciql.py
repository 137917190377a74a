"""GCIQL (Park et al. 2025, "OGBench: Benchmarking Offline Goal-Conditioned RL"): IQL's values, with a DDPG+BC actor."""

import torch as th
from torch import nn

from sb3_rws.core.learner import Update
from sb3_rws.core.reference import DDPGBCAgent
from sb3_rws.core.rws import WithRWS
from sb3_rws.networks.critic import smallest
from sb3_rws.networks.layers import mlp
from sb3_rws.networks.losses import expectile_loss
from sb3_rws.sampling.batch import Batch
from sb3_rws.settings import Fraction


class GCIQL(DDPGBCAgent):
    """
    Fits V to an upper expectile of Q over the logged actions, and Q to the one-step return of V.

    :param expectile: 0.5 evaluates the logged policy; nearer 1 comes nearer to its best actions.
    """

    current_share = 0.2
    expectile: Fraction = 0.9
    shares_q_values = True

    def build_networks(self) -> dict[str, nn.Module]:
        policy = self.policy
        return {
            "value": mlp(self.sizes.inputs, policy.critic_arch, 1, policy.activation_fn, policy.arguments["critic_layer_norm"])
        }

    def network_updates(self) -> list[Update]:
        return [*super().network_updates(), Update("value", self.value_loss)]

    def td_target(self, batch: Batch) -> th.Tensor:
        return self.backed_up(batch, self.auxiliary["value"](batch.next_inputs))

    def value_loss(self, batch: Batch) -> th.Tensor:
        advantage = smallest(self.critic_target(batch.inputs, batch.actions)) - self.auxiliary["value"](batch.inputs)
        return self.weighted_mean("critic", batch, expectile_loss(advantage, advantage, self.expectile))

    def actor_loss(self, batch: Batch) -> th.Tensor:
        view = batch.views["actor"]
        return self.ddpg_bc_loss(view, lambda actions: smallest(self.critic(view.inputs, actions)))


class GCIQL_RWS(WithRWS, GCIQL):
    """:class:`GCIQL` with Reachability Weighted Sampling."""
