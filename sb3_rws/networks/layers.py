"""Multi-layer perceptrons."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch as th
from torch import nn

from sb3_rws.networks.products import linear, weight_gradient

_relu_backward = th.ops.aten.threshold_backward.grad_input
_layer_norm_backward = th.ops.aten.native_layer_norm_backward.default


def _forward(network: Iterable[Any], values: th.Tensor, tape: list[Any]) -> th.Tensor:
    """Notes on ``tape`` what each layer's gradient needs."""
    for layer in network:
        if isinstance(layer, nn.ReLU):
            tape.append(values.relu_())
            continue
        weight, bias = layer._parameters.values()  # quicker than by attribute
        if isinstance(layer, nn.Linear):
            tape.append(values)
            values = linear(values, weight, bias)
        else:
            normalised, *statistics = th.native_layer_norm(values, values.shape[1:], weight, bias, layer.eps)
            tape.append((values, values.shape[1:], *statistics))
            values = normalised
    return values


class _WholePass(th.autograd.Function):
    """A network as one autograd node. ``parameters`` are its own, in order."""

    @staticmethod
    def forward(ctx: Any, network: nn.Sequential, inputs: th.Tensor, *parameters: th.Tensor) -> th.Tensor:
        ctx.layers, ctx.tape = list(network), []
        ctx.save_for_backward(*parameters)
        return _forward(network, inputs, ctx.tape)

    @staticmethod
    def backward(ctx: Any, gradient: Any) -> tuple[th.Tensor | None, ...]:
        if th.is_grad_enabled():
            raise RuntimeError("ReLUNet has no second derivative; use nn.Sequential(*network), which shares its weights")
        parameters, (_, to_inputs, *to_parameters) = list(ctx.saved_tensors), ctx.needs_input_grad
        learns = any(to_parameters)
        gradients: list[th.Tensor | None] = []
        for layer, noted in zip(reversed(ctx.layers), reversed(ctx.tape), strict=True):
            if isinstance(layer, nn.ReLU):
                _relu_backward(gradient, noted, 0, grad_input=gradient)
                continue
            bias, weight = parameters.pop(), parameters.pop()
            if isinstance(layer, nn.Linear):
                own = [weight_gradient(gradient, noted), gradient.sum(0)] if learns else [None, None]
                gradient = linear(gradient, weight.t()) if parameters or to_inputs else None
            else:
                gradient, *own = _layer_norm_backward(gradient, *noted, weight, bias, [True, learns, learns])
            gradients[:0] = own
        return None, gradient, *gradients


class ReLUNet(nn.Sequential):
    """Linear layers with ReLUs and LayerNorms between them. It computes what ``nn.Sequential`` does, with less bookkeeping."""

    def forward(self, inputs: th.Tensor) -> th.Tensor:
        is_traced = th.compiler.is_compiling() or th.jit.is_tracing()
        if is_traced or inputs.dim() != 2 or th.is_autocast_enabled(inputs.device.type):
            return super().forward(inputs)
        if not th.is_grad_enabled():
            return _forward(self, inputs, [])
        return _WholePass.apply(self, inputs, *[parameter for layer in self for parameter in layer._parameters.values()])


def mlp(
    n_inputs: int, widths: Sequence[int], n_outputs: int, activation_fn: type[nn.Module] = nn.ReLU, layer_norm: bool = False
) -> nn.Sequential:
    """Hidden layers of ``widths``, each followed by its activation and optionally a LayerNorm, then a linear layer."""
    layers: list[nn.Module] = []
    for width in widths:
        layers += [nn.Linear(n_inputs, width), activation_fn(), *[nn.LayerNorm(width)] * layer_norm]
        n_inputs = width
    kind = ReLUNet if activation_fn is nn.ReLU else nn.Sequential
    return kind(*layers, nn.Linear(n_inputs, n_outputs))
