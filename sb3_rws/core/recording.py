"""Gathers a ``VecEnv``'s steps into episodes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sb3_rws.acting.frames import as_pictures
from sb3_rws.acting.inputs import GOAL_PREFIX
from sb3_rws.data import GoalDataset
from sb3_rws.data.episodes import Episode
from sb3_rws.data.pictures import Spool, channels_last, is_picture

Observations = Mapping[str, np.ndarray]


class Recorder:
    """:param like: A dataset, whose size of pictures and order of their axes the episodes take."""

    def __init__(self, observations: Observations, like: GoalDataset) -> None:
        self._like, self._spool = like, Spool()
        self._states = [[_of_env(observations, env)] for env in range(len(observations["observation"]))]
        self._actions: list[list[np.ndarray]] = [[] for _ in self._states]

    def add(
        self, actions: np.ndarray, observations: Observations, dones: np.ndarray, infos: Sequence[dict[str, Any]]
    ) -> list[Episode]:
        """The episodes that this step has ended."""
        ended = []
        for env, (action, is_done, info) in enumerate(zip(actions, dones, infos, strict=True)):
            self._actions[env].append(np.array(action))
            self._states[env].append(dict(info["terminal_observation"]) if is_done else _of_env(observations, env))
            if is_done:
                ended.append(self._episode(env))
                self._states[env], self._actions[env] = [_of_env(observations, env)], []
        return ended

    def unfinished(self) -> list[Episode]:
        """The episodes that are under way, as far as they have come."""
        return [self._episode(env) for env, actions in enumerate(self._actions) if actions]

    def _episode(self, env: int) -> Episode:
        episode = {
            key: as_rows([state[key] for state in self._states[env]])
            for key in self._states[env][0]
            if not key.startswith(GOAL_PREFIX)
        }
        for key, rows in episode.items():
            like = self._like[key if key in self._like else "achieved_goal"]
            if is_picture(rows) and is_picture(like) and rows.shape[1:] != like.shape[1:]:
                fitted = as_pictures(rows, shape := channels_last(like.shape[1:]))
                episode[key] = fitted if shape == like.shape[1:] else np.moveaxis(fitted, 3, 1)
        return self._spool.kept(
            episode | {"desired_goal": episode["desired_goal"][:-1], "action": as_rows(self._actions[env])}
        )


def _of_env(observations: Observations, env: int) -> dict[str, np.ndarray]:
    return {key: np.array(values[env]) for key, values in observations.items()}


def as_rows(steps: Sequence[Any]) -> np.ndarray:
    """What an env gave at each step, as a row of numbers or as a picture."""
    rows = np.array(steps)
    return next((one for one in (rows[..., None], rows) if is_picture(one)), rows.reshape(len(rows), -1))
