"""What the reference agents of OGBench (Park et al. 2025) share: a view of its own for the actor, and two ways to train it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Any, ClassVar

import torch as th

from sb3_rws.core.adapting import Choices, because
from sb3_rws.core.agent import OfflineAlgorithm
from sb3_rws.core.data_statistics import DataStatistics
from sb3_rws.core.keywords import attribute
from sb3_rws.core.learner import Update
from sb3_rws.core.q_weight import WithQWeight
from sb3_rws.networks.actors import StochasticActor
from sb3_rws.sampling.batch import Batch
from sb3_rws.sampling.goals import GoalView
from sb3_rws.settings import NonNegative, Probability, or_none

MAX_WEIGHT = 100.0


class ReferenceAgent(OfflineAlgorithm):
    """
    The goal shares apply to the critic, whose hindsight goals lie a geometric number of steps ahead.

    :param actor_random_share: The share of the actor's goals that are random states. The rest are hindsight goals.
    :param actor_goal_discount: As ``goal_discount``, for the actor. None draws from the future uniformly.
    """

    actor_random_share: Probability = 0.0
    actor_goal_discount: Annotated[float | None, or_none(Probability)] = None

    takes_discrete_actions = has_own_actor_goals = True
    shares_q_values = False
    policy_defaults: ClassVar[dict[str, Any]] = {
        "actor_kind": "unit_gaussian",
        "target_actor": False,
        "critic_layer_norm": True,
    }
    actor: StochasticActor = attribute()

    def settings_for(self, statistics: DataStatistics) -> Choices:
        chosen = super().settings_for(statistics)
        if "goal_discount" in chosen:
            chosen = chosen | because(chosen.reasons["goal_discount"], actor_goal_discount=chosen["goal_discount"])
        stitching = because("random goals teach the actor to stitch episodes", actor_random_share=0.5)
        return chosen.without("hindsight_share", "goal_discount") | stitching

    def narrowed_for(self, statistics: DataStatistics) -> Choices:
        """Return narrow networks for small data, for an agent that would otherwise reach no goal beyond it."""
        is_plain = not (statistics.has_pictures or statistics.has_discrete_actions)
        return because(
            "wide networks would learn so few transitions by heart", statistics.is_small and is_plain, net_arch=[64, 64]
        )

    def main_view(self) -> GoalView:
        view = replace(super().main_view(), judges_start=True)
        return replace(view, discount=self.gamma) if self.goal_discount is None else view

    def goal_views(self) -> dict[str, GoalView]:
        discount = None if self.actor_goal_discount == 1 else self.actor_goal_discount
        reachable = self.random_goals == "reachable"
        return {"actor": GoalView(1 - self.actor_random_share, discount=discount, stride=self.chunk_size, reachable=reachable)}

    def network_updates(self) -> list[Update]:
        critic, actor = super().network_updates()
        return [actor, critic]  # so that each loss sees the others' networks as they were before the step

    def complete_batch(self, batch: Batch) -> Batch:
        """The actor's goals are others than the critic's, so they get weights of their own."""
        return self.with_weighted_view(super().complete_batch(batch), "actor")

    def weighted_cloning(self, view: Batch, log_prob: th.Tensor, advantage: th.Tensor, alpha: float) -> th.Tensor:
        """Advantage-weighted regression."""
        return -self.weighted_mean("cloning", view, (alpha * advantage.detach()).exp().clamp(max=MAX_WEIGHT) * log_prob)


class DDPGBCAgent(WithQWeight, ReferenceAgent):
    """
    An agent whose actor maximises Q while it clones. With discrete actions, it takes the mean of Q over its own distribution.

    :param alpha: The weight of cloning against the value term.
    """

    alpha: NonNegative = 0.3
    q_weight_if_idle = 1.5

    def ddpg_bc_loss(self, view: Batch, q: Callable[[th.Tensor], th.Tensor]) -> th.Tensor:
        """DDPG+BC: ``-Q(policy) / mean |Q| - alpha log policy(a)``."""
        distribution = self.actor.distribution(view.inputs)
        chosen = self.actor(view.inputs) if self.has_discrete_actions else distribution.clamp(-1, 1)
        counts = self.counts_for_actor(view, chosen, q)
        cloning = self.alpha * self.weighted_mean("cloning", view, counts * self.actor.log_prob(distribution, view.actions))
        if self.has_discrete_actions:
            with th.no_grad():
                choices = th.eye(self.sizes.actions, device=view.actions.device)
                values = th.cat([q(action.expand_as(view.actions)) for action in choices], dim=1)
                advantages = values - values.mean(dim=1, keepdim=True)
            value = (distribution.exp() * advantages).sum(dim=1, keepdim=True) / (advantages.abs().mean() + 1e-6)
        elif self.uses_q_weight:
            value = self.alpha / 2 * self.q_term(chosen, q).sum(dim=1, keepdim=True)
        else:
            values = q(chosen)
            value = values / (values.detach().abs().mean() + 1e-6)
        return -self.weighted_mean("actor", view, counts * value) - cloning
