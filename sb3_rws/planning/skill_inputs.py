"""Finds what makes skills easier to clone: the parts that share one skill, and where the hand holds each part."""

import numpy as np

from sb3_rws.acting.object_planner import ObjectPlanner
from sb3_rws.acting.objects import Skill
from sb3_rws.data import GoalDataset
from sb3_rws.planning.alike import all_matching_columns, stand_ins
from sb3_rws.planning.skills import FIELDS, Log, skills_of
from sb3_rws.sampling.skills import SkillInputs

#: A column of the robot's leads a part's if, while the part moves, it explains this share of its variance.
LEADS = 0.85
#: An offset counts in units of its spread while the part moves, which is taken to be at least this share of the part's.
LEAST_SPREAD = 0.02
#: The parts of an event at which the part is in the hand.
HELD_AT = 0.35, 0.5, 0.65


def skill_inputs(planner: ObjectPlanner, log: Log, dataset: GoalDataset) -> SkillInputs:
    """Return how the actor sees the state and the goal under each skill."""
    n_skills, n_columns, numbers = len(planner.skills), len(planner.names), skills_of(planner, log)
    orders, gains, shifts = (
        np.tile(np.arange(n_columns), (n_skills, 1)),
        np.ones((n_skills, n_columns)),
        np.zeros((n_skills, n_columns)),
    )
    alone = {
        skill.free_part: at for at, skill in enumerate(planner.skills) if len(skill.parts) == 1 and skill.free_part is not None
    }
    seen_as = np.arange(n_skills)
    for part, number in alone.items():
        for other, order in stand_ins(planner.parts, part, log.after).items() if seen_as[number] == number else ():
            if other in alone and seen_as[at := alone[other]] == at > number:
                own, theirs = planner.parts[part], planner.parts[other]
                if (found := all_matching_columns(own, theirs, order, log.after, planner.n_observed)) is not None:
                    seen_as[at], (orders[at, own.columns], gains[at, own.columns], shifts[at, own.columns]) = number, found
    offsets = {}
    for number in np.unique(seen_as):
        events = np.flatnonzero((seen_as[numbers] == number) & (numbers >= 0))
        rows = (log.starts[events] + np.outer(HELD_AT, (log.ends - log.starts)[events])).astype(int).ravel()
        states, skills = (
            np.hstack([dataset[field][rows].reshape(len(rows), -1) for field in FIELDS]),
            np.tile(numbers[events], len(HELD_AT)),
        )
        states = np.take_along_axis(states, orders[skills], axis=1) * gains[skills] + shifts[skills]
        offsets[number] = _offsets(planner, planner.skills[number], states)
    table = np.zeros((n_skills, max(map(len, offsets.values())), 5))
    for number, own in enumerate(offsets[one] for one in seen_as):
        table[number, : len(own)] = np.reshape(own, (-1, 5))
    return SkillInputs(seen_as, orders, gains, shifts, table)


def _offsets(planner: ObjectPlanner, skill: Skill, states: np.ndarray) -> list[tuple[float, ...]]:
    """For each column of the free part that the hand leads, the offset of the column and that of its target."""
    if skill.free_part is None:
        return []
    part, robot = planner.parts[skill.free_part], np.setdiff1d(np.arange(planner.n_observed), planner.columns)
    means, spreads, found = states.mean(axis=0), states.std(axis=0).clip(min=1e-30), []
    standard, is_in_goal = (states - means) / spreads, part.columns >= planner.n_observed
    for column in part.columns[is_in_goal] if part.has_goal and len(robot) else ():
        correlations = standard[:, robot].T @ standard[:, column] / len(states)
        best = np.abs(correlations).argmax()
        if correlations[best] ** 2 >= LEADS:
            hand, slope = robot[best], np.sign(correlations[best]) * spreads[column] / spreads[robot[best]]
            misses = states[:, column] - slope * states[:, hand]
            centre = np.median(misses)
            unit = max(1.5 * np.median(np.abs(misses - centre)), LEAST_SPREAD * spreads[column])
            target = column + len(planner.names) - planner.n_observed
            found += [
                (one, hand, 1 / unit, slope / unit, centre / unit) for one in (column, *[target] * (column in part.lasting))
            ]
    return found
