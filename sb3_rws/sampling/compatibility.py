"""An earlier path of :mod:`sb3_rws.envs.spaces`."""

# ruff: noqa: F401
from sb3_rws.envs.spaces import GOAL_KEYS, ROUNDING, check_action_bounds, check_dataset, check_spaces
