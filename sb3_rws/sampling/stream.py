"""A reproducible sequence of batches."""

import numpy as np

from sb3_rws.sampling.batch import Batch, Part
from sb3_rws.sampling.goals import GoalMix
from sb3_rws.sampling.table import TransitionTable

BLOCK_ROWS = 16_384


class BatchStream:
    """Batch number k depends only on the seed, k and the size, so a step count is all the state that a resume needs."""

    def __init__(self, table: TransitionTable, mix: GoalMix, seed: int) -> None:
        self.table, self.mix, self.seed = table, mix, seed
        self._block: tuple[tuple[int, int], Batch] | None = None

    def batch(self, number: int, size: int) -> Batch:
        """Also seeds the noise that the batch gives out."""
        if size < 1:
            raise ValueError(f"The batch size must be at least 1, not {size}")
        per_block = max(BLOCK_ROWS // size, 1)
        block_number, position = divmod(number, per_block)
        if self._block is None or self._block[0] != (block_number, size):
            rng = np.random.default_rng([self.seed, block_number, size])
            self._block = (
                (block_number, size),
                Batch(self.table, self.table.sampler.uniform(rng, per_block * size, self.mix)),
            )
        self.table.generator.manual_seed(self.seed + number)
        return self._block[1][Part(position, size)]
