"""Checks that an env is a goal env we can serve, and that a dataset fits it."""

import math
import warnings

import numpy as np
from gymnasium import spaces

from sb3_rws.data.dataset import GoalDataset, row_chunks
from sb3_rws.data.errors import DatasetError, naming

GOAL_KEYS = ("observation", "achieved_goal", "desired_goal")
ROUNDING = 1e-5


def check_spaces(observation_space: spaces.Space[object], action_space: spaces.Space[object]) -> None:
    """Raise a ValueError that says why these spaces cannot be used."""
    if not isinstance(action_space, spaces.Box) or not np.issubdtype(action_space.dtype, np.floating):
        raise ValueError(f"The actions are {action_space}. These methods regress on actions, so they need a continuous Box.")
    if not action_space.is_bounded() or (action_space.low >= action_space.high).any():
        raise ValueError(f"Actions are scaled by their bounds, which must be finite with low < high: {action_space}")
    if not isinstance(observation_space, spaces.Dict) or not set(GOAL_KEYS) <= set(observation_space):
        raise ValueError(f"This is no goal env: its observations must be a Dict with {GOAL_KEYS}, not {observation_space}")
    for key, space in observation_space.items():
        if space.shape is None:
            raise ValueError(f"The observation '{key}' is a {type(space).__name__}; nested spaces are not supported.")
        if len(space.shape) > 2 or (len(space.shape) == 2 and space.dtype == np.uint8):
            raise ValueError(
                f"The observation '{key}' is an image, of shape {space.shape}. The networks are MLPs over vectors: "
                "encode the images first, or leave them out with gymnasium.wrappers.FilterObservation."
            )
    if observation_space["achieved_goal"].shape != observation_space["desired_goal"].shape:
        raise ValueError("achieved_goal and desired_goal must have the same shape, for one to stand in for the other.")


def check_dataset(dataset: GoalDataset, observation_space: spaces.Dict, action_space: spaces.Box, clip_actions: bool) -> None:
    """Raise a :class:`DatasetError` if the sizes differ or, unless ``clip_actions``, an action is out of bounds."""
    with naming(dataset.source or "dataset"):
        for field, space in {**observation_space.spaces, "action": action_space}.items():
            size = math.prod(space.shape or ())
            if field in dataset and dataset[field].shape[1] != size:
                raise DatasetError(f"'{field}' has {dataset[field].shape[1]} values per step, but the env has {size}")
        if not clip_actions:
            check_action_bounds(dataset, action_space)
    if unlogged := [key for key in observation_space if key not in dataset and key not in GOAL_KEYS]:
        warnings.warn(f"The dataset lacks the env's observations {unlogged}, so the agent will ignore them.", stacklevel=2)


def check_action_bounds(dataset: GoalDataset, action_space: spaces.Box) -> None:
    """Raise a :class:`DatasetError` at the first action that is out of bounds by more than rounding."""
    low, high = action_space.low.ravel(), action_space.high.ravel()
    slack = ROUNDING * (high - low)
    for start, chunk in row_chunks(dataset["action"]):
        for row, column in np.argwhere((chunk < low - slack) | (chunk > high + slack))[:1]:
            raise DatasetError(
                f"'action' is {chunk[row, column]:g} at {dataset.place('action', start + row)}, column {column}, outside "
                f"the env's bounds [{low[column]:g}, {high[column]:g}]. "
                "If the env clipped such actions, pass clip_actions=True."
            )
