"""A network that gives the number of steps from a state to a goal."""

from collections.abc import Sequence

import torch as th
from torch import nn

from sb3_rws.networks.layers import mlp
from sb3_rws.sampling.batch import Batch

#: Its output is this plus the logarithm of the steps, so that it starts near a usual number.
OFFSET = 3.0


class StepsToGoal(nn.Module):
    """D(s, g): the median of the steps that the log took from states like s until it arrived at later states like g."""

    def __init__(self, n_inputs: int, widths: Sequence[int]) -> None:
        super().__init__()
        self.layers = mlp(n_inputs, widths, 1)

    def log_steps(self, inputs: th.Tensor) -> th.Tensor:
        """Return log D as a column. On this scale, the last steps to a goal count as much as all those before."""
        return self.layers(inputs) + OFFSET

    def forward(self, inputs: th.Tensor) -> th.Tensor:
        return self.log_steps(inputs).clamp(0, 20).exp()

    def loss(self, batch: Batch) -> th.Tensor:
        """The absolute error, summed over the transitions whose goal is a later state. It needs ``ProgressLabels``."""
        errors = batch.steps_to_arrival.clamp(min=1).log() - self.log_steps(batch.inputs)
        return (batch.is_hindsight * errors.abs()).sum()
