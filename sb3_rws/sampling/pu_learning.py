"""An earlier path. The PU loss is :func:`sb3_rws.weightings.reachability.non_negative_pu_loss`."""

from sb3_rws.weightings.released_pu import PU_LOSSES, lean, like, pu_gradient  # noqa: F401
