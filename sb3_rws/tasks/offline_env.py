"""An earlier path of :mod:`sb3_rws.envs.offline`."""

# ruff: noqa: F401
from sb3_rws.envs.offline import OfflineEnv, within
