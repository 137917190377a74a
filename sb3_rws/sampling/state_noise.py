"""Noise on the states of a batch."""

import numpy as np
import torch as th
from stable_baselines3.common.type_aliases import TensorDict

from sb3_rws.acting.stages import HISTORY
from sb3_rws.data import GoalDataset
from sb3_rws.data.motion import some_transitions
from sb3_rws.data.pictures import is_picture
from sb3_rws.sampling.device_rows import upload

#: So many rows lose their history, as at an episode's start, so that the policy does not only go on as it moved.
HISTORY_DROPOUT = 0.2


class StateNoise:
    """Moves a state as if it had been elsewhere: a column that the observation and the achieved goal share moves in both."""

    def __init__(self, dataset: GoalDataset, size: float, state_key: str = "observation") -> None:
        """Pictures get none: they have crops of their own."""
        rows, self.state_key = some_transitions(dataset, 10_000)[1], state_key
        fields = dict.fromkeys((state_key, "achieved_goal"))
        self.widths = {field: dataset[field].shape[1] for field in fields if not is_picture(dataset[field])}
        sample = np.hstack([np.empty((len(rows), 0), np.float32), *(dataset[field][rows] for field in self.widths)])
        _, firsts, self.twins = np.unique(sample, axis=1, return_index=True, return_inverse=True)
        self.spreads = size * sample[:, firsts].std(axis=0)

    def add_to(self, states: TensorDict, rng: np.random.Generator) -> None:
        """Change ``states`` in place."""
        now = states[self.state_key]
        noise = (self.spreads * rng.standard_normal((len(now), len(self.spreads)), np.float32))[:, self.twins.ravel()]
        parts = dict(zip(self.widths, upload(noise, now.device).split([*self.widths.values()], 1), strict=False))
        for field, part in parts.items():
            states[field].flatten(1)[:, : part.shape[1]].add_(part)
        if HISTORY in states and self.state_key in parts:
            is_kept = upload(rng.random((len(now), 1, 1)) >= HISTORY_DROPOUT, now.device)
            states[HISTORY] = th.where(is_kept, states[HISTORY] + parts[self.state_key][:, None], now.flatten(1)[:, None])
