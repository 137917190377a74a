"""Multi-layer perceptrons, and the helpers that train them."""

from collections.abc import Sequence
from typing import Any

import torch as th
from torch import nn

# Below this many multiplications, a call to oneDNN costs more than it saves.
ONEDNN_MIN_WORK = 2**21
HAS_ONEDNN = (
    th.backends.mkldnn.is_available()
    and th.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512")
    and hasattr(th.ops.mkldnn, "_linear_pointwise")
)


def _onednn_linear(inputs: th.Tensor, weight: th.Tensor, bias: th.Tensor | None = None, then: str = "none") -> th.Tensor:
    return th.ops.mkldnn._linear_pointwise.default(inputs, weight, bias, then, [], "")


class _OneDnnLinearReLU(th.autograd.Function):
    @staticmethod
    def forward(ctx: Any, inputs: th.Tensor, weight: th.Tensor, bias: th.Tensor) -> th.Tensor:
        outputs = _onednn_linear(inputs, weight, bias, then="relu")
        ctx.save_for_backward(inputs, weight, outputs)
        return outputs

    @staticmethod
    def backward(ctx: Any, gradient: th.Tensor) -> tuple[th.Tensor | None, ...]:
        if th.is_grad_enabled():
            raise RuntimeError("LinearReLU has no second derivative; set torch.backends.mkldnn.enabled = False")
        inputs, weight, outputs = ctx.saved_tensors
        gradient = th.ops.aten.threshold_backward.default(gradient, outputs, 0)
        for_inputs, for_weight, for_bias = ctx.needs_input_grad
        return (
            _onednn_linear(gradient, weight.t()) if for_inputs else None,
            _onednn_linear(gradient.t(), inputs.t()) if for_weight else None,
            gradient.sum(0) if for_bias else None,
        )


class LinearReLU(nn.Linear):
    """A linear layer and a ReLU. On x86 CPUs it runs on oneDNN, as torch's default, MKL, is slow on AMD's."""

    def forward(self, inputs: th.Tensor) -> th.Tensor:
        if (
            HAS_ONEDNN
            and not th.compiler.is_compiling()
            and inputs.is_cpu
            and inputs.dim() == 2
            and inputs.dtype == th.float32
            and inputs.numel() * self.out_features >= ONEDNN_MIN_WORK
            and th.backends.mkldnn.enabled
        ):
            return _OneDnnLinearReLU.apply(inputs, self.weight, self.bias)
        return super().forward(inputs).relu_()


def mlp(
    n_inputs: int, widths: Sequence[int], n_outputs: int, activation_fn: type[nn.Module] = nn.ReLU, layer_norm: bool = False
) -> nn.Sequential:
    """Hidden layers of ``widths``, each followed by its activation and optionally a LayerNorm, then a linear layer."""
    layers: list[nn.Module] = []
    for width in widths:
        layers += [LinearReLU(n_inputs, width)] if activation_fn is nn.ReLU else [nn.Linear(n_inputs, width), activation_fn()]
        if layer_norm:
            layers.append(nn.LayerNorm(width))
        n_inputs = width
    return nn.Sequential(*layers, nn.Linear(n_inputs, n_outputs))


def parameters_of(optimizer: th.optim.Optimizer) -> list[th.Tensor]:
    """What an optimiser trains. Quicker than walking the modules."""
    return [parameter for group in optimizer.param_groups for parameter in group["params"]]


def descend(optimizer: th.optim.Optimizer, loss: th.Tensor) -> None:
    """One step down ``loss``."""
    for parameter in parameters_of(optimizer):
        parameter.grad = None
    loss.backward()
    optimizer.step()


class Polyak:
    """Moves a target network towards its online twin."""

    def __init__(self, online: nn.Module, target: nn.Module) -> None:
        self.online: list[th.Tensor] = list(online.parameters())
        self.target: list[th.Tensor] = list(target.parameters())

    @th.no_grad()
    def update(self, tau: float) -> None:
        th._foreach_lerp_(self.target, self.online, tau)
