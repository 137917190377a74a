"""``q_weight``: a balance between value and cloning that means the same on every task."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, ClassVar

import numpy as np
import torch as th

from sb3_rws.core.adapting import Choices, because, by_idleness, idleness, is_worth_cloning
from sb3_rws.core.agent import OfflineAlgorithm
from sb3_rws.core.data_statistics import DataStatistics
from sb3_rws.sampling.batch import Batch
from sb3_rws.settings import NonNegative, or_none

#: On demonstrations, ``q_weight`` rises with the share of poor episodes, between these ends.
POOR_SHARES, Q_WEIGHTS = (0.1, 0.5), (0.01, 0.04)


def beside_l1_loss(statistics: DataStatistics) -> Choices:
    """Return how much the value term counts beside the L1 loss."""
    q_weight = float(np.interp(statistics.poor_share, POOR_SHARES, Q_WEIGHTS).round(3))
    reason = f"{statistics.poor_share:.0%} of the episodes are erratic or get nowhere"
    return because(reason, statistics.are_demonstrations, q_weight=q_weight)


class WithQWeight(OfflineAlgorithm):
    """
    An agent whose actor maximises Q while it clones.

    :param q_weight: How far, on average, the value term draws an action from the logged one, in half action ranges.
        It takes the place of the algorithm's own coefficient, and is chosen when that is not given.
    """

    q_weight: Annotated[float | None, or_none(NonNegative)] = None

    #: The setting that ``q_weight`` stands in for.
    coefficient: ClassVar[str] = "alpha"
    #: The ``q_weight`` for data whose goal mostly lies still.
    q_weight_if_idle: ClassVar[float] = 0.8

    def settings_for(self, statistics: DataStatistics) -> Choices:
        q_weight = by_idleness(statistics, 0.55, self.q_weight_if_idle)
        chosen = because(idleness(statistics), not statistics.has_discrete_actions, q_weight=q_weight)
        is_cloned = self.regresses_on_actions and is_worth_cloning(statistics)
        little = by_idleness(statistics, 0.15, 0.3)
        chosen = chosen | because("Q can add little to episodes that succeed", is_cloned, q_weight=little)
        inherited = super().settings_for(statistics)
        return inherited | (beside_l1_loss(statistics) if inherited.get("cloning_loss") == "l1" else chosen)

    @property
    def uses_q_weight(self) -> bool:
        """Whether ``q_weight`` sets the balance, and not the algorithm's own coefficient."""
        return self.q_weight is not None and getattr(self, self.coefficient) == getattr(type(self), self.coefficient)

    def q_term(self, actions: th.Tensor, q: Callable[[th.Tensor], th.Tensor]) -> th.Tensor:
        """``2 q_weight a . dQ/da / mean |dQ/da|``. Against a squared error, its optimum is that far up the slope of Q."""
        with th.enable_grad():
            probes = actions if actions.requires_grad else actions.detach().requires_grad_()
            (slopes,) = th.autograd.grad(q(probes).sum(), probes)
        return 2 * (self.q_weight or 0) * actions * slopes / slopes.norm(dim=1).mean().clamp(min=1e-12)

    @th.no_grad()
    def counts_for_actor(self, batch: Batch, actions: th.Tensor, q: Callable[[th.Tensor], th.Tensor]) -> th.Tensor | float:
        """
        Return how much each transition counts for the actor, which has chosen ``actions``.

        A goal that was drawn as reachable counts by the part of a step that the logged action brings it nearer:
        ``V(s') - V(s) = 1 + Q(s, a) - Q(s, policy(s))``, from 0 to 1. Cloning an action that leads elsewhere would only
        drag the policy towards the mean action.
        """
        share = self.main_view().random if self.actor_random_share is None else self.actor_random_share
        if self.random_goals != "reachable" or not share:
            return 1.0
        return th.where(batch.is_random, (1 + (q(batch.actions) - q(actions)) / batch.n_steps).clamp(0, 1), 1)

    @classmethod
    def displaced_by(cls, name: str, value: Any, adapted: Mapping[str, Any] | None) -> dict[str, Any]:
        if name == "q_weight" and value is not None:
            return {cls.coefficient: getattr(cls, cls.coefficient)}
        return {"q_weight": None} if name == cls.coefficient else super().displaced_by(name, value, adapted)

    def _configure(self, given: Any) -> None:
        if self.coefficient in given and given.get("q_weight") is not None:
            raise ValueError(f"{type(self).__name__} takes {self.coefficient} or q_weight, since each sets the same balance")
        super()._configure(given)
