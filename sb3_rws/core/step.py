"""One gradient step, and what an algorithm declares for it: its goal views, its updates and their losses."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Annotated, ClassVar, NamedTuple

import torch as th
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm

from sb3_rws.networks.actors import Actor
from sb3_rws.networks.critic import Critic, smallest
from sb3_rws.networks.optimizers import Polyak, descend
from sb3_rws.policies.flat import GoalPolicy
from sb3_rws.sampling.batch import Batch
from sb3_rws.sampling.goals import GoalView
from sb3_rws.settings import Before, Configurable, Count, Flag, Fraction, Probability, or_none
from sb3_rws.weightings.base import Weighting

TARGETS = "targets"


class Update(NamedTuple):
    """
    :param network: ``"actor"``, ``"critic"``, or a name from ``build_networks``.
    :param loss: What that network minimises.
    :param every: It is updated on one step in so many.
    :param target: The name of a copy that follows it slowly, on one step in ``policy_delay``.
    """

    network: str
    loss: Callable[[Batch], th.Tensor]
    every: int = 1
    target: str | None = None


class Learner(Configurable, OffPolicyAlgorithm):
    """The step changes nothing but tensors, and reads nothing that changes but tensors, so it can be compiled whole."""

    tau: Probability = 0.02
    gamma: Fraction = 0.98
    policy_delay: Count = 1
    hindsight_share: Probability = 0.5
    logged_share: Probability = 0.0
    current_share: Annotated[Probability, Before(0.0)] = 0.0
    goal_discount: Annotated[float | None, or_none(Probability), Before(None)] = None
    terminate_at_goal: Flag = False
    n_steps: Annotated[Count, Before(1)] = 1
    chunk_size: Annotated[Count, Before(1)] = 1

    #: Whether a loss reads ``logged_q``, so that one pass can serve it and the weighting.
    shares_q_values: ClassVar[bool] = True

    policy: GoalPolicy
    actor: Actor
    actor_target: Actor
    critic: Critic
    critic_target: Critic
    weighting: Weighting | None
    _optimizers: dict[str, th.optim.Optimizer]
    _polyaks: list[Polyak]
    _has_goal_test = True

    def gradient_step(self, batch: Batch, due: Collection[str]) -> dict[str, th.Tensor]:
        """Update the networks that are ``due``, in order, and then the targets. Returns the losses."""
        batch, losses = self.complete_batch(batch), {}
        for update in self.network_updates():
            if update.network in due:
                loss = update.loss(batch)
                descend(self._optimizers[update.network], loss)
                losses[update.network] = loss.detach()
        if TARGETS in due:
            for polyak in self._polyaks:
                polyak.update(self.tau)
        return losses

    def complete_batch(self, batch: Batch) -> Batch:
        """Add to a drawn batch its inputs, its Q-values, its weights and what the losses share. The weighting learns here."""
        batch = batch.joined(self.policy.encoder)
        if self.weighting is not None and self.weighting.resample:
            batch = self.weighting.weigh(batch, self.q_value)
        if self.shares_q_values:
            batch = replace(batch, q_values=self.critic(batch.inputs, batch.actions))
        if self.weighting is not None and not self.weighting.resample:
            batch = self.weighting.weigh(batch, self.q_value)
        return replace(batch, shared=self.compute_shared(batch))

    def due_at(self, n_updates: int) -> frozenset[str]:
        """What step number ``n_updates``, counted from 1, updates."""
        periods = {update.network: update.every for update in self.network_updates() if update.network in self._optimizers}
        return frozenset(name for name, every in (periods | {TARGETS: self.policy_delay}).items() if n_updates % every == 0)

    def main_view(self) -> GoalView:
        """The goals of the batch itself. A chunk of actions takes at least its own length."""
        shares = self.hindsight_share, self.logged_share, self.current_share
        discount = self.gamma if self.goal_discount is None and not self._has_goal_test else self.goal_discount
        return GoalView(*shares, discount=None if discount == 1 else discount, n_steps=max(self.n_steps, self.chunk_size))

    def goal_views(self) -> dict[str, GoalView]:
        """Further views of the same transitions, which losses find in ``batch.views``."""
        return {}

    def network_updates(self) -> list[Update]:
        """In the order in which a step takes them."""
        return [
            Update("critic", self.critic_loss, target="critic_target"),
            Update("actor", self.actor_loss, every=self.policy_delay, target="actor_target"),
        ]

    def compute_shared(self, batch: Batch) -> dict[str, th.Tensor]:
        """Values that several losses need. They are computed once, before any update, and read with :meth:`shared_values`."""
        return {}

    def shared_values(self, batch: Batch) -> Mapping[str, th.Tensor]:
        """What :meth:`compute_shared` gave for this batch."""
        return self.compute_shared(batch) if batch.shared is None else batch.shared

    def actor_loss(self, batch: Batch) -> th.Tensor:
        """What the actor minimises."""
        raise NotImplementedError

    def critic_loss(self, batch: Batch) -> th.Tensor:
        """The squared TD error, summed over the critics."""
        with th.no_grad():
            target = self.td_target(batch)
        errors = th.cat(self.logged_q(batch), dim=1) - target
        return self.weighted_mean("critic", batch, errors.square().sum(dim=1, keepdim=True))

    def td_target(self, batch: Batch) -> th.Tensor:
        """``r + gamma V(s', g)``, clipped to the returns that rewards of -1 and 0 allow."""
        return self.one_step_return(batch).clamp(-1 / (1 - self.gamma), 0)

    def one_step_return(self, batch: Batch) -> th.Tensor:
        """``r + gamma V(s', g)``."""
        return self.backed_up(batch, self.next_value(batch))

    def backed_up(self, batch: Batch, next_values: th.Tensor) -> th.Tensor:
        """The batch's rewards, and then ``next_values`` unless the episode has ended."""
        return batch.rewards + self.gamma**batch.n_steps * (1 - batch.dones) * next_values

    def next_value(self, batch: Batch) -> th.Tensor:
        """The value of (s', g) that the critic bootstraps from."""
        return smallest(self.critic_target(batch.next_inputs, self.actor_target(batch.next_inputs)))

    def logged_q(self, batch: Batch) -> tuple[th.Tensor, ...]:
        """Each critic's Q(s, g, a). The weighting and the losses share this one pass."""
        return self.critic(batch.inputs, batch.actions) if batch.q_values is None else batch.q_values

    @th.no_grad()
    def q_value(self, batch: Batch) -> th.Tensor:
        """The Q function that a weighting sees."""
        return smallest(self.logged_q(batch)).detach()

    def weighted_mean(self, term: str, batch: Batch, losses: th.Tensor) -> th.Tensor:
        """The mean of per-transition ``losses``, with the batch's weights if the weighting applies to ``term``."""
        if batch.weights is not None and self.weighting is not None and term in self.weighting.weighted_losses:
            losses = batch.weights * losses
        return losses.mean()
