"""Which steps of a log lead up to an event, and of which skill."""

from typing import NamedTuple

import numpy as np


class LeadUps(NamedTuple):
    """Spans of state rows, in order. Each ends where an event of its skill has come to rest."""

    starts: np.ndarray
    ends: np.ndarray
    skills: np.ndarray
    n_skills: int

    def around(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the span that each state is in, and whether it is in one."""
        spans = np.searchsorted(self.ends, states, side="right").clip(max=len(self.ends) - 1)
        return spans, (self.starts[spans] <= states) & (states < self.ends[spans])

    def one_hot(self, states: np.ndarray, goals: np.ndarray) -> np.ndarray:
        """Return the skill of each state whose goal is the end of its span, and no skill for any other."""
        spans, is_within = self.around(states)
        return np.where(is_within & (self.ends[spans] == goals), self.skills[spans], -1)[:, None] == np.arange(self.n_skills)

    def followed_by(self, others: "LeadUps", first_row: int) -> "LeadUps":
        """Return these and ``others``, whose rows count from ``first_row``."""
        shifted = others.starts + first_row, others.ends + first_row, others.skills
        starts, ends, skills = map(np.concatenate, zip(self[:3], shifted, strict=True))
        return LeadUps(starts, ends, skills, self.n_skills)
