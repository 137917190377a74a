"""``adapt=True``: the settings that a user leaves out follow from the data."""

from collections.abc import Collection
from typing import Annotated, Any, ClassVar

import numpy as np

from sb3_rws.core.loop import OfflineLoop
from sb3_rws.sampling.traits import DataTraits
from sb3_rws.settings import Before, Flag

#: The chosen values that are no settings of the agent, but go into its ``policy_kwargs``.
POLICY_SETTINGS = ("net_arch", "goal_input", "critic_layer_norm", "critic_kwargs", "optimizer_kwargs")
#: If a user gives one setting of a group, none of it is chosen.
GROUPS = (
    {"learning_rate", "rate_half_life"},
    {"hindsight_share", "logged_share", "current_share"},
    {"pull", "alpha", "actor_bc_coef"},
    {"optimizer_kwargs", "optimizer_class"},
)
LONG_EPISODE = 200
IDLE_SHARES = 0.55, 0.75


def by_idleness(traits: DataTraits, if_busy: float, if_idle: float) -> float:
    """Where most hindsight goals are reached already, cloning teaches little. Values and random goals have to do it."""
    return float(np.interp(traits.idle_share, IDLE_SHARES, (if_busy, if_idle)).round(2))


class Adapting(OfflineLoop):
    """The choice is made once, when the agent is built. It becomes ordinary settings, and so is saved."""

    adapt: Annotated[Flag, Before(False)] = True

    #: Raise this with any change to what the agent chooses, so that sweeps do its runs again.
    rules_version: ClassVar[int] = 1
    #: What was chosen, and what was measured for that.
    adapted: dict[str, Any] | None = None
    data_traits: dict[str, Any] | None = None
    _has_logged_choice = False
    _policy_settings: dict[str, Any]

    def settings_for(self, traits: DataTraits) -> dict[str, Any]:
        """The settings that suit such data. A subclass adds its own."""
        chosen: dict[str, Any] = {"learning_rate": 2e-3, "rate_half_life": 7000}
        if traits.goals_are_rotations:
            chosen["goal_input"] = "rotation"
        if traits.episode_length > LONG_EPISODE:  # a goal drawn uniformly from such a future says little of the action
            chosen |= {"gamma": 0.99, "goal_discount": 0.98}
        if type(self).hindsight_share == OfflineLoop.hindsight_share and not type(self).current_share:
            chosen["hindsight_share"] = by_idleness(traits, 0.9, 0.5)
        return chosen

    def _adapt_to(self, traits: DataTraits, given: Collection[str]) -> None:
        subclasses = [kind for kind in type(self).__mro__ if not kind.__module__.startswith("sb3_rws.")]
        fixed = {*given, *self.policy_kwargs}
        for own in (vars(kind) for kind in subclasses):
            fixed |= {*own, *own.get("policy_defaults", ())}
        fixed = fixed.union(*(group for group in GROUPS if group & fixed))
        self.data_traits = traits._asdict()
        self.adapted = {name: value for name, value in self.settings_for(traits).items() if name not in fixed}
        for name, value in self.adapted.items():
            (self._policy_settings if name in POLICY_SETTINGS else vars(self))[name] = value
        if self.verbose and self.adapted:
            print(f"Chosen from the data: {', '.join(f'{name}={value!r}' for name, value in self.adapted.items())}")

    def dump_logs(self) -> None:
        if not self._has_logged_choice:
            for name, value in (self.adapted or {}).items():
                self.logger.record(f"adapted/{name}", value if isinstance(value, int | float) else str(value))
        self._has_logged_choice = True
        super().dump_logs()
