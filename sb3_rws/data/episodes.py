"""Brings one episode, as users log it, into the canonical shapes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sb3_rws.data.errors import DatasetError

Episode = dict[str, np.ndarray]

STATE_FIELDS = ("observation", "achieved_goal")
STEP_FIELDS = ("action", "desired_goal")


def canonical_episode(raw: Mapping[str, Any]) -> Episode:
    """
    Give states T+1 rows, and actions and desired goals T rows.

    When there are as many actions as states, the last action has no outcome and is left out.
    Any other numeric key with a row per state is kept as an extra observation.
    """
    if not isinstance(raw, Mapping):
        raise DatasetError(f"expected a dict of arrays, got {type(raw).__name__}")
    episode = {field: _table(raw, field) for field in (*STATE_FIELDS, "action")}
    n_states, n_actions = len(episode["observation"]), len(episode["action"])
    if n_states == 0:
        raise DatasetError("'observation' is empty")
    if len(episode["achieved_goal"]) != n_states:
        raise DatasetError(f"'achieved_goal' has {len(episode['achieved_goal'])} steps, 'observation' {n_states}")
    if n_actions not in (n_states - 1, n_states):
        raise DatasetError(
            f"'action' has {n_actions} steps, but {n_states} steps of 'observation' need {n_states - 1} or {n_states}"
        )
    episode["action"] = episode["action"][: n_states - 1]
    if raw.get("desired_goal") is not None:
        episode["desired_goal"] = _goal_per_step(raw, n_states - 1, episode["achieved_goal"].shape[1])
    if n_actions < n_states:  # otherwise rewards and flags would pass for observations
        episode |= _extra_observations(raw, n_states)
    return episode


def _table(raw: Mapping[str, Any], field: str) -> np.ndarray:
    if raw.get(field) is None:
        raise DatasetError(f"'{field}' is missing")
    try:
        values = np.asarray(raw[field])
        if values.dtype == object:
            values = np.array(values.tolist())
    except ValueError:
        sizes = [len(row) if hasattr(row, "__len__") else 1 for row in raw[field]]
        step = next((step for step, size in enumerate(sizes) if size != sizes[0]), 0)
        raise DatasetError(f"'{field}' has {sizes[step]} values at step {step}, but {sizes[0]} at step 0") from None
    if values.dtype.kind not in "biuf":
        raise DatasetError(f"'{field}' must hold real numbers, not {values.dtype}")
    if values.ndim not in (1, 2) or values.shape[1:] == (0,):
        raise DatasetError(f"'{field}' has shape {values.shape}; it needs one vector per step (images are unsupported)")
    return values[:, None] if values.ndim == 1 else values


def _goal_per_step(raw: Mapping[str, Any], n_steps: int, width: int) -> np.ndarray:
    goals = _table({"desired_goal": np.atleast_1d(raw["desired_goal"]) if width == 1 else raw["desired_goal"]}, "desired_goal")
    if goals.shape == (width, 1):
        goals = goals.T
    if goals.shape[1] != width or len(goals) not in (1, n_steps, n_steps + 1):
        raise DatasetError(
            f"'desired_goal' has shape {np.shape(raw['desired_goal'])}; expected {width} values like 'achieved_goal', "
            f"once or for each of the {n_steps} steps"
        )
    return np.broadcast_to(goals[: max(n_steps, 1)], (n_steps, width))


def _extra_observations(raw: Mapping[str, Any], n_states: int) -> Episode:
    extras = {}
    for key in raw.keys() - {*STATE_FIELDS, *STEP_FIELDS}:
        try:
            values = np.asarray(raw[key])
        except ValueError:
            continue
        if isinstance(key, str) and values.dtype.kind in "biuf" and values.ndim in (1, 2, 3) and len(values) == n_states:
            extras[key] = values.reshape(n_states, -1)
    return extras
