"""The policy that every agent uses."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import PyTorchObs, Schedule, TensorDict
from torch import nn

from sb3_rws.envs.spaces import ActionSpace
from sb3_rws.networks.actors import ACTORS, Actor
from sb3_rws.networks.eyes import eyes_for
from sb3_rws.networks.goal_critics import CRITICS
from sb3_rws.networks.optimizers import QuickAdam
from sb3_rws.policies.memory import Memory
from sb3_rws.policies.planner import Planner
from sb3_rws.sampling.inputs import InputEncoder


class GoalPolicy(BasePolicy):
    """
    An actor and critics behind one input encoder. It is the ``"MultiInputPolicy"`` of every agent, and the
    arguments after ``lr_schedule`` are their ``policy_kwargs``.

    :param net_arch: Hidden layers, as one list or as ``dict(pi=[...], qf=[...])``.
    :param activation_fn: The hidden layers' activation.
    :param goal_input: ``"difference"``, ``"plain"`` or ``"rotation"``; see :class:`InputEncoder`.
    :param n_critics: The size of the ensemble of Q-functions.
    :param critic_layer_norm: Put a LayerNorm after each hidden layer of the critics.
    :param actor_kind: ``"deterministic"``, ``"gaussian"`` or ``"squashed_gaussian"``. The algorithm sets it.
    :param target_actor: Keep a target copy of the actor. The algorithm sets it.
    :param optimizer_class: Adam by default, in its fused form.
    :param optimizer_kwargs: For ``optimizer_class``, apart from the learning rate.
    :param graph: What a planner follows. The agent sets it.
    :param chunk_size: How many actions the actor gives at once. The agent sets it.
    :param critic_kind: The form of the critic. The algorithm sets it.
    :param critic_kwargs: For that form, such as the ``latent_size`` of CRL's, QRL's and HIQL's.
    :param picture_encoder: ``"cnn"``, or a pretrained model: its name on the Hugging Face Hub, or its folder.
    :param picture_config: That model's architecture, which lets a saved policy load without it. The policy sets it.
    """

    def __init__(
        self,
        observation_space: spaces.Dict,
        action_space: ActionSpace,
        lr_schedule: Schedule,
        net_arch: Sequence[int] | Mapping[str, Sequence[int]] = (256, 256),
        activation_fn: type[nn.Module] = nn.ReLU,
        goal_input: str = "difference",
        n_critics: int = 2,
        critic_layer_norm: bool = False,
        actor_kind: str = "deterministic",
        target_actor: bool = True,
        optimizer_class: type[th.optim.Optimizer] = th.optim.Adam,
        optimizer_kwargs: dict[str, Any] | None = None,
        chunk_size: int = 1,
        graph: Mapping[str, np.ndarray] | None = None,
        critic_kind: str = "q",
        critic_kwargs: Mapping[str, Any] | None = None,
        picture_encoder: str = "cnn",
        picture_config: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(
            observation_space,
            action_space,
            optimizer_class=optimizer_class,
            optimizer_kwargs=optimizer_kwargs,
            squash_output=isinstance(action_space, spaces.Box),
        )
        #: The arguments with their defaults filled in.
        self.arguments: dict[str, Any] = {
            "net_arch": net_arch,
            "activation_fn": activation_fn,
            "goal_input": goal_input,
            "n_critics": n_critics,
            "critic_layer_norm": critic_layer_norm,
            "actor_kind": actor_kind,
            "target_actor": target_actor,
            "optimizer_class": optimizer_class,
            "optimizer_kwargs": optimizer_kwargs,
        }
        self.arguments |= {"chunk_size": chunk_size} if chunk_size > 1 else {}
        self.arguments |= {"critic_kind": critic_kind, "critic_kwargs": critic_kwargs} if critic_kind != "q" else {}
        self.actor_arch, self.critic_arch = (
            (net_arch["pi"], net_arch["qf"]) if isinstance(net_arch, Mapping) else (net_arch, net_arch)
        )
        self.activation_fn, self.planner = activation_fn, None if graph is None else Planner(graph)
        self.chunk_size, self.n_actions = chunk_size, chunk_size * spaces.flatdim(action_space)
        self._shapes = {key: space.shape for key, space in observation_space.items()}
        #: Turns pictures into the features that all other networks see in their place.
        self.eyes = eyes_for(observation_space, str(picture_encoder), picture_config)
        if self.eyes is not None:
            self.arguments |= {"picture_encoder": str(picture_encoder), "picture_config": self.eyes.config}
        self.encoder = InputEncoder(self.eyes.feature_space if self.eyes else observation_space, goal_input)
        self.actor = self._make_actor(ACTORS["categorical" if isinstance(action_space, spaces.Discrete) else actor_kind])
        layers = self.critic_arch, activation_fn, n_critics, critic_layer_norm
        self.critic = CRITICS[critic_kind](self.encoder, self.n_actions, *layers, **critic_kwargs or {})
        self.critic_target = self._target_of(self.critic)
        if target_actor:
            self.actor_target = self._target_of(self.actor)

    def _make_actor(self, kind: type[Actor]) -> Actor:
        return kind(self.encoder, self.n_actions, self.actor_arch, self.activation_fn)

    def _target_of(self, network: nn.Module) -> Any:
        return copy.deepcopy(network, memo={id(self.encoder): self.encoder}).requires_grad_(False)

    def make_optimizer(self, network: nn.Module, learning_rate: float) -> th.optim.Optimizer:
        """An optimiser of the policy's kind for ``network``."""
        kind: Any = QuickAdam if self.optimizer_class is th.optim.Adam else self.optimizer_class
        return kind(network.parameters(), **self.optimizer_kwargs | {"lr": learning_rate})

    def obs_to_tensor(self, observation: Any) -> tuple[PyTorchObs, bool]:
        """As in SB3, in float32, which is all that Apple's GPUs have. A picture becomes its features."""
        keys = list(self.encoder.sizes)
        if not isinstance(observation, Mapping) or observation.keys() != set(keys):
            found = f"has {list(observation)}" if isinstance(observation, Mapping) else f"is a {type(observation).__name__}"
            raise ValueError(f"The observation must be a dict with the keys {keys}, but it {found}")
        if self.eyes is not None:
            return self.eyes.observed(observation)
        arrays, shapes = {key: np.array(values, dtype=np.float32) for key, values in observation.items()}, self._shapes
        if any(values.shape != shapes[key] for key, values in arrays.items()):
            return super().obs_to_tensor(arrays)
        device = self.encoder.mean.device  # for a single observation, SB3's way costs as much as the actor
        return {key: th.as_tensor(values[None], device=device) for key, values in arrays.items()}, False

    def forward(self, observation: PyTorchObs, deterministic: bool = True) -> th.Tensor:
        """Actions in [-1, 1], or discrete ones."""
        return self._predict(observation, deterministic)

    @th.no_grad()
    def predict(
        self,
        observation: Any,
        state: tuple[np.ndarray, ...] | None = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = False,
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...] | None]:
        """As in SB3. Without ``state``, every step starts a new chunk, and the planner cannot tell that it is stuck."""
        if self.chunk_size == 1 and self.planner is None:
            return super().predict(observation, state, episode_start, deterministic)
        self.set_training_mode(False)
        tensors, is_batch = cast(tuple[TensorDict, bool], self.obs_to_tensor(observation))
        achieved, desired = (tensors[key].flatten(1).cpu().numpy() for key in ("achieved_goal", "desired_goal"))
        memory = Memory.of(state, episode_start, desired, (self.chunk_size, *(self.action_space.shape or ())))
        if self.planner is not None:
            progress = [None] * len(desired) if state is None and episode_start is None else memory.progress
            waypoints = np.array(list(map(self.planner.waypoint, achieved, desired, progress)))
            tensors["desired_goal"] = th.as_tensor(waypoints, device=tensors["desired_goal"].device)
        if (is_spent := memory.played == self.chunk_size).any():
            chunks = self._chunks(tensors, deterministic).cpu().numpy().reshape(memory.chunks.shape)
            chunks = self.unscale_action(chunks) if self.squash_output else chunks
            memory.chunks[is_spent], memory.played[is_spent] = chunks[is_spent], 0
        actions = memory.chunks[np.arange(len(desired)), memory.played].astype(np.float32 if self.squash_output else np.int64)
        return actions if is_batch else actions[0], memory._replace(played=memory.played + 1)

    def _predict(self, observation: PyTorchObs, deterministic: bool = False) -> th.Tensor:
        chunks = self._chunks(observation, deterministic)
        return chunks if self.chunk_size == 1 else chunks[:, : self.n_actions // self.chunk_size]

    def _chunks(self, observation: PyTorchObs, deterministic: bool) -> th.Tensor:
        inputs = self.actor_inputs(self.encoder(self.eyes(observation) if self.eyes else observation))
        noise = None if deterministic else th.randn(len(inputs), self.n_actions, device=inputs.device)
        actions = self.actor(inputs) if noise is None else self.actor.sample(inputs, noise)
        return actions.argmax(dim=1) + int(space.start) if isinstance(space := self.action_space, spaces.Discrete) else actions

    def actor_inputs(self, inputs: th.Tensor) -> th.Tensor:
        """What the actor is given, for a state and its goal."""
        return inputs

    def set_training_mode(self, mode: bool) -> None:
        if mode != self.training:  # predict() asks at every step, and walking the modules costs more than the actor
            self.train(mode)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        spaces = {"observation_space": self.observation_space, "action_space": self.action_space}
        return (
            spaces
            | {"lr_schedule": self._dummy_schedule}
            | self.arguments
            | ({"graph": self.planner.graph} if self.planner else {})
        )
