"""An earlier path of :mod:`sb3_rws.core.persistence`."""

# ruff: noqa: F401
from sb3_rws.core.persistence import MODEL_VERSION, SafeSaving, saved_attributes
