"""An earlier path of :mod:`sb3_rws.sampling.inputs`."""

# ruff: noqa: F401
from sb3_rws.sampling.inputs import CLIP, GOAL_INPUTS, InputEncoder, inverse_spread, rotation_features
