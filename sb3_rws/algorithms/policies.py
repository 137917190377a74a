"""The policy that every agent uses."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import PyTorchObs, Schedule
from torch import nn

from sb3_rws.networks.actors import ACTORS
from sb3_rws.networks.critic import Critic
from sb3_rws.networks.encoder import InputEncoder
from sb3_rws.networks.optimizers import QuickAdam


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
    """

    def __init__(
        self,
        observation_space: spaces.Dict,
        action_space: spaces.Box,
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
    ) -> None:
        super().__init__(
            observation_space,
            action_space,
            optimizer_class=optimizer_class,
            optimizer_kwargs=optimizer_kwargs,
            squash_output=True,
        )
        #: The arguments with their defaults filled in.
        self.arguments = {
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
        self.actor_arch, self.critic_arch = (
            (net_arch["pi"], net_arch["qf"]) if isinstance(net_arch, Mapping) else (net_arch, net_arch)
        )
        self.activation_fn = activation_fn
        self.n_actions = math.prod(action_space.shape)
        self.encoder = InputEncoder(observation_space, goal_input)
        self.actor = ACTORS[actor_kind](self.encoder, self.n_actions, self.actor_arch, activation_fn)
        self.critic = Critic(self.encoder, self.n_actions, self.critic_arch, activation_fn, n_critics, critic_layer_norm)
        self.critic_target = self._target_of(self.critic)
        if target_actor:
            self.actor_target = self._target_of(self.actor)

    def _target_of(self, network: nn.Module) -> Any:
        return copy.deepcopy(network, memo={id(self.encoder): self.encoder}).requires_grad_(False)

    def make_optimizer(self, network: nn.Module, learning_rate: float) -> th.optim.Optimizer:
        """An optimiser of the policy's kind for ``network``."""
        kind: Any = QuickAdam if self.optimizer_class is th.optim.Adam else self.optimizer_class
        return kind(network.parameters(), **self.optimizer_kwargs | {"lr": learning_rate})

    def obs_to_tensor(self, observation: Any) -> tuple[PyTorchObs, bool]:
        """As in SB3, in float32, which is all that Apple's GPUs have."""
        keys = list(self.encoder.sizes)
        if not isinstance(observation, Mapping) or observation.keys() != set(keys):
            found = f"has {list(observation)}" if isinstance(observation, Mapping) else f"is a {type(observation).__name__}"
            raise ValueError(f"The observation must be a dict with the keys {keys}, but it {found}")
        return super().obs_to_tensor({key: np.asarray(values, dtype=np.float32) for key, values in observation.items()})

    def forward(self, observation: PyTorchObs, deterministic: bool = True) -> th.Tensor:
        """Actions in [-1, 1]."""
        return self._predict(observation, deterministic)

    def _predict(self, observation: PyTorchObs, deterministic: bool = False) -> th.Tensor:
        inputs = self.encoder(observation)
        if deterministic:
            return self.actor(inputs)
        return self.actor.sample(inputs, th.randn(len(inputs), self.n_actions, device=inputs.device))

    def set_training_mode(self, mode: bool) -> None:
        if mode != self.training:  # predict() asks at every step, and walking the modules costs more than the actor
            self.train(mode)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        spaces = {"observation_space": self.observation_space, "action_space": self.action_space}
        return spaces | {"lr_schedule": self._dummy_schedule} | self.arguments
