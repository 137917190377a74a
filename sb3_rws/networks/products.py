"""Matrix products, by whichever of torch's libraries is the faster on this CPU."""

from typing import Any

import torch as th
from torch.nn import functional as F

# On AMD's Zen 5, the first with this instruction, oneDNN takes half the time of torch's default, MKL. On Zen 4 they tie.
_CPU: Any = getattr(th.cpu, "get_capabilities", dict)()
PREFER_ONEDNN = "AMD" in _CPU.get("cpu_name", "") and _CPU.get("avx512_vp2intersect") and th.backends.mkldnn.is_available()
# Below this many multiplications, a call to oneDNN costs more than it saves.
ONEDNN_MIN_WORK = 2**21


def linear(inputs: th.Tensor, weight: th.Tensor, bias: th.Tensor | None = None) -> th.Tensor:
    """``F.linear`` of matrices, for use outside autograd."""
    is_large = PREFER_ONEDNN and inputs.numel() * len(weight) >= ONEDNN_MIN_WORK
    if is_large and inputs.is_cpu and inputs.dtype == th.float32 and th.backends.mkldnn.enabled:
        return th.ops.mkldnn._linear_pointwise.default(inputs, weight, bias, "none", [], "")
    return F.linear(inputs, weight, bias)


def weight_gradient(gradient: th.Tensor, inputs: th.Tensor) -> th.Tensor:
    """The gradient of a linear layer's weight, from that of its outputs."""
    if inputs.shape[1] < gradient.shape[1]:  # a product is quicker when its result is wide than when it is tall
        return linear(inputs.t(), gradient.t()).t()
    return linear(gradient.t(), inputs.t())
