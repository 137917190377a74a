"""Draws transitions and relabels their goals. It deals in row numbers only."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sb3_rws.data import GoalDataset

HINDSIGHT, LOGGED, RANDOM = range(3)


@dataclass(frozen=True)
class GoalMix:
    """
    The probability of each kind of goal. The rest are random: states drawn uniformly from the whole dataset.

    :param hindsight: A later state of the same episode, which is known to be reachable.
    :param logged: The goal that was pursued at the time, or the episode's last state if none was logged.
    """

    hindsight: float = 0.5
    logged: float = 0.0

    def __post_init__(self) -> None:
        if not (self.hindsight >= 0 and self.logged >= 0 and self.hindsight + self.logged <= 1 + 1e-9):
            raise ValueError(
                f"hindsight_share ({self.hindsight}) and logged_share ({self.logged}) must be at least 0 and sum to at most 1"
            )


class Draw(NamedTuple):
    """Transitions, each with a candidate goal of every kind and the kind that was chosen."""

    transitions: np.ndarray
    episodes: np.ndarray
    future_states: np.ndarray
    random_states: np.ndarray
    kinds: np.ndarray

    @property
    def states(self) -> np.ndarray:
        """The state that each transition leaves. Every earlier episode has one more state than transitions."""
        return self.transitions + self.episodes


class GoalSampler:
    """Makes a :class:`Draw` in a time that does not depend on the size of ``dataset``."""

    def __init__(self, dataset: GoalDataset) -> None:
        self.episode_of = np.repeat(np.arange(dataset.n_episodes, dtype=np.int32), dataset.lengths)
        self.first_states = dataset.starts + np.arange(dataset.n_episodes)
        self.last_states = self.first_states + dataset.lengths

    def uniform(self, rng: np.random.Generator, size: int, mix: GoalMix) -> Draw:
        """Every transition is equally likely."""
        return self.relabel(rng, rng.integers(len(self.episode_of), size=size), mix)

    def relabel(self, rng: np.random.Generator, transitions: np.ndarray, mix: GoalMix) -> Draw:
        """Draw goals for the given transitions."""
        episodes = self.episode_of[transitions].astype(np.int64)
        states, (how_far, chance) = transitions + episodes, rng.random((2, len(transitions)))
        # Scaling a uniform number is much quicker than integers() with a bound for each row.
        future_states = states + 1 + (how_far * (self.last_states[episodes] - states)).astype(np.int64)
        random_states = rng.integers(self.last_states[-1], size=len(transitions), endpoint=True)
        kinds = np.add(chance >= mix.hindsight, chance >= mix.hindsight + mix.logged, dtype=np.int64)  # in the kinds' order
        return Draw(transitions, episodes, future_states, random_states, kinds)
