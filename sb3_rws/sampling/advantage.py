"""An earlier path of :mod:`sb3_rws.weightings.advantage`."""

# ruff: noqa: F401
from sb3_rws.weightings.advantage import AdvantageWeighting
