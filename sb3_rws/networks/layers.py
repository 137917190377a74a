"""Multi-layer perceptrons."""

from collections.abc import Sequence
from typing import Any

import torch as th
from torch import nn
from torch.nn import functional as F

# MKL, torch's default, is the faster library on Intel's CPUs, and oneDNN on AMD's.
PREFER_ONEDNN = "AMD" in getattr(th.cpu, "get_capabilities", dict)().get("cpu_name", "") and th.backends.mkldnn.is_available()
# Below this many multiplications, a call to oneDNN costs more than it saves.
ONEDNN_MIN_WORK = 2**21


def _linear(inputs: th.Tensor, weight: th.Tensor, bias: th.Tensor | None = None) -> th.Tensor:
    is_large = inputs.numel() * len(weight) >= ONEDNN_MIN_WORK if PREFER_ONEDNN else False
    if is_large and inputs.is_cpu and inputs.dtype == th.float32 and th.backends.mkldnn.enabled:
        return th.ops.mkldnn._linear_pointwise.default(inputs, weight, bias, "none", [], "")
    return F.linear(inputs, weight, bias)


class _WholePass(th.autograd.Function):
    """A ReLU network as one autograd node. ``parameters`` alternates weights and biases."""

    @staticmethod
    def forward(ctx: Any, inputs: th.Tensor, *parameters: th.Tensor) -> th.Tensor:
        weights, biases, layer_inputs = parameters[::2], parameters[1::2], [inputs]
        for weight, bias in zip(weights[:-1], biases, strict=False):
            layer_inputs.append(_linear(layer_inputs[-1], weight, bias).relu_())
        ctx.save_for_backward(*weights, *layer_inputs)
        return _linear(layer_inputs[-1], weights[-1], biases[-1])

    @staticmethod
    def backward(ctx: Any, gradient: th.Tensor) -> tuple[th.Tensor | None, ...]:
        if th.is_grad_enabled():
            raise RuntimeError("ReLUNet has no second derivative; use nn.Sequential(*network), which shares its weights")
        saved, is_needed = ctx.saved_tensors, ctx.needs_input_grad
        depth = len(saved) // 2
        gradients: list[th.Tensor | None] = [None] * len(is_needed)
        for layer in reversed(range(depth)):
            weight, inputs = saved[layer], saved[depth + layer]
            if is_needed[1 + 2 * layer]:
                gradients[1 + 2 * layer] = _linear(gradient.t(), inputs.t())
            if is_needed[2 + 2 * layer]:
                gradients[2 + 2 * layer] = gradient.sum(0)
            if layer > 0:
                gradient = _linear(gradient, weight.t())
                th.ops.aten.threshold_backward.grad_input(gradient, inputs, 0, grad_input=gradient)  # through the ReLU
            elif is_needed[0]:
                gradients[0] = _linear(gradient, weight.t())
        return tuple(gradients)


class ReLUNet(nn.Sequential):
    """Linear layers with ReLUs between them. It computes what ``nn.Sequential`` does, with less bookkeeping."""

    def forward(self, inputs: th.Tensor) -> th.Tensor:
        if (
            inputs.dim() != 2
            or th.compiler.is_compiling()
            or th.jit.is_tracing()
            or th.is_autocast_enabled(inputs.device.type)
        ):
            return super().forward(inputs)
        return _WholePass.apply(inputs, *(parameter for layer in self for parameter in layer._parameters.values()))


def mlp(
    n_inputs: int, widths: Sequence[int], n_outputs: int, activation_fn: type[nn.Module] = nn.ReLU, layer_norm: bool = False
) -> nn.Sequential:
    """Hidden layers of ``widths``, each followed by its activation and optionally a LayerNorm, then a linear layer."""
    layers: list[nn.Module] = []
    for width in widths:
        layers += [nn.Linear(n_inputs, width), activation_fn(), *[nn.LayerNorm(width)] * layer_norm]
        n_inputs = width
    kind = ReLUNet if activation_fn is nn.ReLU and not layer_norm else nn.Sequential
    return kind(*layers, nn.Linear(n_inputs, n_outputs))
