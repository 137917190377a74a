"""TD3+BC (Fujimoto and Gu 2021, "A Minimalist Approach to Offline Reinforcement Learning"), and its weighted forms."""

from functools import cache, partial
from typing import Any, ClassVar

import torch as th

from sb3_rws.core.adapting import Choices, because, by_idleness, idleness, is_worth_cloning
from sb3_rws.core.agent import OfflineAlgorithm
from sb3_rws.core.data_statistics import DataStatistics
from sb3_rws.core.q_weight import WithQWeight
from sb3_rws.core.rws import WithRWS
from sb3_rws.core.sb3_bases import TD3
from sb3_rws.networks.critic import smallest
from sb3_rws.sampling.batch import Batch
from sb3_rws.settings import NonNegative
from sb3_rws.weightings.advantage import AdvantageWeighting
from sb3_rws.weightings.density import DensityWeighting
from sb3_rws.weightings.gofar import GoFARWeighting


class OfflineTD3(OfflineAlgorithm, TD3):
    """
    TD3's critic: twin Q-functions, a smoothed target policy and a delayed actor.

    :param target_policy_noise: The standard deviation of the noise on target actions.
    :param target_noise_clip: The limit of that noise.
    """

    regresses_on_actions, rules_version = True, OfflineAlgorithm.rules_version + 3
    policy_delay = 2
    target_policy_noise: NonNegative = 0.2
    target_noise_clip: NonNegative = 0.5

    def settings_for(self, statistics: DataStatistics) -> Choices:
        ending = because(idleness(statistics), terminate_at_goal=by_idleness(statistics, 1, 0) > 0.5)
        is_maze = statistics.needs_stitching or (statistics.has_obstacles and not statistics.are_demonstrations)
        is_maze &= not statistics.has_pictures  # planning needs an encoder that has stopped learning
        planner = because("the data has obstacles, and Q overrates the actions that head into them", is_maze, planning=True)
        return (
            super().settings_for(statistics)
            | because("a short run needs every actor update", policy_delay=1)
            | ending
            | planner
            | (self._for_experts(statistics) if is_worth_cloning(statistics) else {})
        )

    def _for_experts(self, statistics: DataStatistics) -> Choices:
        reason = f"{statistics.success_share:.0%} of the episodes reach their logged goal"
        layers = {"pi": [256] * 3, "qf": [128] * 2}
        deeper = because("a deeper actor fits those more closely", "net_arch" not in self.policy_defaults, net_arch=layers)
        goals = self.logged_goal_mix(reason, True) if self.has_usual_goals() and not self.logged_share else Choices()
        return goals | deeper | because("they are soon learned", rate_half_life=3000)

    def smoothed_next_actions(self, batch: Batch) -> th.Tensor:
        noise, limit = self.target_policy_noise * batch.normal(*batch.actions.shape), self.target_noise_clip
        return (self.actor_target(batch.next_inputs) + noise.clamp(-limit, limit)).clamp(-1, 1)

    def next_value(self, batch: Batch) -> th.Tensor:
        return smallest(self.critic_target(batch.next_inputs, self.smoothed_next_actions(batch)))


def scale_free(q_values: th.Tensor) -> th.Tensor:
    """Q over its mean magnitude, so that its balance with cloning does not depend on the scale of returns."""
    return q_values / q_values.detach().abs().mean().clamp(min=1e-6)


class TD3BC(WithQWeight, OfflineTD3):
    """
    Goal-conditioned TD3 with a behaviour-cloning term.

    :param alpha: The weight of the value term against cloning. 0 is plain cloning.
    """

    alpha: NonNegative = 10.0

    def actor_loss(self, batch: Batch) -> th.Tensor:
        actions = self.actor(batch.inputs)
        q = cache(partial(self.critic.q1_forward, batch.inputs))
        value = self.q_term(actions, q) if self.uses_q_weight else self.alpha * scale_free(q(actions))
        cloning_error, counts = self.cloning_distance(actions, batch.actions), self.counts_for_actor(batch, actions, q)
        return self.weighted_mean("cloning", batch, counts * cloning_error) - self.weighted_mean(
            "actor", batch, counts * value
        )


class TD3BC_RWS(WithRWS, TD3BC):
    """:class:`TD3BC` with Reachability Weighted Sampling."""


class TD3BC_DW(TD3BC):
    """:class:`TD3BC` with density-ratio weighting, by default on the cloning term alone."""

    weighting_class = DensityWeighting
    weighting_defaults: ClassVar[dict[str, Any]] = {"weighted_losses": ("cloning",)}


class TD3BC_AW(TD3BC):
    """:class:`TD3BC` with advantage weighting of whole episodes."""

    weighting_class = AdvantageWeighting


class TD3BC_GoFAR(TD3BC):
    """:class:`TD3BC` with GoFAR's weights, by default on the cloning term alone."""

    weighting_class = GoFARWeighting
    weighting_defaults: ClassVar[dict[str, Any]] = {"weighted_losses": ("cloning",)}
