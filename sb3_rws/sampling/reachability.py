"""An earlier path of :mod:`sb3_rws.weightings.reachability`."""

# ruff: noqa: F401
from sb3_rws.weightings.reachability import (
    COLLAPSED_STD,
    MIN_SHARE_TO_REUSE,
    MIN_STD,
    STATISTICS_RATE,
    WARM_UP_UPDATES,
    ReachabilityWeighting,
    WeightCollapseWarning,
)
