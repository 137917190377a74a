"""A reproducible sequence of batches."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch as th

from sb3_rws.sampling.batch import Batch
from sb3_rws.sampling.goals import GoalMix, GoalView, Lots
from sb3_rws.sampling.table import TransitionTable

BLOCK_ROWS = 16_384

#: The further views that a batch needs, given the kinds of its own goals.
ViewsFor = Callable[[np.ndarray], Mapping[str, GoalView]]


class _Block(NamedTuple):
    key: tuple[int, int]
    lots: Lots
    rows: Batch


class BatchStream:
    """
    Batch number k depends only on the seed, k and the size, so a step count is all the state that a resume needs.
    The rows of many batches are gathered at once, which costs less than each by itself.
    """

    def __init__(self, table: TransitionTable, mix: GoalMix, seed: int, views_for: ViewsFor = lambda _: {}) -> None:
        self.table, self.mix, self.seed, self.views_for = table, GoalView(**vars(mix)), seed, views_for
        #: The views that most batches have.
        self.usual_views = views_for(table.sampler.uniform(np.random.default_rng(0), BLOCK_ROWS, mix).kinds)
        self._block: _Block | None = None

    def batch(self, number: int, size: int) -> Batch:
        """Also seeds the noise that the batch gives out."""
        if size < 1:
            raise ValueError(f"The batch size must be at least 1, not {size}")
        per_block = max(BLOCK_ROWS // size, 1)
        block_number, position = divmod(number, per_block)
        if self._block is None or self._block.key != (block_number, size):
            lots = self.table.sampler.lots(np.random.default_rng([self.seed, block_number, size]), per_block * size)
            self._block = _Block((block_number, size), lots, self.table.batch_with_views(lots, self.mix, self.usual_views))
        rows = slice(position * size, (position + 1) * size)
        batch = self._block.rows[rows]
        if (views := self.views_for(batch.draw.kinds)) != self.usual_views:
            batch = self.table.batch_with_views(Lots._make(values[rows] for values in self._block.lots), self.mix, views)
        self.table.generator.manual_seed(self.seed + number)
        return replace(batch, number=th.full((), number, device=self.table.device))
