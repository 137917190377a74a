"""An agent's networks, losses and gradient step. An algorithm is a subclass that writes its own losses."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import torch as th
from gymnasium import spaces
from stable_baselines3.common.type_aliases import TensorDict
from torch import nn

from sb3_rws.core.adapting import Choices, because, by_idleness, common_choices, idleness
from sb3_rws.core.config import AgentConfig
from sb3_rws.core.demonstrations import for_cameras, for_demonstrations, for_the_robot
from sb3_rws.core.policy import GoalPolicy
from sb3_rws.networks.actors import Actor
from sb3_rws.networks.critic import Critic, smallest
from sb3_rws.networks.optimizers import Polyak, descend
from sb3_rws.sampling.batch import Batch
from sb3_rws.sampling.buffer import RWSReplayBuffer
from sb3_rws.sampling.data_statistics import DataStatistics
from sb3_rws.sampling.goals import GoalView
from sb3_rws.weightings.base import LOSS_TERMS, Sizes, Weighting

TARGETS = "targets"


class Update(NamedTuple):
    """
    One network's part in a gradient step.

    :param network: ``"actor"``, ``"critic"``, or a name from ``build_networks``.
    :param loss: What that network minimises.
    :param every: It is updated on one step in so many.
    :param target: The name of a copy that follows it slowly, on one step in ``policy_delay``.
    """

    network: str
    loss: Callable[[Batch], th.Tensor]
    every: int = 1
    target: str | None = None


class Learner(AgentConfig):
    """
    Owns the networks and the losses, and knows nothing of envs, callbacks or files.

    Its step changes nothing but tensors, and reads nothing that changes but tensors, so it can be compiled whole.
    """

    #: The algorithm's own defaults for ``policy_kwargs``.
    policy_defaults: ClassVar[dict[str, Any]] = {}
    #: The same for ``weighting_kwargs``.
    weighting_defaults: ClassVar[dict[str, Any]] = {}
    #: Whether its losses hold for a ``Discrete`` action space.
    takes_discrete_actions: ClassVar[bool] = False
    #: Whether its cloning term is :meth:`cloning_distance`, and no likelihood.
    regresses_on_actions: ClassVar[bool] = False
    #: Whether a loss reads ``logged_q``, so that one pass can serve it and the weighting.
    shares_q_values: ClassVar[bool] = True
    #: Raise this with any change to what ``settings_for`` chooses, so that sweeps do the agent's runs again.
    rules_version: ClassVar[int] = 2

    policy: GoalPolicy
    actor: Actor
    actor_target: Actor
    critic: Critic
    critic_target: Critic
    weighting: Weighting | None = None
    _has_goal_test = True
    _auto_dtype = "float32"

    def settings_for(self, statistics: DataStatistics) -> Choices:
        """Return the settings that suit such data, with their reasons. A subclass adds its own."""
        has_usual_goals = type(self).hindsight_share == AgentConfig.hindsight_share and not type(self).current_share
        plans = statistics.has_discrete_actions and statistics.goals_are_places and self._policy_defaults().get("n_critics", 1)
        return (
            common_choices(statistics)
            | because(idleness(statistics), has_usual_goals, hindsight_share=by_idleness(statistics, 0.9, 0.5))
            | because("with discrete moves, a single wrong one on a long route is a loop for ever", plans, planning=True)
            | for_the_robot(statistics)
            | for_demonstrations(statistics, type(self), has_usual_goals)
            | for_cameras(statistics, self)
        )

    def build_networks(self) -> dict[str, nn.Module]:
        """Return networks and state beyond the actor and critic. They are found in ``self.auxiliary``, and saved."""
        return {}

    def _policy_defaults(self) -> dict[str, Any]:
        return self.policy_defaults

    def _build(self, policy: GoalPolicy, learning_rate: float) -> None:
        """Take on the policy's networks, and build the others and an optimiser for each."""
        self.policy, device = policy, policy.encoder.mean.device
        for name in {"actor", "actor_target", "critic", "critic_target"} & dict(policy.named_children()).keys():
            setattr(self, name, getattr(policy, name))
        self.auxiliary = nn.ModuleDict(self.build_networks()).to(device)
        if self.weighting is not None:  # last, so that the agent starts from the same weights with and without it
            self.weighting.setup(self.sizes, device)
        networks: dict[str, Any] = {**dict(policy.named_children()), **self.auxiliary}
        for name in self.auxiliary.keys() - {update.network for update in self.network_updates()}:
            if hasattr(self, f"{name}_loss"):
                raise ValueError(f"Nothing would train '{name}'. Add Update('{name}', self.{name}_loss) in network_updates.")
        updates = [update for update in self.network_updates() if list(networks[update.network].parameters())]
        self._optimizers: dict[str, th.optim.Optimizer] = {}
        for name in [update.network for update in updates]:
            self._optimizers[name] = networks[name].optimizer = policy.make_optimizer(networks[name], learning_rate)
        self._polyaks = [Polyak(networks[one.network], networks[one.target]) for one in updates if one.target in networks]
        self._n_weights = sum(weights.numel() for name in self._optimizers for weights in networks[name].parameters())
        if (encoder := policy.picture_encoder) is not None and encoder.learns_with_policy:
            self._optimizers["picture_encoder"] = encoder.optimizer = policy.make_optimizer(encoder, learning_rate)

    @property
    def trains_encoder(self) -> bool:
        """Whether each step trains the picture encoder too."""
        return "picture_encoder" in self._optimizers and not self.freeze_encoder

    @property
    def dtype_of_products(self) -> th.dtype:
        """What large matrix products and convolutions are computed in."""
        return getattr(th, self._auto_dtype if self.product_dtype == "auto" else self.product_dtype)

    def _prepare(self, buffer: RWSReplayBuffer) -> None:
        """Connect a new buffer."""
        buffer.complete = self.complete_batch
        if self.weighting is not None:
            buffer.set_weighting(self.weighting, self.q_value)

    @property
    def sizes(self) -> Sizes:
        """The widths of a batch's inputs, actions and goals."""
        encoder = self.policy.encoder
        return Sizes(encoder.n_inputs, self.policy.n_actions, encoder.sizes["desired_goal"], self.gamma)

    @property
    def work_per_step(self) -> int:
        """The multiplications that trained weights do on the CPU for a batch."""
        if not self.policy.encoder.mean.is_cpu:
            return 0
        networks: Any = (
            self.policy.picture_encoder.networks.values() if self.policy.picture_encoder and self.trains_encoder else ()
        )
        return self.batch_size * (self._n_weights + sum(network.n_multiplications for network in networks))

    @property
    def has_discrete_actions(self) -> bool:
        """Whether actions are ``Discrete``. Losses then see an action as a one-hot row."""
        return isinstance(vars(self)["action_space"], spaces.Discrete)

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
        """Return the networks that step number ``n_updates``, counted from 1, updates."""
        periods = {update.network: update.every for update in self.network_updates() if update.network in self._optimizers}
        return frozenset(name for name, every in (periods | {TARGETS: self.policy_delay}).items() if n_updates % every == 0)

    def main_view(self) -> GoalView:
        """Return how the batch's own goals are drawn. A chunk of actions takes at least its own length."""
        shares = self.hindsight_share, self.logged_share, self.current_share
        discount = self.gamma if self.goal_discount is None and not self._has_goal_test else self.goal_discount
        return GoalView(*shares, discount=None if discount == 1 else discount, n_steps=max(self.n_steps, self.chunk_size))

    def goal_views(self) -> dict[str, GoalView]:
        """Return further views of the same transitions, which losses find in ``batch.views``."""
        return {}

    def network_updates(self) -> list[Update]:
        """Return the updates, in the order in which a step takes them."""
        return [
            Update("critic", self.critic_loss, target="critic_target"),
            Update("actor", self.actor_loss, every=self.policy_delay, target="actor_target"),
        ]

    def compute_shared(self, batch: Batch) -> dict[str, th.Tensor]:
        """Return values that several losses need. It runs once, before any update; :meth:`shared_values` has the result."""
        return {}

    def shared_values(self, batch: Batch) -> Mapping[str, th.Tensor]:
        """Return what :meth:`compute_shared` gave for this batch."""
        return self.compute_shared(batch) if batch.shared is None else batch.shared

    def actor_loss(self, batch: Batch) -> th.Tensor:
        """Return the loss that the actor minimises."""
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
        """Return the batch's rewards, plus the discounted ``next_values`` unless the episode has ended."""
        return batch.rewards + self.gamma**batch.n_steps * (1 - batch.dones) * next_values

    def next_value(self, batch: Batch) -> th.Tensor:
        """The value of (s', g) that the critic bootstraps from."""
        return smallest(self.critic_target(batch.next_inputs, self.actor_target(batch.next_inputs)))

    def logged_q(self, batch: Batch) -> tuple[th.Tensor, ...]:
        """Each critic's Q(s, g, a). The weighting and the losses share this one pass."""
        return self.critic(batch.inputs, batch.actions) if batch.q_values is None else batch.q_values

    @th.no_grad()
    def q_value(self, batch: Batch) -> th.Tensor:
        """Return the detached Q(s, g, a) that a weighting sees."""
        return smallest(self.logged_q(batch)).detach()

    def weighted_mean(self, term: str, batch: Batch, losses: th.Tensor) -> th.Tensor:
        """
        Return the mean of ``losses``, with the batch's weights if the weighting applies to ``term``.

        :param losses: With a row for each of n transitions: of shape (n,), (n, k) or (repeats, n, k).
        """
        if term not in LOSS_TERMS:
            raise ValueError(f"A loss's term is one of {LOSS_TERMS}, not {term!r}")
        if batch.weights is not None and self.weighting is not None and term in self.weighting.weighted_losses:
            rows = losses[:, None] if losses.dim() == 1 else losses
            if rows.shape[-2:-1] != (len(batch),):
                raise ValueError(
                    f"The {term} loss has the shape {tuple(losses.shape)}, but weighting it needs a row for each of "
                    f"{len(batch)} transitions"
                )
            losses = batch.weights * rows
        return losses.mean()

    def cloning_distance(self, actions: th.Tensor, logged: th.Tensor) -> th.Tensor:
        """Return the ``cloning_loss`` of each value of each action."""
        return (actions - logged).abs() if self.cloning_loss == "l1" else (actions - logged).square()

    def picture_encoder_loss(self, inputs: th.Tensor, logged: th.Tensor) -> th.Tensor:
        """The actor's cloning error, which a picture encoder that learns with the policy minimises."""
        inputs = self.policy.actor_inputs(inputs)
        if self.has_discrete_actions:
            return self.actor.error(inputs, logged).mean()
        return self.cloning_distance(self.actor(inputs), logged).mean()

    def policy_value(self, inputs: th.Tensor) -> th.Tensor:
        """Q(s, g, policy(s, g))."""
        return smallest(self.critic(inputs, self.actor(self.policy.actor_inputs(inputs))))

    def goal_value(self, observations: TensorDict) -> th.Tensor:
        """V(s, g) as a column. Planning needs only that it is higher for nearer goals."""
        return self.policy_value(self.policy.encoder(observations))

    @property
    def plans_on_graph(self) -> bool:
        """Whether ``planning`` asks for the graph planner."""
        return self.planning not in (False, "objects")

    def _check_planning(self) -> None:
        if self.planning and self.trains_encoder:
            raise ValueError("Planning needs features that stay as they are. Learn first, and then set freeze_encoder=True.")
        if self.plans_on_graph and type(self).goal_value is Learner.goal_value and not self.critic.q_networks:
            raise ValueError(
                f"{type(self).__name__} learns no values, which planning needs. TD3BC and IQL do. Or try planning='objects'."
            )
        classifies_values = self.weighting is not None and self.weighting.uses_q and hasattr(self.weighting, "scores")
        if self.planning == "classifier" and not classifies_values:
            raise ValueError("planning='classifier' needs the classifier of an _RWS agent")
