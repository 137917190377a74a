"""An earlier path of :mod:`sb3_rws.weightings.gofar`."""

# ruff: noqa: F401
from sb3_rws.weightings.gofar import N_GOALS_FOR_STATISTICS, GoFARWeighting
