"""GoFAR's weights (Ma et al. 2022, "How Far I'll Go: Offline Goal-Conditioned RL via f-Advantage Regression")."""

import copy
from dataclasses import replace

import numpy as np
import torch as th
from torch import nn
from torch.nn import functional as F

from sb3_rws.networks.layers import mlp
from sb3_rws.networks.optimizers import Polyak
from sb3_rws.sampling.batch import Batch
from sb3_rws.sampling.goals import GoalView
from sb3_rws.sampling.inputs import CLIP, inverse_spread, precise_mean
from sb3_rws.sampling.table import TransitionTable
from sb3_rws.settings import NonNegative, Probability, Widths
from sb3_rws.weightings.base import QFunction, Sizes, Weighting

N_GOALS_FOR_STATISTICS = 32_768


class GoFARWeighting(Weighting):
    """
    Weights a transition by ``max(0, 1 + R + gamma V(s', g) - V(s, g))``. R is the logit of a discriminator that
    tells a goal from the logged states, and V solves the dual of chi-squared state-occupancy matching.

    :param net_arch: The hidden layers of V.
    :param discriminator_arch: The hidden layers of the discriminator.
    :param gradient_penalty: The weight of the discriminator's gradient penalty.
    :param tau: The rate at which V's target network follows it.
    """

    net_arch: Widths = (256, 256)
    discriminator_arch: Widths = (256, 256, 256)
    gradient_penalty: NonNegative = 0.01
    tau: Probability = 0.0025
    learning_rate = 5e-4
    uses_q = False

    goal_mean: th.Tensor
    goal_scale: th.Tensor

    def build(self, sizes: Sizes) -> None:
        self.gamma = sizes.gamma
        self.discriminator = mlp(2 * sizes.goals, self.discriminator_arch, 1, nn.Tanh)
        self.value = mlp(sizes.inputs, self.net_arch, 1)
        self.value_target = copy.deepcopy(self.value).requires_grad_(False)
        self.polyak = Polyak(self.value, self.value_target)
        self.register_buffer("goal_mean", th.zeros(sizes.goals))
        self.register_buffer("goal_scale", th.zeros(sizes.goals))

    def prepare(self, table: TransitionTable) -> None:
        self.gamma = table.gamma if table.gamma < 1 else self.gamma
        if not self.goal_scale.any():  # a resumed run keeps the scale that its discriminator has learned on
            n_rows = len(table.dataset["achieved_goal"])
            goals = table.typical().gather("achieved_goal", np.arange(0, n_rows, 1 + n_rows // N_GOALS_FOR_STATISTICS))
            self.goal_mean.copy_(precise_mean(goals))
            self.goal_scale.copy_(inverse_spread(goals))

    def goal_views(self, main: GoalView, kinds: np.ndarray) -> dict[str, GoalView]:
        return {"first": replace(main, from_first_state=True)}

    def _pairs(self, batch: Batch, first: str) -> th.Tensor:
        goals = [batch.observations[key].flatten(1) for key in (first, "desired_goal")]
        return th.cat([(goal - self.goal_mean) * self.goal_scale for goal in goals], dim=1).clamp(-CLIP, CLIP)

    def reward(self, batch: Batch) -> th.Tensor:
        """R: the discriminator's logit for the logged state."""
        return self.discriminator(self._pairs(batch, "achieved_goal"))

    def discriminator_loss(self, batch: Batch, reward: th.Tensor | None = None) -> th.Tensor:
        at_goal, logged = self._pairs(batch, "desired_goal"), self._pairs(batch, "achieved_goal")
        reward = self.reward(batch) if reward is None else reward
        cross_entropy = F.softplus(-self.discriminator(at_goal)).mean() + F.softplus(reward).mean()
        between = th.lerp(logged, at_goal, batch.uniform(len(batch), 1)).requires_grad_()
        (slope,) = th.autograd.grad(self.discriminator(between).sum(), between, create_graph=True)
        return cross_entropy + self.gradient_penalty * (slope.norm(dim=1) - 1).square().mean()

    @th.no_grad()
    def backed_up_value(self, batch: Batch, reward: th.Tensor | None = None) -> th.Tensor:
        """``R + gamma V(s', g)``, which is GoFAR's Q-value."""
        reward = self.reward(batch) if reward is None else reward
        return reward + self.gamma**batch.n_steps * (1 - batch.dones) * self.value_target(batch.next_inputs)

    def value_loss(self, batch: Batch, reward: th.Tensor | None = None) -> th.Tensor:
        advantage = self.backed_up_value(batch, reward) - self.value(batch.inputs)
        return (1 - self.gamma) * self.value(batch.views["first"].inputs).mean() + (advantage + 1).square().mean()

    def loss(self, batch: Batch, q: QFunction) -> th.Tensor:
        reward = self.reward(batch)
        return self.discriminator_loss(batch, reward) + self.value_loss(batch, reward)

    def update(self, batch: Batch, q: QFunction) -> None:
        super().update(batch, q)
        self.polyak.update(self.tau)

    def weights(self, batch: Batch, q: QFunction) -> th.Tensor:
        return (self.backed_up_value(batch) - self.value(batch.inputs) + 1).relu()
