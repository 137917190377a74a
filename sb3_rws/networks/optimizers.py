"""The steps that change a network's weights."""

from collections.abc import Callable
from typing import Any

import torch as th
from torch import nn


class QuickAdam(th.optim.Adam):
    """Fused Adam that goes straight to its kernel. On small networks, the checks around it cost more than the update."""

    def __init__(self, parameters: Any, lr: float, **options: Any) -> None:
        super().__init__(parameters, lr, **{"fused": True} | options)
        self._is_plain = options.keys() <= {"betas", "eps", "weight_decay"}

    def step(self, closure: Callable[[], float] | None = None) -> Any:
        group = self.param_groups[0]
        parameters = group["params"]
        states, gradients = [self.state[parameter] for parameter in parameters], [parameter.grad for parameter in parameters]
        is_routine = self._is_plain and closure is None and len(self.param_groups) == 1 and all(states)
        if not is_routine or any(gradient is None for gradient in gradients):
            return super().step(closure)
        means, squares, counts = ([state[name] for state in states] for name in ("exp_avg", "exp_avg_sq", "step"))
        settings = {name: group[name] for name in ("lr", "eps", "weight_decay", "amsgrad", "maximize")}
        with th.no_grad():
            th._foreach_add_(counts, 1)
            th._fused_adam_(
                parameters, gradients, means, squares, [], counts, beta1=group["betas"][0], beta2=group["betas"][1], **settings
            )
        return None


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
