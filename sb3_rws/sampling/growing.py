"""A dataset that new episodes are added to, without copying it each time."""

import numpy as np

from sb3_rws.data.dataset import GoalDataset
from sb3_rws.data.episodes import Episode
from sb3_rws.data.pictures import roomy_array


class GrowingDataset:
    """Keeps the fields of ``start``, in arrays that have room to spare."""

    def __init__(self, start: GoalDataset) -> None:
        self._arrays, self._lengths = dict(start.arrays), start.lengths.tolist()
        self._n_rows = {field: len(array) for field, array in self._arrays.items()}
        self._source = start.source

    def add(self, episode: Episode) -> None:
        """A field that the episode lacks repeats the last row before it."""
        for field, array in self._arrays.items():
            used = self._n_rows[field]
            rows = episode[field] if field in episode else array[used - 1 : used].repeat(len(episode["observation"]), axis=0)
            if used + len(rows) > len(array):
                self._arrays[field] = roomy_array((int(1.5 * (used + len(rows))), *array.shape[1:]), array.dtype)
                self._arrays[field][:used] = array[:used]
            self._arrays[field][used : used + len(rows)], self._n_rows[field] = rows, used + len(rows)
        self._lengths.append(len(episode["action"]))

    def now(self) -> GoalDataset:
        """All episodes so far. Later ones do not change it."""
        arrays = {field: array[: self._n_rows[field]] for field, array in self._arrays.items()}
        return GoalDataset(arrays, np.array(self._lengths), source=self._source, is_checked=True)
