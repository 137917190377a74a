"""An earlier path of :mod:`sb3_rws.envs.goal_tests`."""

# ruff: noqa: F401
from sb3_rws.envs.goal_tests import N_PROBES, GoalReward, RewardFunction
