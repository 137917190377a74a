"""Multi-layer perceptrons."""

from collections.abc import Sequence

from torch import nn


def mlp(
    n_inputs: int, widths: Sequence[int], n_outputs: int, activation_fn: type[nn.Module] = nn.ReLU, layer_norm: bool = False
) -> nn.Sequential:
    """Hidden layers of ``widths``, each followed by its activation and optionally a LayerNorm, then a linear layer."""
    layers: list[nn.Module] = []
    for width in widths:
        activation = nn.ReLU(inplace=True) if activation_fn is nn.ReLU else activation_fn()
        layers += [nn.Linear(n_inputs, width), activation, *[nn.LayerNorm(width)] * layer_norm]
        n_inputs = width
    return nn.Sequential(*layers, nn.Linear(n_inputs, n_outputs))
