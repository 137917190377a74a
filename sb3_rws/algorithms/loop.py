"""An earlier path of :mod:`sb3_rws.core.loop`."""

# ruff: noqa: F401
from sb3_rws.core.loop import GPU_CHECK_INTERVAL, OfflineLoop, TrainingDivergedError
