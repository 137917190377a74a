"""Turns logged actions into what the networks see."""

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.type_aliases import TensorDict

from sb3_rws.acting.actions import ActionDecoder


class OneHotEncoder:
    """Gives each discrete action as a one-hot row."""

    def __init__(self, space: spaces.Discrete, device: th.device) -> None:
        self.choices = int(space.start) + th.arange(int(space.n), device=device)

    def __call__(self, chunks: th.Tensor, states: TensorDict) -> th.Tensor:
        return (chunks == self.choices).float()


class ActionEncoder:
    """Scales continuous actions to [-1, 1]. It is the inverse of ``decoder``."""

    def __init__(self, decoder: ActionDecoder, device: th.device) -> None:
        low, high = decoder.low.ravel().astype(float), decoder.high.ravel().astype(float)
        self.middle, self.half_range = th.tensor(np.array([high + low, high - low]) / 2, dtype=th.float32, device=device)
        self.relative = decoder.relative
        if self.relative is not None:
            precise = th.float32 if device.type == "mps" else th.float64  # Apple's GPUs lack float64
            self.actions = th.tensor(self.relative.actions, device=device)
            self.columns = th.tensor(self.relative.columns, device=device)
            self.periods = th.tensor(self.relative.periods, dtype=precise, device=device)
            self.scales = th.tensor(decoder.scales, dtype=precise, device=device)

    def __call__(self, chunks: th.Tensor, states: TensorDict) -> th.Tensor:
        """Return the encoded ``chunks``. Relative actions count from ``states``, at which the chunks start."""
        outputs = (chunks - self.middle) / self.half_range
        if self.relative is not None:
            leads = chunks[..., self.actions] - states[self.relative.key][:, None, self.columns]
            if self.relative.periods.any():
                leads = leads - self.periods * (leads / self.periods.where(self.periods > 0, th.inf)).round()
            outputs[..., self.actions] = (leads / self.scales).float()
        return outputs.clamp_(-1, 1)
