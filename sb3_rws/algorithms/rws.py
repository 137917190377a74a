"""An earlier path of :mod:`sb3_rws.core.rws`."""

# ruff: noqa: F401
from sb3_rws.core.rws import WithRWS
