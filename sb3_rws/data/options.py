"""What a user can tell the readers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sb3_rws.data.errors import DEFAULT_MAX_BYTES, DatasetError


@dataclass(frozen=True)
class ReadOptions:
    """
    :param goal_columns: The columns of the observation that are the achieved goal, for data that stores none.
    :param columns: For CSV, the column names of each field, where the header does not follow the naming rule.
    :param decimal: For CSV, ``"."`` or ``","``, where the file leaves it open.
    :param allow_pickle: Read a saved ``HerReplayBuffer``. This runs any code in the file.
    :param max_bytes: Refuse a file that declares more data than this.
    """

    goal_columns: Sequence[int] | slice | None = None
    columns: Mapping[str, str | Sequence[str]] | None = None
    decimal: str | None = None
    allow_pickle: bool = False
    max_bytes: int = DEFAULT_MAX_BYTES

    def goals_in(self, observations: np.ndarray) -> np.ndarray:
        """The achieved goals within ``observations``."""
        if self.goal_columns is None:
            raise DatasetError(
                "'achieved_goal' ('ag') is missing. If the goal is part of the observation, "
                "name its columns: goal_columns=[0, 1] (--goal-columns 0 1)"
            )
        observations = np.asarray(observations)
        try:
            return observations[:, self.goal_columns if isinstance(self.goal_columns, slice) else list(self.goal_columns)]
        except (IndexError, TypeError):
            raise DatasetError(
                f"goal_columns={self.goal_columns} does not fit an 'observation' of shape {observations.shape}"
            ) from None
