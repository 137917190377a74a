"""Helpers that release 0.1.0 offered around the PU loss. The package uses none of them."""

from typing import Any

import numpy as np
import torch as th

from sb3_rws.weightings.reachability import PU_COSTS, non_negative_pu_loss

#: Each cost, and its derivative.
PU_LOSSES = {name: (cost, th.func.grad(lambda logits, cost=cost: cost(logits).sum())) for name, cost in PU_COSTS.items()}


def lean(tensor: th.Tensor) -> Any:
    """A NumPy view on the CPU, else the tensor."""
    return tensor.numpy(force=True) if tensor.is_cpu else tensor.detach()


def like(other: Any, values: np.ndarray) -> Any:
    """``values`` in the library and on the device of ``other``."""
    return th.as_tensor(values, device=other.device) if isinstance(other, th.Tensor) else values


def pu_gradient(logits: Any, shares: Any, prior: float, loss: str) -> Any:
    """The loss's gradient for each logit. The two rows of ``shares`` are above 0 for the positive and the unlabeled."""
    is_positive, is_unlabeled = th.as_tensor(shares) > 0
    gradient = th.func.grad(non_negative_pu_loss)(th.as_tensor(logits), is_positive, is_unlabeled, prior, PU_COSTS[loss])
    return gradient if isinstance(logits, th.Tensor) else gradient.numpy()
