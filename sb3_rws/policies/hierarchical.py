"""HIQL's policy: one actor names a subgoal, and the other acts towards it."""

from typing import Any

import torch as th

from sb3_rws.networks.actors import Actor
from sb3_rws.networks.goal_critics import SubgoalCritic, on_sphere
from sb3_rws.networks.layers import mlp
from sb3_rws.policies.flat import GoalPolicy

CODE_SIZE = 10


class HierarchicalPolicy(GoalPolicy):
    """A subgoal is a code of the critic's, of ``critic_kwargs["latent_size"]`` values."""

    critic: SubgoalCritic

    def __init__(self, *args: Any, critic_kwargs: dict[str, Any] | None = None, **kwargs: Any) -> None:
        kwargs.update(critic_kind="subgoal", critic_kwargs={"latent_size": CODE_SIZE} | (critic_kwargs or {}))
        super().__init__(*args, **kwargs)
        self.high_actor = mlp(self.encoder.n_inputs, self.actor_arch, self.critic.latent_size, self.activation_fn)

    def _make_actor(self, kind: type[Actor]) -> Actor:
        n_inputs = self.encoder.n_state_inputs + self.arguments["critic_kwargs"]["latent_size"]
        return kind(self.encoder, self.n_actions, self.actor_arch, self.activation_fn, n_inputs)

    def actor_inputs(self, inputs: th.Tensor) -> th.Tensor:
        return self.critic.with_code(inputs, on_sphere(self.high_actor(inputs)))
