"""Losses that agents and weightings share."""

import torch as th


def expectile_loss(advantage: th.Tensor, error: th.Tensor, expectile: float) -> th.Tensor:
    """A squared error that counts ``expectile`` where the advantage is positive, and the rest elsewhere."""
    return th.where(advantage >= 0, expectile, 1 - expectile) * error.square()
