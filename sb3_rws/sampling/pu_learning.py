"""Positive-unlabeled learning (Kiryo et al. 2017), on tensors or NumPy arrays alike."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import torch as th

#: A NumPy array or a tensor.
Vector: TypeAlias = Any
Elementwise = Callable[[Vector], Vector]


def lean(tensor: th.Tensor) -> Vector:
    """A NumPy view on the CPU, where a call on a few hundred numbers costs a fraction of torch's. Else the tensor."""
    return tensor.numpy(force=True) if tensor.is_cpu else tensor.detach()


def like(other: Vector, values: np.ndarray) -> Vector:
    """``values`` in the library and on the device of ``other``."""
    return th.as_tensor(values, device=other.device) if isinstance(other, th.Tensor) else values


def _library(values: Vector) -> Any:
    return th if isinstance(values, th.Tensor) else np


def _softplus(logits: Vector) -> Vector:
    return _library(logits).logaddexp(logits, 0 * logits)


def _sigmoid(logits: Vector) -> Vector:
    return 1 / (1 + _library(logits).exp(-logits.clip(min=-80)))  # the clip keeps float32 finite


# The cost of a logit when the label is negative, and its derivative. The mirror image is the cost for a positive.
PU_LOSSES: dict[str, tuple[Elementwise, Elementwise]] = {
    "sigmoid": (_sigmoid, lambda logits: (scores := _sigmoid(logits)) * (1 - scores)),
    "log": (_softplus, _sigmoid),
}


def pu_gradient(logits: Vector, shares: Vector, prior: float, loss: str) -> Vector:
    """
    The gradient, for each logit, of what Kiryo et al. descend: ``positive risk + negative risk``, or
    ``-negative risk`` when that has fallen below zero. It is written out, which costs less than autograd does.

        positive risk = prior * mean over P of cost(-logit)
        negative risk = mean over U of cost(logit) - prior * mean over P of cost(logit)

    :param shares: Two rows, which turn a sum over the logits into the mean over P and over U.
    """
    cost, slope = PU_LOSSES[loss]
    positive = prior * shares[0]
    negative = shares[1] - positive
    of_negative_risk = negative * slope(logits)
    of_both = of_negative_risk - positive * slope(-logits)
    return _library(logits).where(negative @ cost(logits) < 0, -of_negative_risk, of_both)
