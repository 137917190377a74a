"""Other ways to write matrix products, which compile to faster code."""

from typing import Any

import torch as th

from sb3_rws.networks import products

aten = th.ops.aten


def rewrites(dtype: th.dtype) -> dict[Any, Any]:
    """:param dtype: What large products are computed in."""

    def product(left: th.Tensor, right: th.Tensor) -> Any:
        # A product with a single row or column is a multiplication and a sum, which fuse with their neighbours.
        if left.shape[1] == 1:
            return left * right
        if right.shape[1] == 1:
            return (left * right.t()).sum(dim=1, keepdim=True)
        if left.shape[0] == 1:
            return (left.t() * right).sum(dim=0, keepdim=True)
        if left.dtype == th.float32 and dtype != th.float32:
            return th.mm(left.to(dtype), right.to(dtype)).float()
        return products.by_onednn(left, right.t()) if products.suits_onednn(left, right.t()) else NotImplemented

    def product_and_bias(bias: th.Tensor, left: th.Tensor, right: th.Tensor, beta: float = 1, alpha: float = 1) -> Any:
        return th.mm(left, right) + bias if alpha == beta == 1 else NotImplemented  # the sum fuses with the activation

    return {aten.mm.default: product, aten.addmm.default: product_and_bias}
