"""An earlier path of :mod:`sb3_rws.core.interrupts`."""

# ruff: noqa: F401
from sb3_rws.core.interrupts import deferred_interrupt
