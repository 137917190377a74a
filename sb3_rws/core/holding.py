"""Finds from how a log moves which command holds each action still."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from sb3_rws.acting.angles import periods_of, wrapped
from sb3_rws.acting.holding import LAST, READING, UNKNOWN, ZERO, is_called_velocity, labels_of
from sb3_rws.data import GoalDataset
from sb3_rws.data.mapped import rows_of
from sb3_rws.data.motion import angles_in, some_transitions
from sb3_rws.data.pictures import is_picture

N_ROWS, N_PICTURES, MAX_COLUMNS = 4000, 256, 512
#: The correlations from which a signal is related to the state's movement, and from which it drives that movement.
RELATED, DRIVES = 0.2, 0.5
#: The state rests if it moves by less than this share of what is usual. That counts if it holds for as large a share of steps.
REST = 0.1


def holds_in(dataset: GoalDataset, fields: Iterable[str], followers: Mapping[int, int], state_key: str) -> list[str]:
    """
    Return for each action what holds it still. A velocity moves the state whenever it is far from 0, and a position does not.

    :param fields: Those that the policy sees.
    :param followers: For an action that a column of ``state_key`` follows, that column. It may be a measured velocity.
    """
    fields = [field for field in fields if field in dataset and field != "desired_goal"]
    transitions, states = some_transitions(dataset, N_PICTURES if any(is_picture(dataset[one]) for one in fields) else N_ROWS)
    readings = {action: dataset[state_key][states, column] for action, column in followers.items()}
    moves = np.hstack([_moves(dataset, field, states, list(readings.values())) for field in fields])
    moves, holds = moves[:, np.ptp(moves, axis=0) > 1e-3 * np.abs(moves).mean(axis=0)], []  # a clock is no movement
    for action, commands in enumerate(dataset["action"][transitions].T.astype(float)):
        labels = labels_of("action", action, dataset.names, dataset.units)
        labels += labels_of(state_key, followers[action], dataset.names, dataset.units) if action in followers else []
        if is_called_velocity(labels):
            holds.append(ZERO)
        elif action in followers:
            drive, rests = _effect(readings[action].astype(float), moves)
            holds.append(READING if rests and drive < DRIVES else ZERO if drive >= DRIVES and not rests else UNKNOWN)
        else:
            following = dataset["action"][np.minimum(transitions + 1, dataset.n_transitions - 1), action]
            holds.append(_hold_of(commands, following, moves))
    return holds


def _hold_of(commands: np.ndarray, following: np.ndarray, moves: np.ndarray) -> str:
    """For an action that no column follows."""
    drive, rests = _effect(commands, moves)
    if not np.ptp(commands):
        return LAST if commands[0] else ZERO
    if np.mean(following == commands) > 0.7 and rests and drive < DRIVES:
        return LAST
    # Around 0, a command that jitters or that follows the state's error is an effort. A smooth one may be an unseen position.
    is_smooth = np.abs(following - commands).mean() < 0.25 * commands.std()
    is_effort = commands.min() < 0 < commands.max() and not (is_smooth and rests)
    return ZERO if drive >= DRIVES or is_effort else UNKNOWN


def _moves(dataset: GoalDataset, field: str, states: np.ndarray, left_out: Sequence[np.ndarray]) -> np.ndarray:
    """By transition, the change of each column that is more than noise. A picture's is one column."""
    values = dataset[field]
    if is_picture(values):
        parts = np.array_split(states, 1 + len(states) // 16)
        changes = (np.abs(rows_of(values, part + 1).astype(np.int16) - rows_of(values, part)) for part in parts)
        return np.concatenate([change.mean(axis=(1, 2, 3)) for change in changes])[:, None]
    now, then = (values[rows, :MAX_COLUMNS] for rows in (states, states + 1))
    moves = wrapped(then.astype(float) - now, periods_of(angles_in(dataset, field), values.shape[1])[:MAX_COLUMNS])
    is_used = np.abs(moves).mean(axis=0) < 0.8 * now.std(axis=0)  # for white noise the factor is 1.13
    for readings in left_out:
        is_used &= (now != readings[:, None]).any(axis=0)
    return moves[:, is_used]


def _effect(signal: np.ndarray, moves: np.ndarray) -> tuple[float, bool]:
    """How closely the state's movement goes with the signal, and whether it can rest while the signal is far from 0."""
    size, speeds = np.abs(signal), np.abs(moves) / np.abs(moves).mean(axis=0)
    signed = np.abs(_correlations(signal, moves))
    is_related = (_correlations(size, speeds) > RELATED) | (signed > DRIVES)
    if not is_related.any():
        if size.std() > RELATED * size.mean() or not speeds.size:
            return 0.0, True
        is_related[:] = True  # a signal that hardly varies correlates with nothing
    speed = speeds[:, is_related].mean(axis=1)
    drive = max(signed.max(), _correlations(size, speed[:, None])[0])
    return float(drive), bool(np.mean(speed[size >= np.quantile(size, 0.7)] < REST) > REST)


def _correlations(signal: np.ndarray, columns: np.ndarray) -> np.ndarray:
    spreads = signal.std() * columns.std(axis=0)
    return (signal - signal.mean()) @ columns / len(signal) / np.where(spreads > 0, spreads, np.inf)
