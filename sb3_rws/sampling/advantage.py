"""Advantage weighting of whole trajectories, AW (Hong et al. 2023, "Harnessing Mixed Offline RL Datasets")."""

import numpy as np
import torch as th

from sb3_rws.data.dataset import CHUNK_ROWS
from sb3_rws.sampling.batch import Batch
from sb3_rws.sampling.goals import GoalMix
from sb3_rws.sampling.table import TransitionTable
from sb3_rws.sampling.weighting import QFunction, Weighting
from sb3_rws.settings import Positive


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
            return Batch(table, table.sampler.relabel(rng, transitions, GoalMix(hindsight=0, logged=1)))

        chunks = np.array_split(np.arange(dataset.n_transitions), 1 + dataset.n_transitions // CHUNK_ROWS)
        returns = np.add.reduceat(np.concatenate([logged(chunk).reached for chunk in chunks]) - 1.0, dataset.starts)
        first = logged(dataset.starts)
        starts = np.column_stack([table.rows("observation", first.draw.states), first.goals]).astype(float)
        starts, returns = starts - starts.mean(axis=0), returns - returns.mean()
        advantages = returns - starts @ np.linalg.lstsq(starts, returns, rcond=1e-6)[0]
        # With no more episodes than features the fit is exact, and only rounding errors would be left to stretch.
        weights = np.exp((advantages - advantages.max()) / max(np.ptp(advantages), 1e-3) / self.temperature)
        self.episode_weights = table.tensor(weights[:, None] / np.average(weights, weights=dataset.lengths))

    def weights(self, batch: Batch, q: QFunction) -> th.Tensor:
        return self.episode_weights[batch.draw.episodes]
