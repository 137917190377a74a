"""Finds from how a log moves which columns are angles, which actions are position targets, and how smooth they are."""

import math
import re
from collections.abc import Iterable, Mapping

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sb3_rws.acting.angles import periods_of, wrapped
from sb3_rws.data.columns import are_numbers, label
from sb3_rws.data.pictures import is_picture
from sb3_rws.data.store import EpisodeStore

N_ROWS = 50_000
PERIODS = 2 * math.pi, 360.0
#: A column follows a target if, in this share of the steps, the two lie within so many standard deviations.
CLOSE_STEPS, CLOSE, CLOSE_IF_NAMED = 0.4, 0.2, 0.5
MIN_CORRELATION = 0.3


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


def goal_columns_in(dataset: EpisodeStore) -> list[int] | None:
    """Return the observation's column that each of the achieved goal's is, or None if some is none of them."""
    if is_picture(dataset["observation"]) or is_picture(dataset["achieved_goal"]):
        return None
    observed, achieved = (dataset[field][some_transitions(dataset, 5000)[1]] for field in ("observation", "achieved_goal"))
    twins = [np.flatnonzero((observed == column[:, None]).all(axis=0)) for column in achieved.T]
    return [int(own[0]) for own in twins] if all(map(len, twins)) else None


def state_field_of(dataset: EpisodeStore, fields: Iterable[str]) -> str:
    """Return the field of the robot's readings: the observation, or if that is a picture, the vector with most targets."""
    vectors = [field for field in fields if field in dataset and not is_picture(dataset[field]) and field != "desired_goal"]
    if "observation" in vectors or not vectors:
        return "observation"

    def rank(field: str) -> tuple[int, int, bool]:
        targets = position_targets_in(dataset, angles_in(dataset, field), field) or []
        return len(targets) - targets.count(None), dataset[field].shape[1], field != "achieved_goal"

    return max(sorted(vectors), key=rank)


def position_targets_in(
    dataset: EpisodeStore, angles: Mapping[int, float] | None = None, field: str = "observation"
) -> list[int | None] | None:
    """Return for each action the column of ``field`` that it is a target for, or None if no action is a target."""
    if is_picture(dataset[field]):
        return None
    transitions, states = some_transitions(dataset, N_ROWS // 5)
    now, then = (dataset[field][rows].astype(float) for rows in (states, states + 1))
    periods = periods_of(angles, now.shape[1])
    moves, found = wrapped(then - now, periods), list[int | None]()
    names = dataset.names.get(field, [""] * now.shape[1])
    is_echo = np.array([bool(re.search(r"action|command|target|goal", name.lower())) for name in names])
    action_names = dataset.names.get("action", [""] * dataset["action"].shape[1])
    for action, action_name in zip(dataset["action"][transitions].T, action_names, strict=True):
        leads, spread = wrapped(action[:, None] - now, periods), action.std()
        is_telling = np.abs(action - np.median(action)) > 0.5 * spread  # two columns that rest at 0 prove nothing
        if not is_telling.any():
            found.append(None)
            continue
        gaps = np.quantile(np.abs(leads[is_telling]), CLOSE_STEPS, axis=0) / spread
        agreement = (np.sign(leads) * moves).sum(axis=0) / np.abs(moves).sum(axis=0).clip(min=1e-300)
        is_named = np.array([not are_numbers([name]) and label(name) == label(action_name) for name in names])
        follows = (gaps < np.where(is_named, CLOSE_IF_NAMED, CLOSE)) & (agreement > MIN_CORRELATION) & ~is_echo
        # A column that equals the last action exactly may only restate it, so one that lags goes first.
        ranks = gaps - 2 * is_named + np.isclose(leads, moves, rtol=0, atol=1e-5 * spread).all(axis=0)
        found.append(int(np.where(follows, ranks, np.inf).argmin()) if follows.any() else None)
    return found if set(found) != {None} else None


def roughness(dataset: EpisodeStore, periods: np.ndarray | None = None) -> np.ndarray:
    """Return for each episode how much its actions change in a step, over how much in eight. White noise has 1."""
    values = []
    scale = 1 / dataset["action"][:N_ROWS].std(axis=0).clip(min=1e-30)
    for index in np.unique(np.linspace(0, dataset.n_episodes - 1, 500).astype(int)):
        actions = dataset["action"][dataset.starts[index] :][: min(dataset.lengths[index], 1000)]
        moves = (wrapped(actions[gap:] - actions[:-gap], np.zeros(1) if periods is None else periods) for gap in (1, 8))
        one, eight = (np.abs(scale * rows).sum() / max(len(rows), 1) for rows in moves)
        values.append(one / eight if eight > 0 else 1.0)
    return np.array(values)
