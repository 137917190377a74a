"""``planning="objects"``: finds an agent's parts and skills, and chooses the settings for learning them."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from sb3_rws.acting.exported import from_json, to_json
from sb3_rws.acting.object_planner import ObjectPlanner
from sb3_rws.core.adapting import Choices, because
from sb3_rws.data import GoalDataset
from sb3_rws.data.pictures import is_picture
from sb3_rws.planning.event_log import FIELDS
from sb3_rws.planning.feasibility import with_feasibility
from sb3_rws.planning.skill_inputs import skill_inputs
from sb3_rws.planning.skills import NoStructureError, planner_for

LONGEST_CHUNK, CHUNKS_PER_SKILL = 5, 6


class NoObjectsWarning(UserWarning):
    """``planning="objects"`` found nothing to plan over."""


def objects_in(dataset: GoalDataset, unused_goal_columns: Sequence[int], seed: int) -> dict[str, Any] | None:
    """Return the dataset's objects as plain data and arrays, which a model's file holds. If it has none, warn."""
    try:
        if any(is_picture(dataset[field]) for field in FIELDS):
            raise NoStructureError("parts are found among columns, and these observations or goals are pictures")
        planner, log = planner_for(dataset, unused_goal_columns)
    except NoStructureError as error:
        message = f"planning='objects' found no parts and skills in the data: {error}. The agent acts as without planning."
        warnings.warn(message, NoObjectsWarning, stacklevel=4)
        return None
    arrays: dict[str, np.ndarray] = {}
    described = to_json(with_feasibility(planner, log, seed), arrays)
    return {"planner": described, "arrays": arrays, "inputs": skill_inputs(planner, log)._asdict()}


def planner_in(objects: dict[str, Any]) -> ObjectPlanner:
    """Return the planner in what :func:`objects_in` gave."""
    return from_json(objects["planner"], objects["arrays"])


def for_skills(planner: ObjectPlanner, agent: Any) -> Choices:
    """Return the settings for cloning these skills."""
    is_continuous = not agent.has_discrete_actions
    chunk = int(np.clip(np.median([skill.n_steps for skill in planner.skills]) // CHUNKS_PER_SKILL, 1, LONGEST_CHUNK))
    return (
        because(
            "a skill is learned in chunks of a fraction of its length", is_continuous, chunk_size=chunk, n_action_steps=chunk
        )
        | because(
            "the median of a skill's actions ignores their noise",
            is_continuous and agent.regresses_on_actions,
            cloning_loss="l1",
        )
        | because("one actor learns every skill", net_arch={"pi": [256] * 3, "qf": [256] * 2}, goal_input="difference")
        | because("a skill is precise, and its goal says where to go", state_noise=0.0, history=0)
        | because("columns may be in any units", standardise_all=True)
        | because("a skill's goal is where its event ends", agent.hindsight_share == 1, hindsight_share=1.0, logged_share=0.0)
        | because("a skill sees too little to learn the log by heart", optimizer_kwargs={"weight_decay": 0.0})
        | because("skills are soon learned", rate_half_life=4000)
    )
