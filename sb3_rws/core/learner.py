"""An agent's networks, losses and gradient step. An algorithm is a subclass that writes its own losses."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from operator import or_
from typing import Any, ClassVar, Literal, NamedTuple

import torch as th
from gymnasium import spaces
from stable_baselines3.common.type_aliases import Schedule, TensorDict
from torch import nn

from sb3_rws.core.adapting import Choices, because, by_idleness, common_choices, idleness
from sb3_rws.core.config import AgentConfig
from sb3_rws.core.data_statistics import DataStatistics
from sb3_rws.core.feature import Features
from sb3_rws.core.keywords import attribute
from sb3_rws.core.model_files.classes import NotSaved
from sb3_rws.core.policy import GoalPolicy
from sb3_rws.networks.actors import Actor
from sb3_rws.networks.critic import Critic, smallest
from sb3_rws.networks.optimizers import Polyak, descend
from sb3_rws.sampling.batch import Batch
from sb3_rws.sampling.buffer import RWSReplayBuffer
from sb3_rws.sampling.goals import GoalSampler, GoalView
from sb3_rws.sampling.transforms import BatchTransform
from sb3_rws.weightings.base import LOSS_TERMS, Sizes, Weighting

TARGETS = "targets"
#: If there is a view of this name, the actor's loss gets it in place of the batch.
ACTORS_OWN = "actors_own"
#: An update may name these as its target though the policy has none.
_OPTIONAL = None, "actor_target"


class Update(NamedTuple):
    """
    One network's part in a gradient step.

    :param network: ``"actor"``, ``"critic"``, or a name from ``build_networks``.
    :param loss: What that network minimises.
    :param every: It is updated on one step in so many.
    :param target: The name of a copy that follows it slowly, on one step in ``policy_delay``.
    :param learning_rate: A constant rate of its own, in place of the agent's.
    """

    network: str
    loss: Callable[[Batch], th.Tensor]
    every: int = 1
    target: str | None = None
    learning_rate: float | None = None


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
    #: Whether its ``goal_views`` and its actor's loss deal with ``actor_random_share`` themselves.
    has_own_actor_goals: ClassVar[bool] = False
    #: Raise this with any change to what ``settings_for`` chooses, so that sweeps do the agent's runs again.
    rules_version: ClassVar[int] = 2

    # The agent gives these before it calls `build_policy`.
    observation_space: spaces.Dict = attribute()
    action_space: spaces.Box = attribute()
    device: th.device = attribute()
    features: Features = attribute()
    #: All that the policy and the weighting are built with, so that a model keeps the defaults that it started with.
    policy_settings: dict[str, Any] = attribute()
    weighting_settings: dict[str, Any] = attribute()
    #: Where rewards come from: the env, a function that the user gave, or no goal test at all.
    goal_test: Literal["env", "given"] | None = attribute()
    #: What ``product_dtype="auto"`` stands for.
    auto_dtype: str = attribute()

    policy: GoalPolicy = attribute()
    actor: Actor = attribute()
    actor_target: Actor = attribute()
    critic: Critic = attribute()
    critic_target: Critic = attribute()
    weighting: Weighting | None = attribute()

    @classmethod
    def has_usual_goals(cls) -> bool:
        """Return whether the algorithm leaves the goal shares at their defaults."""
        return cls.hindsight_share == AgentConfig.hindsight_share and not cls.current_share

    @classmethod
    def logged_goal_mix(cls, reason: str, may_add_random: bool) -> Choices:
        """Return a goal mix with as many logged goals as hindsight goals. RWS adds random ones for the values."""
        # A subclass's own views may have none for the actor.
        adds_random = may_add_random and cls.random_goals == "reachable" and cls.goal_views is Learner.goal_views
        return because(reason, hindsight_share=0.5, logged_share=0.5) | because(
            f"{reason}, and the values also learn from reachable goals, for which the actions are no example",
            adds_random,
            hindsight_share=0.375,
            logged_share=0.375,
            actor_random_share=0.0,
        )

    def settings_for(self, statistics: DataStatistics) -> Choices:
        """Return the settings that suit such data, with their reasons. A subclass adds its own."""
        goals = because(idleness(statistics), self.has_usual_goals(), hindsight_share=by_idleness(statistics, 0.9, 0.5))
        stitches = statistics.needs_stitching and self.random_goals == "reachable" and self.has_usual_goals()
        goals = goals | because("far goals are learned only as random goals", stitches, hindsight_share=0.5)
        return reduce(or_, (one.settings_for(self, statistics) for one in self.features), common_choices(statistics) | goals)

    def build_networks(self) -> dict[str, nn.Module]:
        """Return networks and state beyond the actor and critic. They are found in ``self.auxiliary``, and saved."""
        return {}

    def _policy_defaults(self) -> dict[str, Any]:
        return self.policy_defaults

    @property
    def has_critic(self) -> bool:
        """Whether the algorithm learns values by default."""
        return bool(self._policy_defaults().get("n_critics", 1))

    def check_settings(self) -> None:
        """Raise if the settings do not suit one another, the algorithm or the spaces."""
        name = type(self).__name__
        if self.weighting_kwargs and self.weighting_class is None:
            raise ValueError(f"{name} samples uniformly, so weighting_kwargs needs a weighting_class")
        if self.state_key not in self.observation_space.spaces:
            raise ValueError(f"state_key is '{self.state_key}', but the observation has {list(self.observation_space)}")
        if self.has_discrete_actions and not self.takes_discrete_actions:
            raise ValueError(
                f"{name} needs continuous actions, but these are {self.action_space}. "
                "IQL, GCIQL, GCIVL, CRL, CRR, GCSL, WGCSL and HIQL take discrete actions."
            )
        if self.has_discrete_actions and self.chunk_size > 1:
            raise ValueError("chunk_size needs continuous actions")
        if self.cloning_loss != "l2" and (self.has_discrete_actions or not self.regresses_on_actions):
            raise ValueError(f"{name} clones these actions by their likelihood, so it takes no cloning_loss")
        self.main_view()  # checks the shares
        if self.actor_random_share is not None and not self.has_own_actor_goals and ACTORS_OWN not in self.goal_views():
            raise ValueError(f"{name} chooses its actor's goals itself, so it takes no actor_random_share")
        if self.product_dtype == "bfloat16" and self.compile is False:
            raise ValueError("product_dtype='bfloat16' needs the compiled step, which compile=False turns off")

    def check_features(self) -> None:
        """Raise if a feature that the settings ask for does not suit the networks."""
        for feature in self.features:
            feature.check(self)

    def build_policy(self, policy_class: Any, schedule: Schedule) -> None:
        """Build the policy, the other networks and the weighting, and an optimiser for each."""
        self.check_settings()
        if self.weighting_class is not None:
            given = self.weighting_settings | dict(self.weighting_kwargs or {})
            self.weighting = self.weighting_class(**self.weighting_defaults | given)
            self.weighting_settings = self.weighting.settings()
        settings = self._policy_defaults() | self.policy_settings | self.policy_kwargs
        if self.has_critic and settings.get("n_critics", 1) < 1:
            raise ValueError(f"{type(self).__name__} needs n_critics of at least 1")
        settings |= {"chunk_size": self.chunk_size} if self.chunk_size > 1 else {}
        self.features.follow(self.settings())
        arguments = self.observation_space, self.action_space, schedule
        self.policy = policy = policy_class(*arguments, **settings, features=self.features).to(self.device)
        policy.follow(self.settings())
        for name in {"actor", "actor_target", "critic", "critic_target"} & dict(policy.named_children()).keys():
            setattr(self, name, getattr(policy, name))
        self.auxiliary = nn.ModuleDict(self.build_networks()).to(self.device)
        if self.weighting is not None:  # last, so that the agent starts from the same weights with and without it
            self.weighting.setup(self.sizes, self.device)
        # A model whose schedule was not saved can still act.
        self._build_optimizers(0.0 if isinstance(self.learning_rate, NotSaved) else schedule(1))
        self.policy_settings, self.is_built = policy.arguments, True
        self.check_features()

    def _build_optimizers(self, learning_rate: float) -> None:
        networks: dict[str, Any] = {**dict(self.policy.named_children()), **self.auxiliary}
        for name in self.auxiliary.keys() - {update.network for update in self.network_updates()}:
            if hasattr(self, f"{name}_loss"):
                raise ValueError(f"Nothing would train '{name}'. Add Update('{name}', self.{name}_loss) in network_updates.")
        for absent in {name for one in self.network_updates() for name in (one.network, one.target)} - {*networks, *_OPTIONAL}:
            raise ValueError(f"An Update names '{absent}', which neither the policy has nor build_networks returns")
        updates = [update for update in self.network_updates() if list(networks[update.network].parameters())]
        learning = [name for name, one in self.policy.preprocessors.items() if any(p.requires_grad for p in one.parameters())]
        #: By the name of its network.
        self.optimizers: dict[str, th.optim.Optimizer] = {}
        for name in [*(update.network for update in updates), *learning]:
            self.optimizers[name] = networks[name].optimizer = self.policy.make_optimizer(networks[name], learning_rate)
        self._polyaks = [Polyak(networks[one.network], networks[one.target]) for one in updates if one.target in networks]
        self.n_weights = sum(weights.numel() for one in updates for weights in networks[one.network].parameters())

    def saved_parts(self) -> list[str]:
        """Return the path of each module and optimiser that a model's file holds."""
        names = ["policy", "auxiliary"]
        for name in self.optimizers:
            owner = "auxiliary." if name in self.auxiliary else "" if hasattr(self, name) else "policy."
            names.append(f"{owner}{name}.optimizer")
        learners = {"weighting": self.weighting} | {f"auxiliary.{name}": module for name, module in self.auxiliary.items()}
        names += [f"{name}.optimizer" for name, one in learners.items() if isinstance(one, Weighting) and one.optimizer]
        return names + ["weighting"] * (self.weighting is not None)

    @classmethod
    def displaced_by(cls, name: str, value: Any, adapted: Mapping[str, Any] | None) -> dict[str, Any]:
        """Return the other settings that must change for a new value of ``name`` to count."""
        return {"rate_half_life": None} if name == "learning_rate" and "rate_half_life" in (adapted or ()) else {}

    def sync_weighting(self) -> bool:
        """Let ``weighting_kwargs`` and the weighting's own attributes agree again. Return whether either had changed."""
        if self.weighting is None:
            return False
        wanted, before = dict(self.weighting_kwargs or {}), self.weighting_settings
        self.weighting.check_names(wanted)
        for name in [name for name in wanted.keys() & before.keys() if wanted[name] != before[name]]:
            setattr(self.weighting, name, wanted[name])
        now = self.weighting_settings = self.weighting.settings()
        if wanted and now != before:
            self.weighting_kwargs = {name: now.get(name, value) for name, value in wanted.items()}
        return now != before

    @property
    def dtype_of_products(self) -> th.dtype:
        """What large matrix products and convolutions are computed in."""
        return getattr(th, self.auto_dtype if self.product_dtype == "auto" else self.product_dtype)

    def fit_inputs(self, buffer: RWSReplayBuffer) -> None:
        """Give a new agent's input encoder its statistics."""
        buffer.fit_encoder()
        for feature in self.features:
            feature.fit(self, buffer.table)
        self.policy.forget_stages()

    def connect_buffer(self, buffer: RWSReplayBuffer) -> None:
        """Let a new buffer's batches be completed and weighted by this learner."""
        buffer.complete = self.complete_batch
        if self.weighting is not None:
            buffer.set_weighting(self.weighting, self.q_value)

    @property
    def sizes(self) -> Sizes:
        """The widths of a batch's inputs, actions and goals."""
        encoder = self.policy.encoder
        return Sizes(encoder.n_inputs, self.policy.n_actions, encoder.sizes["desired_goal"], self.gamma)

    @property
    def has_discrete_actions(self) -> bool:
        """Whether actions are ``Discrete``. Losses then see an action as a one-hot row."""
        return isinstance(self.action_space, spaces.Discrete)

    def gradient_step(self, batch: Batch, due: Collection[str]) -> dict[str, th.Tensor]:
        """Update the networks that are ``due``, in order, and then the targets. Return the losses and logged figures."""
        batch, losses = self.complete_batch(batch), {}
        for update in self.network_updates():
            if update.network in due:
                loss = update.loss(batch.views.get(ACTORS_OWN, batch) if update.network == "actor" else batch)
                descend(self.optimizers[update.network], loss, self.max_grad_norm)
                losses[update.network] = loss.detach()
        if TARGETS in due:
            for polyak in self._polyaks:
                polyak.update(self.tau)
        return losses | batch.figures

    def complete_batch(self, batch: Batch) -> Batch:
        """Add to a drawn batch its inputs, its Q-values, its weights and what the losses share. The weighting learns here."""
        batch = batch.joined(self.policy.encoder)
        if self.weighting is not None and self.weighting.resample:
            batch = self.weighting.weigh(batch, self.q_value)
        if self.shares_q_values:
            batch = replace(batch, q_values=self.critic(batch.inputs, batch.actions))
        if self.weighting is not None and not self.weighting.resample:
            batch = self.weighting.weigh(batch, self.q_value)
        if ACTORS_OWN in batch.views:
            batch = self.with_weighted_view(batch, ACTORS_OWN)
        return replace(batch, shared=self.compute_shared(batch))

    @th.no_grad()
    def with_weighted_view(self, batch: Batch, name: str) -> Batch:
        """Return the batch with weights for that view too, if it has weights itself."""
        if batch.weights is None or self.weighting is None:
            return batch
        view = replace(batch.views[name], weights=self.weighting.weights(batch.views[name], self.q_value))
        return replace(batch, views={**batch.views, name: view})

    def due_at(self, n_updates: int, updates: Sequence[Update] = ()) -> frozenset[str]:
        """Return the networks that step number ``n_updates``, counted from 1, updates: by default, of all there are."""
        periods = {one.network: one.every for one in updates or self.network_updates() if one.network in self.optimizers}
        return frozenset(name for name, every in (periods | {TARGETS: self.policy_delay}).items() if n_updates % every == 0)

    def main_view(self) -> GoalView:
        """Return how the batch's own goals are drawn. A chunk of actions takes at least its own length."""
        shares = self.hindsight_share, self.logged_share, self.current_share
        discount = self.gamma if self.goal_discount is None and self.goal_test is None else self.goal_discount
        discount, n_steps = None if discount == 1 else discount, max(self.n_steps, self.chunk_size)
        return GoalView(*shares, discount=discount, n_steps=n_steps, reachable=self.random_goals == "reachable")

    def goal_views(self) -> dict[str, GoalView]:
        """Return further views of the same transitions, which losses find in ``batch.views``."""
        return (
            {}
            if self.actor_random_share is None
            else {ACTORS_OWN: self.main_view().with_random_share(self.actor_random_share)}
        )

    def goal_sampler(self) -> GoalSampler:
        """Return what draws the goals of every view."""
        return next(filter(None, (feature.goal_sampler() for feature in self.features)), GoalSampler())

    def batch_transforms(self) -> list[BatchTransform]:
        """Return what changes each batch, in order. A subclass adds its own after the inherited ones."""
        return [transform for feature in self.features for transform in feature.batch_transforms(self)]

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

    def plain_cloning_error(self, inputs: th.Tensor, logged: th.Tensor) -> th.Tensor:
        """Return the actor's error under behaviour cloning, for inputs as the actor takes them."""
        return (
            self.actor.error(inputs, logged)
            if self.has_discrete_actions
            else self.cloning_distance(self.actor(inputs), logged)
        )

    def policy_value(self, inputs: th.Tensor) -> th.Tensor:
        """Q(s, g, policy(s, g))."""
        return smallest(self.critic(inputs, self.actor(self.policy.actor_inputs(inputs))))

    def goal_value(self, observations: TensorDict) -> th.Tensor:
        """V(s, g) as a column. Planning needs only that it is higher for nearer goals."""
        return self.policy_value(self.policy.encoder(observations))
