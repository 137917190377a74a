"""Finds what makes skills easier to clone: the parts that share one skill, and where the hand holds each part."""

import numpy as np

from sb3_rws.acting.object_planner import ObjectPlanner
from sb3_rws.acting.objects import Skill
from sb3_rws.planning.alike import all_matching_columns, correlations, stand_ins
from sb3_rws.planning.event_log import Log
from sb3_rws.planning.skills import skills_of
from sb3_rws.sampling.skills import SkillInputs

#: A column of the robot's leads a part's if, while the part moves, it explains this share of its variance.
LEADS = 0.85
#: An offset counts in units of its spread while the part moves, which is taken to be at least this share of the part's.
LEAST_SPREAD = 0.02


def skill_inputs(planner: ObjectPlanner, log: Log) -> SkillInputs:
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
        for other, order in stand_ins(planner.parts, part, log).items() if seen_as[number] == number else ():
            if other in alone and seen_as[at := alone[other]] == at > number:
                own, theirs = planner.parts[part], planner.parts[other]
                if (found := all_matching_columns(own, theirs, order, log.after, planner.n_observed)) is not None:
                    seen_as[at], (orders[at, own.columns], gains[at, own.columns], shifts[at, own.columns]) = number, found
    # Shutting a drawer is the same with a cube in it.
    by_parts = {tuple(skill.parts.tolist()): at for at, skill in enumerate(planner.skills)}
    for number, skill in enumerate(planner.skills):
        if skill.free_part is None:
            seen_as[number] = by_parts.get(tuple(one for one in skill.parts if not planner.parts[one].is_continuous), number)
    offsets = {}
    for number in np.unique(seen_as):
        events = np.flatnonzero((seen_as[numbers] == number) & (numbers >= 0))
        skills = numbers[events]
        states = np.take_along_axis(log.during[events], orders[skills], axis=1) * gains[skills] + shifts[skills]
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
    spreads, found = states.std(axis=0), list[tuple[float, ...]]()
    for column in part.columns[part.columns >= planner.n_observed] if len(robot) else ():
        (with_robot,) = correlations(states[:, [column]], states[:, robot])
        if with_robot[best := np.abs(with_robot).argmax()] ** 2 >= LEADS:
            hand, slope = robot[best], np.sign(with_robot[best]) * spreads[column] / spreads[robot[best]]
            misses = states[:, column] - slope * states[:, hand]
            centre = np.median(misses)
            unit = max(1.5 * np.median(np.abs(misses - centre)), LEAST_SPREAD * spreads[column])
            target = column + len(planner.names) - planner.n_observed
            found += [
                (one, hand, 1 / unit, slope / unit, centre / unit) for one in (column, *[target] * (column in part.lasting))
            ]
    return found
