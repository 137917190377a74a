"""What a user can tell the readers."""

import difflib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Self

import numpy as np

from sb3_rws.data.columns import Description, columns_matching
from sb3_rws.data.errors import DEFAULT_MAX_BYTES, DatasetError, MissingGoalError, UnusedOptionError, listed
from sb3_rws.data.names import EXTRA_PREFIX, MARKERS, VECTORS
from sb3_rws.data.pictures import is_picture


@dataclass(frozen=True)
class ReadOptions:
    """
    The keywords of :func:`~sb3_rws.load_dataset`.

    :param goal_columns: The columns of the observation that are the achieved goal: numbers from 0, names or globs.
    :param columns: The columns or arrays of each field, where their names do not follow the rule. The fields are
        ``observation``, ``achieved_goal``, ``desired_goal``, ``action``, ``next_observation``, ``next_achieved_goal``,
        ``extra/<key>``, ``episode``, ``step``, ``time`` and ``done``. A table's columns can also be given by number.
    :param decimal: For numbers stored as text, ``"."`` or ``","``, where the file leaves it open.
    :param allow_pickle: Read a pickle that holds objects other than arrays and replay buffers. This runs any code in it.
    :param max_bytes: Refuse a source that declares more data than this.
    :param episode_ends: The only columns or arrays that may end an episode. With ``[]``, the file is one episode.
    :param pictures: With False, pictures and videos that lie beside the observation are not read.
    :param names: With False, the columns' names and units are dropped, so that datasets are joined by position.
    :param fps: The steps per second, where the source has none or a wrong one.
    :param dummy_first_action: Whether each row's action is the one that led to its state. By default the data tells.
    :param cut: Cut episodes after every so many steps, or with ``"jumps"`` where the state jumps as in a reset.
    :param episodes: The numbers of the episodes to keep, from 0, or the name of a split that the source has.
    :param drop_episodes: The numbers of the episodes to leave out.
    :param trim_idle: Leave out the steps at an episode's start and end in which nothing moves.
    :param picture_size: Shrink pictures by a whole factor, until no side is longer. A LeRobot folder's are then decoded
        only once, into the cache folder.
    :param goal_camera: The camera whose picture is the achieved goal: its name, or a glob, such as ``"*"``. Of several
        that match, it is the one whose view moves least.
    """

    goal_columns: Sequence[int | str] | slice | None = None
    columns: Mapping[str, str | int | Sequence[str | int]] | None = None
    decimal: str | None = None
    allow_pickle: bool = False
    max_bytes: int = DEFAULT_MAX_BYTES
    episode_ends: str | Sequence[str] | None = None
    #: The file is one of many in a folder, and so one episode if nothing marks an end.
    is_part: bool = False
    pictures: bool = True
    names: bool = True
    fps: float | None = None
    dummy_first_action: bool | None = None
    cut: int | str | None = None
    episodes: Sequence[int] | str | None = None
    drop_episodes: Sequence[int] | None = None
    trim_idle: bool = False
    picture_size: int | None = None
    goal_camera: str | None = None
    actions: str | None = None
    #: Downloads these files and folders, if the source is on the Hub.
    fetch: Callable[[Iterable[Path]], None] = lambda _: None

    def __post_init__(self) -> None:
        if self.cut not in (None, "jumps") and not (isinstance(self.cut, Integral) and int(self.cut) > 0):
            raise DatasetError(f"cut must be a number of steps or 'jumps', not {self.cut!r}")
        if self.fps is not None and not (isinstance(self.fps, Real) and 0 < self.fps < np.inf):
            raise DatasetError(f"fps must be a number above 0, not {self.fps!r}")
        if self.picture_size is not None and not (isinstance(self.picture_size, Integral) and int(self.picture_size) > 0):
            raise DatasetError(f"picture_size must be a number of pixels, not {self.picture_size!r}")
        if self.goal_camera is not None and self.goal_columns is not None:
            raise DatasetError(
                "goal_camera and goal_columns each name the achieved goal. For both, see goal_cameras= of OfflineEnv"
            )
        if isinstance(self.episodes, Real):
            raise DatasetError(f"episodes must be a list of numbers or the name of a split, not {self.episodes!r}")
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
        known = [field.name for field in fields(cls) if field.name not in ("is_part", "fetch")]
        for name in given.keys() - set(known):
            hint = "".join(f" Did you mean '{close}'?" for close in difflib.get_close_matches(name, known, n=1))
            raise TypeError(f"Datasets have no option '{name}'.{hint} The options are: {', '.join(known)}.")
        return cls(**given)

    @property
    def named(self) -> dict[str, list[Any]]:
        """``columns``, with a list for every field."""
        given: Mapping[str, Any] = self.columns or {}
        return {str(field): [names] if isinstance(names, str | Integral) else list(names) for field, names in given.items()}

    @property
    def of_episodes(self) -> bool:
        """Whether any option changes or chooses whole episodes."""
        chosen = self.dummy_first_action, self.cut, self.episodes, self.drop_episodes
        return self.trim_idle or any(option is not None for option in chosen)

    def refuse(self, *options: str, source: str) -> None:
        """Raise if any of ``options`` was given, since ``source`` would ignore it."""
        for option in options:
            if getattr(self, option) not in (None, {}):
                error = UnusedOptionError(f"{option}= (--{option.replace('_', '-')}) does not apply to {source}; leave it out")
                error.option = option
                raise error

    def split_among(self, splits: Mapping[str, Any]) -> Any:
        """Return the split that ``episodes`` names, or None if it names none."""
        if isinstance(self.episodes, str) and self.episodes not in splits:
            raise DatasetError(
                f"it has no split '{self.episodes}'. " + (f"Its splits are {listed(splits)}" if splits else "It has no splits")
            )
        return splits[self.episodes] if isinstance(self.episodes, str) else None

    def for_columns(self, names: Sequence[str] | None, observations: Any) -> Self:
        """Return the options with numbers for the names and globs in ``goal_columns``."""
        wanted = [self.goal_columns] if isinstance(self.goal_columns, str) else self.goal_columns
        if not isinstance(wanted, list | tuple) or not any(isinstance(one, str) for one in wanted):
            return self
        width = len(names) if names else np.size(observations[0])
        numbers = [column for one in wanted for column in columns_matching(one, names, width, "goal_columns")]
        return replace(self, goal_columns=list(dict.fromkeys(numbers)))

    def with_goal(self, description: Description) -> Description:
        """Return ``description`` with the names and units that the achieved goal takes from the observation."""
        columns: Any = self.goal_columns
        return description if columns is None else description.picking("achieved_goal", "observation", columns)

    def goals_in(self, observations: np.ndarray) -> np.ndarray:
        """Return the achieved goals within ``observations``."""
        if is_picture(observations):
            if self.goal_columns not in (None, slice(None)):
                raise DatasetError("goal_columns does not apply to an 'observation' that is a picture")
            return observations
        if self.goal_camera is not None:
            return observations  # until the camera's pictures take their place
        if self.goal_columns is None:
            raise MissingGoalError(
                "'achieved_goal' ('ag') is missing. If the goal is part of the observation, "
                "name its columns: goal_columns=[0, 1] (--goal-columns 0 1)"
            )
        observations = np.asarray(observations)
        observations = observations[:, None] if observations.ndim == 1 else observations
        try:
            columns: Any = self.goal_columns
            return observations[:, columns if isinstance(columns, slice) else list(columns)]
        except (IndexError, TypeError):
            raise DatasetError(
                f"goal_columns={self.goal_columns} does not fit an 'observation' of shape {observations.shape}: "
                "it is a list of names, or of column numbers counted from 0"
            ) from None
