"""What ``predict`` carries from step to step in SB3's ``state``."""

from typing import NamedTuple, Self

import numpy as np


class Memory(NamedTuple):
    """
    What the stages keep from step to step. Each array has a row per env.

    :param goals: The goals that the chunks and the progress belong to.
    :param chunks: The actions that the actor last gave.
    :param played: How many of them have been used.
    :param progress: The graph planner's least cost to go so far, and the steps since. Over objects, the skill in use, and
        the steps since a part moved.
    :param history: Earlier observations, or NaN before the first.
    :param commands: The last actions that were given out, or NaN, if a stage needs them.
    :param targets: That skill's goal, and then the parts' columns as they were when one last moved.
    """

    goals: np.ndarray
    chunks: np.ndarray
    played: np.ndarray
    progress: np.ndarray
    history: np.ndarray
    commands: np.ndarray
    targets: np.ndarray

    @classmethod
    def of(
        cls,
        state: tuple[np.ndarray, ...] | None,
        episode_start: np.ndarray | None,
        goals: np.ndarray,
        chunk_shape: tuple[int, ...],
        history_shape: tuple[int, ...],
        n_targets: int,
    ) -> Self:
        """Return a copy of ``state``, without an earlier goal's chunk and progress, or an earlier episode's history."""
        if state is None or state[0].shape != goals.shape:
            n_envs, episode_start = len(goals), np.array([True])
            chunks, history = (np.zeros((n_envs, *shape), np.float32) for shape in (chunk_shape, history_shape))
            targets = np.zeros((n_envs, n_targets), np.float32)
            state = goals, chunks, np.zeros(n_envs, int), np.zeros((n_envs, 2)), history, chunks[:, 0], targets
        memory = cls(goals.copy(), *(values.copy() for values in state[1:]))
        is_start = np.asarray(episode_start, bool).ravel() | np.zeros(len(goals), bool)
        if (is_new := (state[0] != goals).any(axis=1) | is_start).any():
            memory.played[is_new], memory.progress[is_new] = chunk_shape[0], (np.inf, 0)
            memory.history[is_start] = memory.commands[is_start] = np.nan
        return memory
