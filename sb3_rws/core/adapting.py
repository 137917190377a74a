"""``adapt=True``: chooses the settings that a user leaves out, from the data's statistics."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from sb3_rws.core.data_statistics import DataStatistics

#: The chosen values that are no settings of the agent, but go into its ``policy_kwargs``.
POLICY_SETTINGS = (
    "net_arch",
    "goal_input",
    "critic_layer_norm",
    "critic_kwargs",
    "optimizer_kwargs",
    "standardise_all",
    "picture_encoder",
)
#: If a user gives one setting of a group, none of it is chosen.
GROUPS = (
    {"learning_rate", "rate_half_life"},
    {"hindsight_share", "logged_share", "current_share"},
    {"q_weight", "alpha", "actor_bc_coef"},
    {"optimizer_kwargs", "optimizer_class"},
)
LONG_EPISODE = 200
IDLE_SHARES = 0.55, 0.75
#: For busy and for idle data. Idle episodes that fail teach nothing in hindsight, so it takes more successes to outweigh them.
MIN_SUCCESS_SHARES = 0.2, 0.4


class Choices(dict[str, Any]):
    """Settings, each with the reason for its value in ``reasons``. ``|`` joins them as it does dicts."""

    def __init__(self, values: Mapping[str, Any] | None = None, reasons: Mapping[str, str] | None = None) -> None:
        super().__init__(values or {})
        self.reasons = {name: (reasons or {}).get(name, "the agent's own rule") for name in self}

    def __or__(self, other: Any) -> "Choices":  # type: ignore[override]
        return Choices({**self, **other}, self.reasons | Choices(other, getattr(other, "reasons", None)).reasons)

    def without(self, *names: str) -> "Choices":
        """Return the choices of all other settings."""
        return Choices({name: value for name, value in self.items() if name not in names}, self.reasons)

    def lines(self) -> list[str]:
        """Return a line for each reason, with the settings that follow from it."""
        chosen = {reason: [name for name in self if self.reasons.get(name) == reason] for reason in self.reasons.values()}
        return [f"{', '.join(f'{name}={self[name]!r}' for name in names)}: {reason}" for reason, names in chosen.items()]


def because(reason: str, holds: object = True, /, **values: Any) -> Choices:
    """Return ``values`` with their reason, or no choice if it does not hold."""
    return Choices(values if holds else {}, dict.fromkeys(values, reason))


def by_idleness(statistics: DataStatistics, if_busy: float, if_idle: float) -> float:
    """Interpolate by the share of hindsight goals that are reached already. Where it is high, cloning teaches little."""
    return float(np.interp(statistics.idle_share, IDLE_SHARES, (if_busy, if_idle)).round(2))


def idleness(statistics: DataStatistics) -> str:
    """Return the reason for a choice :func:`by_idleness`."""
    return f"{statistics.idle_share:.0%} of hindsight goals are reached before any action"


def is_worth_cloning(statistics: DataStatistics) -> bool:
    """Return whether a large log has many episodes that reach their logged goal, as an expert's do."""
    has_own_rules = statistics.is_small or statistics.are_demonstrations or statistics.has_pictures or statistics.has_obstacles
    return not has_own_rules and statistics.success_share >= by_idleness(statistics, *MIN_SUCCESS_SHARES)


def common_choices(statistics: DataStatistics) -> Choices:
    """Return the settings that suit such data, whatever the algorithm."""
    is_long = statistics.episode_length > LONG_EPISODE
    return (
        because("a fast start that settles suits runs of any length", learning_rate=2e-3, rate_half_life=7000)
        | because("the goal is a unit quaternion", statistics.goals_are_rotations, goal_input="rotation_and_moments")
        | because("episodes are long, and their far future says little of an action", is_long, gamma=0.99, goal_discount=0.98)
    )


def left_to_choose(chosen: Choices, given: Collection[str], agent_class: type) -> Choices:
    """Return the choices without what the user has ``given``, or what a subclass of theirs has set."""
    fixed = set(given)
    for own in (vars(kind) for kind in agent_class.__mro__ if not kind.__module__.startswith("sb3_rws.")):
        fixed |= {*own, *own.get("policy_defaults", ())}
    return chosen.without(*fixed.union(*(group for group in GROUPS if group & fixed)))
