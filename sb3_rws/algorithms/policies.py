"""An earlier path of :mod:`sb3_rws.policies.flat`."""

# ruff: noqa: F401
from sb3_rws.policies.flat import GoalPolicy
