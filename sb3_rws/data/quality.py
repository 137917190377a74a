"""Finds what is odd in a dataset: glitches of a sensor, idle steps and unusual episodes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sb3_rws.acting.angles import periods_of
from sb3_rws.data.motion import angles_in, changes, some_transitions
from sb3_rws.data.pictures import as_vectors, is_picture
from sb3_rws.data.resets import jumps_in
from sb3_rws.data.store import EpisodeStore, row_chunks

N_ROWS = 50_000
#: A glitch lies so many times a column's usual range outside that range, and lasts at most so many rows.
GLITCH_TO_RANGE, GLITCH_ROWS = 20, 5
#: A step is idle below this share of the longest usual ones.
IDLE = 0.05


class Glitch(NamedTuple):
    """The readings of one column that lie far outside its usual range, from ``low`` to ``high``."""

    field: str
    column: int
    rows: np.ndarray
    low: float
    high: float


def idle_steps(dataset: EpisodeStore, ignores_noise: bool = False) -> np.ndarray:
    """Return whether each transition leaves the observation as it was."""
    states, rows = as_vectors(dataset["observation"]), some_transitions(dataset, N_ROWS)[1]
    sample, periods = np.nan_to_num(states[rows]), periods_of(angles_in(dataset, "observation"), states.shape[1])
    spreads = sample.clip(*np.quantile(sample, [0.001, 0.999], axis=0, method="nearest")).std(axis=0)
    is_used = (spreads > 0) & ~(ignores_noise & (np.median(np.abs(states[rows + 1] - sample), axis=0) > spreads / 2))
    moves = (changes(chunk, states[start + 1 :][: len(chunk)], periods) for start, chunk in row_chunks(states[:-1]))
    sizes = np.concatenate([np.linalg.norm(part[:, is_used] / spreads[is_used], axis=1) for part in moves])
    sizes = np.delete(sizes, np.cumsum(dataset.lengths + 1)[:-1] - 1)
    return sizes <= IDLE * np.nanquantile(sizes, 0.97)


def glitches_in(dataset: EpisodeStore) -> Iterator[Glitch]:
    """Yield the columns that have a few readings far enough out to wreck their scaling."""
    for field, values in dataset.arrays.items():
        if is_picture(values) or field == "desired_goal" or len(values) < 30:
            continue
        sample = values[:: 1 + len(values) // N_ROWS]
        low, lower, upper, high = np.quantile(sample, [0.01, 0.25, 0.75, 0.99], axis=0, method="nearest").astype(float)
        low, high = (low, high) if len(values) > 200 else np.sort(values, axis=0)[[2, -3]].astype(float)
        # The range of a column that mostly rests, as an object does, says nothing of how far it can move.
        rests = (upper - lower < (high - low) / 20) | (high - low < 1e-6 * (widest := (high - low).max()))
        reach = np.where(high > low, GLITCH_TO_RANGE * np.where(rests, widest, high - low), np.inf)
        for column in np.flatnonzero((values.min(axis=0) < low - reach) | (values.max(axis=0) > high + reach)):
            offsets = np.abs(values[:, column] - (low[column] + high[column]) / 2)
            rows = np.flatnonzero(offsets > reach[column])
            # What stays out there, or gets there by degrees, has really moved.
            is_brief = not len(rows[GLITCH_ROWS:]) or (rows[GLITCH_ROWS:] - rows[:-GLITCH_ROWS] > GLITCH_ROWS).all()
            # So has what most episodes show, and never quite alike, such as the speed of a button that is pressed.
            is_usual = 2 * len(np.unique(dataset.episodes_of(field, rows))) > max(dataset.n_episodes, 20)
            is_usual &= 2 * len(np.unique(values[rows, column])) > len(rows)
            if is_brief and not is_usual and 4 * len(rows) > (offsets > reach[column] / 5).sum():
                yield Glitch(field, int(column), rows, low[column], high[column])


def describe_glitch(dataset: EpisodeStore, glitch: Glitch) -> str:
    """Return a warning that says where the glitch is, and what to do."""
    field, column, rows, low, high = glitch
    place, episodes = dataset.place(field, rows[0]), np.unique(dataset.episodes_of(field, rows))[:20].tolist()
    example = f"{dataset[field][rows[0], column]:g} at {place}, where it usually lies from {low:.4g} to {high:.4g}"
    remedy = f"Mend the log, or pass drop_episodes={episodes} (--drop-episodes)"
    return f"{dataset.column_name(field, column)} has {len(rows)} outlier(s), such as a sensor's glitch: {example}. {remedy}."


def oddities(dataset: EpisodeStore) -> tuple[np.ndarray, list[list[str]]]:
    """Return for each episode its share of idle steps, and what sets it apart from the others."""
    idle_shares = np.add.reduceat(idle_steps(dataset), dataset.starts, dtype=float) / dataset.lengths
    notes: list[list[str]] = [[] for _ in dataset.lengths]
    usual = np.median(dataset.lengths)
    tests = {"very short": dataset.lengths < usual / 3, "very long": dataset.lengths > 3 * usual}
    for note, holds in (tests | {"mostly idle": idle_shares > max(0.6, np.median(idle_shares) + 0.3)}).items():
        for index in np.flatnonzero(holds).tolist():
            notes[index].append(note)
    for index, row in _firsts(dataset.episodes_of("action", jumps := jumps_in(dataset)), jumps):
        notes[index].append(f"jumps at step {row - dataset.starts[index]}")
    for glitch in (one for one in glitches_in(dataset) if one.field != "achieved_goal"):
        for index, row in _firsts(dataset.episodes_of(glitch.field, glitch.rows), glitch.rows):
            value = dataset[glitch.field][row, glitch.column]
            notes[index].append(f"{dataset.column_name(glitch.field, glitch.column)} has the outlier {value:g}")
    for field in ("observation", "action"):
        if not is_picture(values := dataset[field]):
            firsts = dataset.starts + np.arange(dataset.n_episodes) * (field == "observation")
            is_frozen = np.maximum.reduceat(values, firsts) == np.minimum.reduceat(values, firsts)
            is_frozen &= (is_frozen.sum(axis=0) <= max(0.1 * len(firsts), len(firsts) >= 4)) & (idle_shares < 1)[:, None]
            for index, column in np.argwhere(is_frozen):
                notes[index].append(f"{dataset.column_name(field, column)} is frozen")
    first_with: dict[int, int] = {}
    for index, episode in enumerate(dataset.episodes()):
        key = hash((episode["action"].tobytes(), episode["observation"][-1].tobytes()))
        if (first := first_with.setdefault(key, index)) != index:
            notes[index].append(f"repeats episode {first}")
    return idle_shares, notes


def _firsts(episodes: np.ndarray, rows: np.ndarray) -> Iterator[tuple[int, int]]:
    indices, positions = np.unique(episodes, return_index=True)
    return zip(indices.tolist(), rows[positions].tolist(), strict=True)
