"""Actors. Each maps observations, or inputs that are already encoded, to actions in [-1, 1]."""

import math
from collections.abc import Sequence
from typing import ClassVar

import torch as th
from stable_baselines3.common.type_aliases import PyTorchObs
from torch import nn
from torch.nn import functional as F

from sb3_rws.networks.layers import mlp
from sb3_rws.sampling.inputs import InputEncoder

LOG_STD_RANGE = (-5.0, 2.0)
LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)


class Actor(nn.Module):
    """A deterministic actor."""

    outputs_per_action: ClassVar[int] = 1
    optimizer: th.optim.Optimizer

    def __init__(self, encoder: InputEncoder, n_actions: int, widths: Sequence[int], activation_fn: type[nn.Module]) -> None:
        super().__init__()
        self.encoder = encoder
        self.body = mlp(encoder.n_inputs, widths, self.outputs_per_action * n_actions, activation_fn)

    def _outputs(self, inputs: PyTorchObs) -> th.Tensor:
        return self.body(self.encoder(inputs) if isinstance(inputs, dict) else inputs)

    def forward(self, inputs: PyTorchObs) -> th.Tensor:
        """The most likely action."""
        return self._outputs(inputs).tanh()

    def sample(self, inputs: PyTorchObs, noise: th.Tensor) -> th.Tensor:
        """An action for each row of standard normal ``noise``, which may have a leading axis of repeats."""
        return self(inputs).expand_as(noise)


class GaussianActor(Actor):
    """A Gaussian around a bounded mean, with a learned spread that does not depend on the state."""

    def __init__(self, encoder: InputEncoder, n_actions: int, widths: Sequence[int], activation_fn: type[nn.Module]) -> None:
        super().__init__(encoder, n_actions, widths, activation_fn)
        self.log_std = nn.Parameter(th.zeros(n_actions))

    def sample(self, inputs: PyTorchObs, noise: th.Tensor) -> th.Tensor:
        return self.around(self(inputs), noise)

    def around(self, means: th.Tensor, noise: th.Tensor) -> th.Tensor:
        """Like :meth:`sample`, for ``means`` that this actor has computed already."""
        return (means + self.log_std.clamp(*LOG_STD_RANGE).exp() * noise).clamp(-1, 1)

    def log_prob(self, means: th.Tensor, actions: th.Tensor) -> th.Tensor:
        """The log-density of ``actions`` around this actor's ``means``, as a column."""
        log_std = self.log_std.clamp(*LOG_STD_RANGE)
        return -(0.5 * ((actions - means) / log_std.exp()).square() + log_std + LOG_SQRT_2PI).sum(dim=-1, keepdim=True)


class SquashedGaussianActor(Actor):
    """SAC's actor: a Gaussian with a spread for each state, passed through tanh."""

    outputs_per_action = 2

    def forward(self, inputs: PyTorchObs) -> th.Tensor:
        return self._outputs(inputs).chunk(2, dim=-1)[0].tanh()

    def sample(self, inputs: PyTorchObs, noise: th.Tensor) -> th.Tensor:
        return self.sample_with_log_prob(inputs, noise)[0]

    def sample_with_log_prob(self, inputs: PyTorchObs, noise: th.Tensor) -> tuple[th.Tensor, th.Tensor]:
        """Actions, and their log-densities as a column."""
        means, log_std = self._outputs(inputs).chunk(2, dim=-1)
        log_std = log_std.clamp(*LOG_STD_RANGE)
        raw = means + log_std.exp() * noise
        log_slope = 2 * (math.log(2) - raw - F.softplus(-2 * raw))  # log(1 - tanh^2), without cancellation
        return raw.tanh(), -(0.5 * noise.square() + log_std + LOG_SQRT_2PI + log_slope).sum(dim=-1, keepdim=True)


ACTORS = {"deterministic": Actor, "gaussian": GaussianActor, "squashed_gaussian": SquashedGaussianActor}
