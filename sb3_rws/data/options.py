"""What a user can tell the readers."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, Self

import numpy as np

from sb3_rws.data.errors import DEFAULT_MAX_BYTES, DatasetError, MissingGoalError, UnusedOptionError
from sb3_rws.data.names import EXTRA_PREFIX, MARKERS, VECTORS
from sb3_rws.data.pictures import is_picture


@dataclass(frozen=True)
class ReadOptions:
    """
    :param goal_columns: The columns of the observation that are the achieved goal, counted from 0.
    :param columns: The columns or arrays of each field, where their names do not follow the rule. The fields are
        ``observation``, ``achieved_goal``, ``desired_goal``, ``action``, ``next_observation``, ``next_achieved_goal``,
        ``extra/<key>``, ``episode``, ``step``, ``time`` and ``done``. A table's columns can also be given by number.
    :param decimal: For numbers stored as text, ``"."`` or ``","``, where the file leaves it open.
    :param allow_pickle: Read a saved ``HerReplayBuffer``. This runs any code in the file.
    :param max_bytes: Refuse a source that declares more data than this.
    :param episode_ends: The only columns or arrays that may end an episode. With ``[]``, the file is one episode.
    :param pictures: With False, pictures and videos that lie beside the observation are not read.
    """

    goal_columns: Sequence[int] | slice | None = None
    columns: Mapping[str, str | int | Sequence[str | int]] | None = None
    decimal: str | None = None
    allow_pickle: bool = False
    max_bytes: int = DEFAULT_MAX_BYTES
    episode_ends: str | Sequence[str] | None = None
    #: The file is one of many in a folder, and so one episode if nothing marks an end.
    is_part: bool = False
    pictures: bool = True

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise DatasetError(f"decimal must be '.' or ',', not {self.decimal!r}")
        if not isinstance(self.max_bytes, Real):
            raise DatasetError(f"max_bytes must be a number, not {self.max_bytes!r}")
        if not isinstance(self.allow_pickle, Integral):  # the text "False" would allow it
            raise DatasetError(f"allow_pickle must be True or False, not {self.allow_pickle!r}")
        if not isinstance(self.columns, Mapping | None):
            raise DatasetError(f"columns= must be a dict such as {{'observation': ['x', 'y']}}, not {self.columns!r}")
        known = [*VECTORS, *MARKERS]
        if unknown := [field for field in self.named if field not in known and not field.startswith(EXTRA_PREFIX)]:
            raise DatasetError(f"columns= has unknown fields {unknown}; the fields are {known} and '{EXTRA_PREFIX}<key>'")

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Self:
        """The options among a user's keyword arguments, with a hint for a misspelt one."""
        known = [field.name for field in fields(cls) if field.name != "is_part"]
        for name in given.keys() - set(known):
            hint = "".join(f" Did you mean '{close}'?" for close in difflib.get_close_matches(name, known, n=1))
            raise TypeError(f"Datasets have no option '{name}'.{hint} The options are: {', '.join(known)}.")
        return cls(**given)

    @property
    def named(self) -> dict[str, list[Any]]:
        """``columns``, with a list for every field."""
        given: Mapping[str, Any] = self.columns or {}
        return {str(field): [names] if isinstance(names, str | Integral) else list(names) for field, names in given.items()}

    def refuse(self, *options: str, source: str) -> None:
        """Raise if any of ``options`` was given, since ``source`` would ignore it."""
        for option in options:
            if getattr(self, option) not in (None, {}):
                error = UnusedOptionError(f"{option}= (--{option.replace('_', '-')}) does not apply to {source}; leave it out")
                error.option = option
                raise error

    def goals_in(self, observations: np.ndarray) -> np.ndarray:
        """The achieved goals within ``observations``."""
        if is_picture(observations):
            if self.goal_columns not in (None, slice(None)):
                raise DatasetError("goal_columns does not apply to an 'observation' that is a picture")
            return observations
        if self.goal_columns is None:
            raise MissingGoalError(
                "'achieved_goal' ('ag') is missing. If the goal is part of the observation, "
                "name its columns: goal_columns=[0, 1] (--goal-columns 0 1)"
            )
        observations = np.asarray(observations)
        observations = observations[:, None] if observations.ndim == 1 else observations
        try:
            return observations[:, self.goal_columns if isinstance(self.goal_columns, slice) else list(self.goal_columns)]
        except (IndexError, TypeError):
            raise DatasetError(
                f"goal_columns={self.goal_columns} does not fit an 'observation' of shape {observations.shape}: "
                "it is a list of column numbers, counted from 0"
            ) from None
