"""Release 0.1.0 had a subclass list its networks in ``update_order``, and write a ``<name>_loss`` for each."""

import inspect
from typing import Any

from sb3_rws.core.step import Update


class _NamesOfUpdates:
    def __get__(self, agent: Any, kind: type) -> tuple[str, ...]:
        return tuple(update.network for update in (agent or object.__new__(kind)).network_updates())


def _updates_by_name(agent: Any) -> list[Update]:
    return [
        Update(
            name,
            getattr(agent, f"{name}_loss", None),  # type: ignore[arg-type]  # one with no weights needs none
            agent.policy_delay if name == "actor" else 1,
            f"{name}_target" if name in ("actor", "critic") else None,
        )
        for name in agent.update_order
    ]


class ReleasedHooks:
    """Turns such a list into ``network_updates``, and ``network_updates`` into such a list."""

    update_order: Any = _NamesOfUpdates()

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if not isinstance(inspect.getattr_static(cls, "update_order"), _NamesOfUpdates) and "network_updates" not in vars(cls):
            cls.network_updates = _updates_by_name  # type: ignore[attr-defined]
