"""An earlier path of :mod:`sb3_rws.core.data_source`."""

# ruff: noqa: F401
from sb3_rws.core.data_source import DatasetChangedWarning, DatasetUser
