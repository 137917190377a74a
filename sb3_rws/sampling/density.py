"""An earlier path of :mod:`sb3_rws.weightings.density`."""

# ruff: noqa: F401
from sb3_rws.weightings.density import DensityWeighting
