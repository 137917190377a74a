"""Episodes out of SB3's ``HerReplayBuffer``."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sb3_rws.data.episodes import Episode
from sb3_rws.data.errors import DatasetError
from sb3_rws.data.store import EpisodeStore


def dataset_from_her_buffer(buffer: Any) -> EpisodeStore:
    """Every whole episode, oldest first for each env, and the steps so far of an unfinished one."""
    if not hasattr(buffer.action_space, "low"):
        raise DatasetError(f"the actions are {buffer.action_space}; only continuous (Box) actions are supported")
    return EpisodeStore.from_episodes(
        _episode(buffer, env, rows) for env in range(buffer.n_envs) for rows in _episode_rows(buffer, env)
    )


def _episode_rows(buffer: Any, env: int) -> Iterator[np.ndarray]:
    size = buffer.buffer_size
    # The buffer zeroes ep_length for an episode that is partly overwritten, or still running.
    starts = np.unique(buffer.ep_start[buffer.ep_length[:, env] > 0, env])
    spans = [(start, buffer.ep_length[start, env]) for start in sorted(starts, key=lambda start: (start - buffer.pos) % size)]
    running = buffer._current_ep_start[env]
    for start, length in [*spans, (running, (buffer.pos - running) % size)]:
        if length:
            yield (start + np.arange(length)) % size


def _episode(buffer: Any, env: int, rows: np.ndarray) -> Episode:
    episode = {
        key: np.concatenate([values[rows, env], buffer.next_observations[key][rows[-1:], env]])
        for key, values in buffer.observations.items()
    }
    low, high = buffer.action_space.low.ravel(), buffer.action_space.high.ravel()
    # SB3 stores actions scaled to [-1, 1].
    return episode | {"action": (low + high) / 2 + buffer.actions[rows, env] * (high - low) / 2}
