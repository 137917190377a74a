"""An earlier path of :mod:`sb3_rws.weightings.plug_in`."""

# ruff: noqa: F401
from sb3_rws.weightings.plug_in import plug_in
