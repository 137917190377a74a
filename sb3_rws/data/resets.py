"""Finds the resets that a log does not mark, from jumps of its state."""

import numpy as np

from sb3_rws.acting.angles import periods_of
from sb3_rws.data.motion import angles_in, changes, some_transitions
from sb3_rws.data.pictures import as_vectors, is_picture
from sb3_rws.data.store import EpisodeStore, Hint, row_chunks

#: A jump takes a column so many times as far as it ever moves in two steps running. Beside clear ones, less will do.
CLEAR, LIKELY = 3, 1.5
#: A position moves so many times as far in eight steps as in one. A velocity or noise does not, and may jump at any time.
GROWTH = 2
N_ROWS, N_COMPARED, MIN_STARTS = 20_000, 500, 10


def _jumps(dataset: EpisodeStore) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The rows after which the state jumps, which of those are clear, the columns that jump in each, and each's top speed."""
    states, some = as_vectors(dataset["observation"]), some_transitions(dataset, N_ROWS)[1]
    periods = periods_of(angles_in(dataset, "observation"), states.shape[1])

    def moves(rows: np.ndarray, lag: int = 1) -> np.ndarray:
        now, then = (states.take(one, axis=0, mode="clip") for one in (rows, rows + lag))
        return np.nan_to_num(np.abs(changes(now, then, periods)), posinf=0)

    def beside(rows: np.ndarray) -> np.ndarray:
        return np.maximum(moves(rows - 1), moves(rows + 1))

    steps = moves(some)
    top = np.maximum(np.quantile(np.minimum(steps, beside(some)), 0.998, axis=0), np.quantile(steps, 0.85, axis=0))
    is_position = (top > 0) & (moves(some, 8).mean(axis=0) > GROWTH * steps.mean(axis=0))
    top = np.where(is_position, np.maximum(top, 0.03 * np.nan_to_num(states[some]).std(axis=0)), np.inf)
    parts = (np.abs(states[start + 1 :][: len(part)] - part) for start, part in row_chunks(states[:-1]))
    is_fast = [(part > LIKELY * top).any(axis=1) for part in parts]
    rows = np.setdiff1d(np.flatnonzero(np.concatenate(is_fast)), np.cumsum(dataset.lengths + 1) - 1)
    speeds, n_positions = moves(rows) / np.maximum(top, beside(rows)), is_position.sum()
    # A gripper or a contact may jump by itself, but a reset moves much at once.
    is_wide = (speeds > 1.2).sum(axis=1) >= max(n_positions / 3, min(n_positions - 1, 2))
    is_clear = (is_wide & (speeds.max(axis=1) > CLEAR)) | ((speeds > CLEAR).sum(axis=1) >= 3)
    is_kept = is_clear | (is_wide & (speeds.max(axis=1) > LIKELY))
    return rows[is_kept], is_clear[is_kept], speeds[is_kept] > LIKELY, top


def jumps_in(dataset: EpisodeStore) -> np.ndarray:
    """Return the transitions in which the state clearly jumps."""
    rows, is_clear, _, _ = _jumps(dataset)
    return rows[is_clear] - dataset.episodes_of("observation", rows[is_clear])


def resets_in(dataset: EpisodeStore, trusts_marks: bool = True) -> np.ndarray:
    """Return the transitions that are resets. In a log that marks ends, a reset must land where its episodes start."""
    is_marked = trusts_marks and Hint.UNMARKED not in dataset.hints and dataset.n_episodes > 1
    if is_marked and is_picture(dataset["observation"]):
        return np.empty(0, int)
    rows, is_clear, columns, top = _jumps(dataset)
    is_reset = np.ones_like(is_clear)
    if is_marked and is_clear.any():
        states = dataset["observation"]
        landings, starts = states[rows + 1], states[dataset.starts + np.arange(dataset.n_episodes)][:N_COMPARED]
        if len(starts) >= MIN_STARTS:
            margins = np.ptp(starts, axis=0) / 2 + np.nanstd(states[:N_ROWS], axis=0) / 10
            is_start = (landings >= starts.min(axis=0) - margins) & (landings <= starts.max(axis=0) + margins)
            is_clear, is_reset = (one & is_start.all(axis=1) for one in (is_clear, is_reset))
        clear, n_clear = landings[is_clear][:N_COMPARED], is_clear.sum()
        for index in np.flatnonzero(is_reset):  # a teleporter's exit is reached often, and is no place where episodes start
            own, landing = columns[index], landings[index]
            others, begins = ((np.abs(one - landing) <= 2 * top)[:, own].all(axis=1) for one in (clear, starts))
            is_reset[index] = others.sum() < 3 or begins.mean() > others.mean() / 3
        is_clear &= is_reset & (3 * (is_clear & is_reset).sum() >= n_clear)
    rows = rows[is_clear | (is_reset & (is_clear.sum() > max(is_marked * dataset.n_episodes / 2, 1)))]
    return rows - dataset.episodes_of("observation", rows)
