"""An earlier path of :mod:`sb3_rws.envs.access`."""

# ruff: noqa: F401
from sb3_rws.envs.access import AnyEnv, id_of, reward_function_of
