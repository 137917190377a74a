"""Advantage weighting of whole trajectories, AW (Hong et al. 2023, "Harnessing Mixed Offline RL Datasets")."""

import numpy as np
import torch as th

from sb3_rws.data.store import CHUNK_ROWS
from sb3_rws.sampling.batch import Batch
from sb3_rws.sampling.goals import GoalMix
from sb3_rws.sampling.table import TransitionTable
from sb3_rws.settings import Positive
from sb3_rws.weightings.base import QFunction, Weighting

SPARE_EPISODES = 100_000


class AdvantageWeighting(Weighting):
    """
    Favours episodes whose return, for their logged goals, beats a linear prediction from their first state and goal.

    :param temperature: Of the softmax over advantages, which are first scaled to [0, 1].
    """

    temperature: Positive = 0.1
    resample = True
    uses_q = False

    def prepare(self, table: TransitionTable) -> None:
        dataset, rng = table.dataset, np.random.default_rng(0)

        def logged(transitions: np.ndarray) -> Batch:
            return table.batch(table.sampler.relabel(rng, transitions, GoalMix(hindsight=0, logged=1)))

        chunks = np.array_split(np.arange(dataset.n_transitions), 1 + dataset.n_transitions // CHUNK_ROWS)
        rewards = th.cat([logged(chunk).rewards[:, 0] for chunk in chunks]).cpu().double().numpy()
        returns, first = np.add.reduceat(rewards, dataset.starts), logged(dataset.starts)
        starts = th.cat([first.states["observation"].flatten(1), first.desired_goals.flatten(1)], dim=1).cpu().double().numpy()
        starts, returns = starts - starts.mean(axis=0), returns - returns.mean()
        advantages = returns - starts @ np.linalg.lstsq(starts, returns, rcond=1e-6)[0]
        # With no more episodes than features the fit is exact, and only rounding errors would be left to stretch.
        weights = np.exp((advantages - advantages.max()) / max(np.ptp(advantages), 1e-3) / self.temperature)
        self.episode_weights = table.tensor(weights[:, None] / np.average(weights, weights=dataset.lengths))

    @property
    def episode_weights(self) -> th.Tensor:
        """Each episode's weight, as a column."""
        return self._padded[: int(self._padded.isfinite().sum())]

    @episode_weights.setter
    def episode_weights(self, weights: th.Tensor) -> None:
        # A compiled step reads this very memory, so new episodes go into room that is left for them.
        if len(weights) > len(vars(self).get("_padded", ())) or self._padded.device != weights.device:
            self._padded: th.Tensor = weights.new_empty(2 * len(weights) + SPARE_EPISODES, 1)
        self._padded.fill_(th.nan)[: len(weights)] = weights

    def weights(self, batch: Batch, q: QFunction) -> th.Tensor:
        return self._padded[batch.episodes]
