"""GCIVL (Park et al. 2025, "OGBench: Benchmarking Offline Goal-Conditioned RL"): IQL with no Q-function."""

from typing import Any, ClassVar

import torch as th

from sb3_rws.core.reference import ReferenceAgent
from sb3_rws.core.rws import WithRWS
from sb3_rws.networks.critic import smallest
from sb3_rws.networks.losses import expectile_loss
from sb3_rws.sampling.batch import Batch
from sb3_rws.settings import Fraction, NonNegative


class ValueLearner(ReferenceAgent):
    """
    Fits V to an upper expectile of its own one-step return. That is optimistic where moves are random.

    :param expectile: 0.5 evaluates the logged policy; nearer 1 comes nearer to its best actions.
    """

    current_share = 0.2
    expectile: Fraction = 0.9
    shares_q_values = True

    def critic_loss(self, batch: Batch) -> th.Tensor:
        with th.no_grad():
            next_values = self.critic_target(batch.next_inputs)
            value = th.stack(self.critic_target(batch.inputs)).mean(dim=0)
            advantage = self.backed_up(batch, smallest(next_values)) - value
        errors = self.backed_up(batch, th.cat(next_values, dim=1)) - th.cat(self.logged_q(batch), dim=1)
        return self.weighted_mean("critic", batch, expectile_loss(advantage, errors, self.expectile).sum(dim=1, keepdim=True))

    @th.no_grad()
    def progress(self, view: Batch) -> th.Tensor:
        """V(s', g) - V(s, g)."""
        return (th.stack(self.critic(view.next_inputs)) - th.stack(self.critic(view.inputs))).mean(dim=0)


class GCIVL(ValueLearner):
    """
    Clones the logged actions by how much they raised V.

    :param alpha: The inverse temperature of those weights.
    """

    alpha: NonNegative = 10.0
    policy_defaults: ClassVar[dict[str, Any]] = ReferenceAgent.policy_defaults | {"critic_kind": "value"}

    def actor_loss(self, batch: Batch) -> th.Tensor:
        view = batch.views["actor"]
        log_prob = self.actor.log_prob(self.actor.distribution(view.inputs), view.actions)
        return self.weighted_cloning(view, log_prob, self.progress(view), self.alpha)


class GCIVL_RWS(WithRWS, GCIVL):
    """:class:`GCIVL` with Reachability Weighted Sampling."""
