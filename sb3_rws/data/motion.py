"""Finds from how a log moves which columns are angles, and in which steps nothing moves."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sb3_rws.acting.angles import periods_of, wrapped
from sb3_rws.data.pictures import as_vectors, is_picture
from sb3_rws.data.store import EpisodeStore, row_chunks

N_ROWS, MAX_MODEL_COLUMNS = 50_000, 300
PERIODS = 2 * math.pi, 360.0
#: A step is idle below this share of the longest usual ones.
IDLE = 0.05


def some_transitions(dataset: EpisodeStore, n_rows: int = N_ROWS) -> tuple[np.ndarray, np.ndarray]:
    """Return all transitions, or a fixed sample of them, and the state that each leaves."""
    n_all = dataset.n_transitions
    transitions = np.arange(n_all) if n_all <= n_rows else np.sort(np.random.default_rng(0).integers(n_all, size=n_rows))
    return transitions, transitions + dataset.episodes_of("action", transitions)


def changes(now: np.ndarray, then: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Return ``then - now``. Angles go the short way round, and a unit quaternion that changes its sign has not moved."""
    moves = then - now
    if now.shape[1] >= 4 and len(rows := np.flatnonzero((now * then).min(axis=1) < -0.2)):
        dots, norms = (sliding_window_view(now[rows] * other[rows], 4, axis=1).sum(axis=2) for other in (then, now))
        for row, first in np.argwhere((dots < -0.9) & (np.abs(norms - 1) < 0.01)):
            moves[rows[row], first : first + 4] = -then[rows[row], first : first + 4] - now[rows[row], first : first + 4]
    return wrapped(moves, periods)


def angles_in(dataset: EpisodeStore, field: str) -> dict[int, float]:
    """Return the period of each column that moves smoothly but for jumps of a whole turn, in radians or degrees."""
    if is_picture(values := dataset[field]):
        return {}
    states, angles = some_transitions(dataset)[1], {}
    steps, spans = values[states + 1] - values[states], np.ptp(values[np.append(states, states + 1)], axis=0)
    for period in PERIODS:
        for column in np.flatnonzero((spans > 0.75 * period) & (spans < 1.001 * period)):
            is_jump = np.abs(steps[:, column]) > period / 2
            turns = np.abs(wrapped(steps[:, [column]], np.array([period])))[:, 0]
            usual = min(1.01 * turns[~is_jump].max(initial=0), period / 8)
            if is_jump.any() and np.quantile(turns, 0.95) < period / 8 and np.median(turns[is_jump]) <= usual:
                angles[int(column)] = period
    return angles


def idle_steps(dataset: EpisodeStore, ignores_noise: bool = False) -> np.ndarray:
    """Return whether each transition leaves the observation as it was."""
    states, rows = as_vectors(dataset["observation"]), some_transitions(dataset)[1]
    sample, periods = np.nan_to_num(states[rows]), periods_of(angles_in(dataset, "observation"), states.shape[1])
    spreads = sample.clip(*np.quantile(sample, [0.001, 0.999], axis=0, method="nearest")).std(axis=0)
    is_used = (spreads > 0) & ~(ignores_noise & (np.median(np.abs(states[rows + 1] - sample), axis=0) > spreads / 2))
    moves = (changes(chunk, states[start + 1 :][: len(chunk)], periods) for start, chunk in row_chunks(states[:-1]))
    sizes = np.concatenate([np.linalg.norm(part[:, is_used] / spreads[is_used], axis=1) for part in moves])
    sizes = np.delete(sizes, np.cumsum(dataset.lengths + 1)[:-1] - 1)
    return sizes <= IDLE * np.nanquantile(sizes, 0.97)


def correlations(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the correlation of each column of ``first`` with each of ``second``."""
    one, other = ((rows - rows.mean(axis=0)) / rows.std(axis=0).clip(min=1e-9) for rows in (first, second))
    return one.T @ other / len(one)
