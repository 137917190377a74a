"""Plays out chunks of actions, one per call of ``predict``."""

from collections.abc import Callable

import numpy as np

#: SB3's ``state``. Here: each env's chunk, how much of it has been played, and the goal that it was made for.
State = tuple[np.ndarray, ...]


def next_of_chunks(
    state: State | None, episode_start: np.ndarray | None, goals: np.ndarray, new_chunks: Callable[[], np.ndarray]
) -> tuple[np.ndarray, State]:
    """Each env's next action. An env takes a new chunk when its old one is spent, or its episode or its goal is new."""
    if state is None or state[2].shape != goals.shape:
        chunks, played = new_chunks(), np.zeros(len(goals), int)
    else:
        chunks, played, old_goals = state
        is_stale = (played == chunks.shape[1]) | (old_goals != goals).any(axis=1) | np.asarray(episode_start, bool).ravel()
        if is_stale.any():
            chunks, played = chunks.copy(), np.where(is_stale, 0, played)
            chunks[is_stale] = new_chunks()[is_stale]
    return chunks[np.arange(len(goals)), played], (chunks, played + 1, goals.copy())
