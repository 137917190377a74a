"""An earlier path of :mod:`sb3_rws.data.loading`."""

# ruff: noqa: F401
from sb3_rws.data.loading import DatasetSource, load_dataset
