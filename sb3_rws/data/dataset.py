"""The one in-memory form of logged episodes."""

import copy
import hashlib
import json
import warnings
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any, Self

import numpy as np

from sb3_rws.data.episodes import STATE_FIELDS, STEP_FIELDS, Episode, canonical_episode
from sb3_rws.data.errors import DatasetError, naming
from sb3_rws.files import PathLike

CHUNK_ROWS = 16_384


def row_chunks(array: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Pieces of ``array`` with their first row, so that a scan takes little memory."""
    for start in range(0, len(array), CHUNK_ROWS):
        yield start, array[start : start + CHUNK_ROWS]


def _read_only(array: np.ndarray, dtype: type) -> np.ndarray:
    view: np.ndarray = np.ascontiguousarray(array, dtype=dtype).view()
    view.flags.writeable = False
    return view


class GoalDataset:
    """
    Immutable episodes of any lengths, end to end in flat float32 arrays.

    Build one with :meth:`from_episodes` or :func:`~sb3_rws.load_dataset`. ``dataset[field]`` is a flat array:
    ``action`` and ``desired_goal`` have a row per transition, and the other fields a row per state.

    :param arrays: The flat arrays by field. They are not copied.
    :param lengths: The number of transitions in each episode.
    :param metadata: How the data was made, as JSON-compatible values.
    :param source: The file or name it was read from, for messages.
    """

    def __init__(
        self,
        arrays: Mapping[str, np.ndarray],
        lengths: np.ndarray,
        metadata: Mapping[str, Any] | None = None,
        source: str | None = None,
    ) -> None:
        self._arrays = {field: _read_only(arrays[field], np.float32) for field in sorted(arrays)}
        self._lengths = _read_only(lengths, np.int64)
        self._starts = _read_only(np.cumsum(self._lengths) - self._lengths, np.int64)
        self._source = source
        try:
            self._metadata = json.dumps(dict(metadata or {}))
        except TypeError as error:
            raise DatasetError(f"the metadata must be JSON-compatible: {error}") from None
        self._check()

    @classmethod
    def from_episodes(cls, episodes: Iterable[Mapping[str, Any]], metadata: Mapping[str, Any] | None = None) -> Self:
        """
        :param episodes: Dicts with ``observation`` and ``achieved_goal`` (T+1 rows), ``action`` (T rows), and
            optionally ``desired_goal`` (one, or one per step). Other numeric keys that have T+1 rows in every
            episode are kept as extra observations.
        :param metadata: How the data was made, as JSON-compatible values.
        """
        kept: dict[int, Episode] = {}
        n_empty = 0
        for index, raw in enumerate(episodes):
            with naming(f"episode {index}"):
                episode = canonical_episode(raw)
            if len(episode["action"]) == 0:
                n_empty += 1
            else:
                kept[index] = episode
        if not kept:
            raise DatasetError("the dataset is empty: it holds no transitions")
        if n_empty:
            warnings.warn(f"Left out {n_empty} episode(s) of a single state, which hold no transition.", stacklevel=2)
        with np.errstate(over="ignore"):  # reported as infinite, with its place
            arrays = {
                field: np.concatenate([episode[field] for episode in kept.values()], dtype=np.float32)
                for field in _shared_fields(kept)
            }
        return cls(arrays, np.array([len(episode["action"]) for episode in kept.values()]), metadata)

    @property
    def arrays(self) -> Mapping[str, np.ndarray]:
        """The flat arrays by field."""
        return MappingProxyType(self._arrays)

    @property
    def lengths(self) -> np.ndarray:
        """The number of transitions in each episode."""
        return self._lengths

    @property
    def starts(self) -> np.ndarray:
        """Each episode's first transition. The first state of episode ``i`` is row ``starts[i] + i``."""
        return self._starts

    @property
    def n_episodes(self) -> int:
        """The number of episodes."""
        return len(self._lengths)

    @property
    def n_transitions(self) -> int:
        """The number of transitions in all episodes."""
        return len(self["action"])

    @property
    def metadata(self) -> dict[str, Any]:
        """A copy of the record of how the data was made."""
        return json.loads(self._metadata)

    @property
    def source(self) -> str | None:
        """The file or name the data was read from."""
        return self._source

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the episodes that is the same whatever format they came from."""
        digest = hashlib.sha256(self._lengths.data)
        for field, array in self._arrays.items():
            digest.update(f"{field}{array.shape}".encode())
            digest.update(array.data)
        return digest.hexdigest()[:16]

    def episode(self, index: int) -> Episode:
        """Read-only views of one episode. ``desired_goal`` has a row per action."""
        index = range(self.n_episodes)[index]
        start, length = self._starts[index], self._lengths[index]
        steps, states = slice(start, start + length), slice(start + index, start + index + length + 1)
        return {field: array[steps if field in STEP_FIELDS else states] for field, array in self._arrays.items()}

    def episodes(self) -> Iterator[Episode]:
        """Every episode, in the form that :meth:`from_episodes` takes."""
        return map(self.episode, range(self.n_episodes))

    def save(self, path: PathLike) -> None:
        """Write atomically, in the native format (``.rws``) unless ``path`` names another; see :func:`save_dataset`."""
        from sb3_rws.data.storage import save_dataset  # the formats import this module

        save_dataset(self, path)

    def described(self, *, source: str | None = None, metadata: Mapping[str, Any] | None = None) -> Self:
        """The same episodes under another source or metadata."""
        twin = copy.copy(self)
        twin._source = source or self._source
        twin._metadata = self._metadata if metadata is None else json.dumps(dict(metadata))
        return twin

    def place(self, field: str, row: int) -> str:
        """Where a row of a flat array lies, in words."""
        starts = self._starts if field in STEP_FIELDS else self._starts + np.arange(self.n_episodes)
        episode = int(np.searchsorted(starts, row, side="right")) - 1
        return f"episode {episode}, step {row - starts[episode]}"

    def __getitem__(self, field: str) -> np.ndarray:
        return self._arrays[field]

    def __contains__(self, field: str) -> bool:
        return field in self._arrays

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), (self._arrays, self._lengths, self.metadata, self._source)

    def __repr__(self) -> str:
        widths = ", ".join(f"{field} {array.shape[1]}" for field, array in self._arrays.items())
        return f"GoalDataset({self.n_episodes:,} episodes, {self.n_transitions:,} transitions; {widths})"

    def _check(self) -> None:
        for field in (*STATE_FIELDS, "action"):
            if field not in self:
                raise DatasetError(f"'{field}' is missing")
        if self._lengths.ndim != 1 or self.n_episodes == 0 or self._lengths.min() < 1:
            raise DatasetError("every episode needs at least one transition")
        for field, array in self._arrays.items():
            n_rows = self._lengths.sum() + (0 if field in STEP_FIELDS else self.n_episodes)
            if array.ndim != 2 or len(array) != n_rows:
                raise DatasetError(f"'{field}' has shape {array.shape}, but the episode lengths need {n_rows} rows")
            for start, chunk in row_chunks(array):
                if not np.isfinite(chunk).all():
                    row, column = np.argwhere(~np.isfinite(chunk))[0]
                    kind = "NaN or missing" if np.isnan(chunk[row, column]) else "infinite"
                    raise DatasetError(f"'{field}' is {kind} at {self.place(field, start + row)}, column {column}")


def _shared_fields(episodes: dict[int, Episode]) -> list[str]:
    """The fields that all episodes have. An extra key may differ between them; a standard one may not."""
    first_index, first = next(iter(episodes.items()))

    def width(episode: Episode, field: str) -> int:
        return episode[field].shape[1] if field in episode else 0

    fields = dict.fromkeys([*STATE_FIELDS, *STEP_FIELDS, *first])
    for index, episode in episodes.items():
        for field in [field for field in fields if width(episode, field) != width(first, field)]:
            if field in STATE_FIELDS + STEP_FIELDS:
                raise DatasetError(
                    f"episode {index}: '{field}' has {width(episode, field)} values per step, "
                    f"but {width(first, field)} in episode {first_index}"
                )
            del fields[field]
    return [field for field in fields if field in first]
