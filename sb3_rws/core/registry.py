"""Finds an agent by its name: a shipped one, one that was registered, or one that another package offers."""

import re
import sys
from collections.abc import Callable
from functools import cache
from importlib import metadata
from typing import TypeVar

from sb3_rws.core.agent import OfflineAlgorithm
from sb3_rws.core.model_files.classes import imported, name_of

Agent = TypeVar("Agent", bound=type[OfflineAlgorithm])

ENTRY_POINT_GROUP = "sb3_rws.agents"
#: Every agent by its Zoo name.
ALGORITHMS: dict[str, type[OfflineAlgorithm]] = {}
#: Each is called with the name and the class of every agent that is registered from then on.
LISTENERS: list[Callable[[str, type[OfflineAlgorithm]], None]] = []


def register_agent(name: str) -> Callable[[Agent], Agent]:
    """
    Return a class decorator that makes an agent known to RL Zoo, sweeps, ``fit`` and ``load_agent``.

    :param name: What ``--algo`` takes: lower-case letters, digits and underscores.
    """
    if not isinstance(name, str) or not re.fullmatch(r"[a-z][a-z0-9_]*", name):
        raise ValueError(f"register_agent takes a name of lower-case letters, digits and underscores, not {name!r}")

    def register(agent: Agent) -> Agent:
        if not (isinstance(agent, type) and issubclass(agent, OfflineAlgorithm)):
            raise TypeError(f"The agent '{name}' must be a subclass of OfflineAlgorithm, not {agent!r}")
        # A notebook's cell that is run again defines the same class anew.
        if name_of(taken := ALGORITHMS.get(name, agent)) != name_of(agent):
            raise ValueError(f"The name '{name}' belongs to {name_of(taken)} already")
        for listener in LISTENERS:
            listener(name, agent)
        ALGORITHMS[name] = agent
        return agent

    return register


@cache
def load_plug_ins() -> None:
    """Register the agents that installed packages offer. One that is broken is reported, and the others are kept."""
    for entry in metadata.entry_points(group=ENTRY_POINT_GROUP):
        try:
            register_agent(entry.name)(entry.load())
        except Exception as error:
            print(f"The agent '{entry.name}' ({entry.value}) is left out: {type(error).__name__}: {error}", file=sys.stderr)


def agent_class(name: str) -> type[OfflineAlgorithm]:
    """Return the agent that a user has named, by its registered name or as ``module:Class``."""
    if ":" in name:
        return imported(name, OfflineAlgorithm)
    if name not in ALGORITHMS:
        load_plug_ins()
    if name not in ALGORITHMS:
        raise ValueError(f"Unknown algorithm '{name}'. There are: {', '.join(ALGORITHMS)}. Name one of yours as module:Class.")
    return ALGORITHMS[name]
