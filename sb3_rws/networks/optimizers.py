"""The steps that change a network's weights."""

from collections.abc import Sequence
from typing import Any

import torch as th
from torch import nn


class QuickAdam(th.optim.Adam):
    """Fused Adam with a direct way to its kernel. On small networks, the checks around that cost more than the update."""

    def __init__(self, parameters: Any, lr: float, **options: Any) -> None:
        self._is_plain = options.keys() <= {"betas", "eps", "weight_decay"}
        options.setdefault("fused", not options.get("foreach"))
        super().__init__(parameters, lr, **options)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_is_plain": self._is_plain}

    def try_step(self, gradients: Sequence[Any]) -> bool:
        """Take a routine step with these gradients. False if it is the first, or needs anything of ``step``."""
        group = self.param_groups[0]
        states = [self.state[parameter] for parameter in group["params"]]
        if not (self._is_plain and len(self.param_groups) == 1 and all(states)) or any(one is None for one in gradients):
            return False
        if states[0]["step"]._base is None:  # as views of one tensor, the step counts rise in one call
            for state, count in zip(states, th.stack([state["step"] for state in states]), strict=True):
                state["step"] = count
        means, squares, counts = ([state[name] for state in states] for name in ("exp_avg", "exp_avg_sq", "step"))
        settings = {name: group[name] for name in ("lr", "eps", "weight_decay", "amsgrad", "maximize")}
        with th.no_grad():
            counts[0]._base.add_(1)
            beta1, beta2 = group["betas"]
            th._fused_adam_(group["params"], list(gradients), means, squares, [], counts, beta1=beta1, beta2=beta2, **settings)
        return True


def parameters_of(optimizer: th.optim.Optimizer) -> list[th.Tensor]:
    """What an optimiser trains. Quicker than walking the modules."""
    return [parameter for group in optimizer.param_groups for parameter in group["params"]]


def apply_gradients(optimizer: th.optim.Optimizer, gradients: Sequence[th.Tensor | None]) -> None:
    """One step, with a gradient for each of :func:`parameters_of`."""
    if isinstance(optimizer, QuickAdam) and optimizer.try_step(gradients):
        return
    for parameter, gradient in zip(parameters_of(optimizer), gradients, strict=True):
        parameter.grad = gradient
    optimizer.step()


def descend(optimizer: th.optim.Optimizer, loss: th.Tensor) -> None:
    """One step down ``loss``."""
    parameters = parameters_of(optimizer)
    for parameter in parameters:
        parameter.grad = None
    loss.backward()
    apply_gradients(optimizer, [parameter.grad for parameter in parameters])


class Polyak:
    """Moves a target network towards its online twin."""

    def __init__(self, online: nn.Module, target: nn.Module) -> None:
        self.online: list[th.Tensor] = list(online.parameters())
        self.target: list[th.Tensor] = list(target.parameters())

    @th.no_grad()
    def update(self, tau: float) -> None:
        th._foreach_lerp_(self.target, self.online, tau)
