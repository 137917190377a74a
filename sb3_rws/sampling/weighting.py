"""An earlier path of :mod:`sb3_rws.weightings.base`."""

# ruff: noqa: F401
from sb3_rws.weightings.base import LOSS_TERMS, QFunction, Sizes, Weighting, mean_one, weight_statistics
