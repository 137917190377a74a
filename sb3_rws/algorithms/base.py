"""An earlier path of :mod:`sb3_rws.core.agent`."""

# ruff: noqa: F401
from sb3_rws.core.agent import OfflineAlgorithm
