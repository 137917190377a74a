"""Teaches one actor every skill: which steps lead up to which event, and what the actor sees during each."""

from typing import Any, NamedTuple

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.type_aliases import TensorDict

from sb3_rws.acting.object_planner import ObjectPlanner
from sb3_rws.acting.stages import SKILL
from sb3_rws.sampling.inputs import InputEncoder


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


class SkillEncoder(InputEncoder):
    """
    Adds the skill to the inputs, and hides what does not concern it: the other parts, and the rest of the goal.

    With no skill, everything is seen, so the same actor also serves as a plain goal-conditioned one.
    """

    hidden: th.Tensor

    def __init__(self, planner: ObjectPlanner, observation_space: spaces.Dict, *args: Any, **kwargs: Any) -> None:
        self.n_skills = len(planner.skills)
        super().__init__(observation_space, *args, **kwargs)
        # A NaN shows which inputs depend on a column.
        states, goals = th.zeros(self.n_skills, len(planner.names)), th.full((self.n_skills, len(planner.names)), th.nan)
        for number, skill in enumerate(planner.skills):
            own = np.concatenate([planner.parts[part].columns for part in skill.parts])
            states[number, np.setdiff1d(planner.columns, own)], goals[number, planner.lasting_columns(number)] = th.nan, 0
        probe = {key: th.zeros(self.n_skills, size) for key, size in self.sizes.items()}
        probe["observation"], probe["achieved_goal"] = states.tensor_split([planner.n_observed], dim=1)
        probe["desired_goal"] = goals[:, planner.n_observed :]
        self.register_buffer("hidden", th.cat(self._parts(probe), dim=1).isnan().float())

    def _state_parts(self, observations: TensorDict, flat: TensorDict) -> list[th.Tensor]:
        skills = (
            observations[SKILL]
            if SKILL in observations
            else flat["observation"].new_zeros(len(flat["observation"]), self.n_skills)
        )
        return [*super()._state_parts(observations, flat), skills]

    def forward(self, observations: TensorDict) -> th.Tensor:
        inputs = super().forward(observations)
        return inputs * (1 - observations[SKILL] @ self.hidden) if SKILL in observations else inputs

    @th.no_grad()
    def fit(self, observations: TensorDict) -> None:
        super().fit(observations)
        flat = self._flat(observations)
        stop = sum(part.shape[1] for part in self._state_parts(observations, flat))
        self.mean[stop - self.n_skills : stop], self.scale[stop - self.n_skills : stop] = 0, 3
