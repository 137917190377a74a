"""Matrix products, by whichever of torch's libraries is the faster on this CPU."""

from typing import Any

import torch as th
from torch.nn import functional as F

# On AMD's Zen 5, the first with this instruction, oneDNN takes half the time of torch's default, MKL. On Zen 4 they tie.
_CPU: Any = getattr(th.cpu, "get_capabilities", dict)()
PREFER_ONEDNN = "AMD" in _CPU.get("cpu_name", "") and _CPU.get("avx512_vp2intersect") and th.backends.mkldnn.is_available()
# Below this many multiplications, a call to oneDNN costs more than it saves.
ONEDNN_MIN_WORK = 2**21


def has_bfloat16(device: th.device | str = "cpu") -> bool:
    """Whether the device is a CPU that multiplies in bfloat16 by itself. Torch needs oneDNN to make use of that."""
    has_instructions = any(_CPU.get(feature) for feature in ("avx512_bf16", "amx_bf16", "bf16"))
    has_onednn = th.backends.mkldnn.is_available() and bool(th.backends.mkldnn.enabled)
    return th.device(device).type == "cpu" and has_instructions and has_onednn


def suits_onednn(inputs: th.Tensor, weight: th.Tensor) -> bool:
    """Whether :func:`by_onednn` is the faster way to multiply these."""
    is_large = PREFER_ONEDNN and inputs.numel() * len(weight) >= ONEDNN_MIN_WORK
    return bool(is_large and inputs.is_cpu and inputs.dtype == th.float32 and th.backends.mkldnn.enabled)


def by_onednn(inputs: th.Tensor, weight: th.Tensor) -> th.Tensor:
    """``inputs @ weight.T`` as a 1 x 1 convolution, which is torch's public way into oneDNN."""
    picture = inputs.contiguous().view(1, len(inputs), 1, -1).permute(0, 3, 1, 2)
    outputs = th.mkldnn_convolution(picture, weight.contiguous()[:, :, None, None], None, (0, 0), (1, 1), (1, 1), 1)
    return outputs.permute(0, 2, 3, 1).reshape(len(inputs), -1)


# The compiler cannot trace that convolution, so it is given the whole product as one operation.
th.library.define("sb3_rws::by_onednn", "(Tensor inputs, Tensor weight) -> Tensor")
th.library.impl("sb3_rws::by_onednn", "cpu", lambda inputs, weight: by_onednn(inputs, weight).contiguous())
th.library.register_fake("sb3_rws::by_onednn", lambda inputs, weight: inputs.new_empty(len(inputs), len(weight)))


def linear(inputs: th.Tensor, weight: th.Tensor, bias: th.Tensor | None = None) -> th.Tensor:
    """``F.linear`` of matrices."""
    if not suits_onednn(inputs, weight):
        return F.linear(inputs, weight, bias)
    return by_onednn(inputs, weight) if bias is None else by_onednn(inputs, weight) + bias
