"""A balance between value and cloning that carries over from task to task."""

from collections.abc import Callable
from typing import Annotated, Any, ClassVar

import torch as th

from sb3_rws.core.adapting import by_idleness
from sb3_rws.core.agent import OfflineAlgorithm
from sb3_rws.sampling.traits import DataTraits
from sb3_rws.settings import Before, NonNegative, or_none


class WithPull(OfflineAlgorithm):
    """
    For an actor that climbs Q while it clones.

    :param pull: How far, on average, the value term draws an action from the logged one, in half action ranges.
        It takes the place of the algorithm's own coefficient, and is chosen when that is not given.
    """

    pull: Annotated[float | None, or_none(NonNegative), Before(None)] = None

    #: The setting that ``pull`` stands in for.
    coefficient: ClassVar[str] = "alpha"

    def settings_for(self, traits: DataTraits) -> dict[str, Any]:
        return super().settings_for(traits) | ({} if self.has_discrete_actions else {"pull": by_idleness(traits, 0.55, 1.5)})

    @property
    def is_pulled(self) -> bool:
        """A coefficient that was set later, on the model, keeps its meaning too."""
        return self.pull is not None and getattr(self, self.coefficient) == getattr(type(self), self.coefficient)

    def uphill(self, actions: th.Tensor, q: Callable[[th.Tensor], th.Tensor]) -> th.Tensor:
        """``2 pull a . dQ/da / mean |dQ/da|``. Against a squared error, its optimum is that far up the slope of Q."""
        with th.enable_grad():
            probes = actions.detach().requires_grad_()
            (slopes,) = th.autograd.grad(q(probes).sum(), probes)
        return 2 * (self.pull or 0) * actions * slopes / slopes.norm(dim=1).mean().clamp(min=1e-12)

    @classmethod
    def load(cls, *args: Any, **kwargs: Any) -> Any:
        if cls.coefficient in kwargs:
            kwargs.setdefault("pull", None)
        return super().load(*args, **kwargs)

    def _configure(self, given: Any) -> None:
        if self.coefficient in given and given.get("pull") is not None:
            raise ValueError(f"{type(self).__name__} takes {self.coefficient} or pull, since each sets the same balance")
        super()._configure(given)
