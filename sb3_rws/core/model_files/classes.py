"""Stores a class as its name, and finds it again among those that are imported already."""

import pkgutil
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NoReturn

import torch as th
from stable_baselines3.common.buffers import BaseBuffer

import sb3_rws
from sb3_rws.migrations import MOVED_MODULES

#: Policies, weightings and activations are modules.
BASES = th.nn.Module, th.optim.Optimizer, BaseBuffer


@dataclass(frozen=True)
class NotSaved:
    """Stands for a value that a file cannot give: a function, or a class that is not imported."""

    description: str

    def __repr__(self) -> str:
        return f"<{self.description}, which a model's file does not hold>"

    def __call__(self, *_: Any) -> NoReturn:
        raise ValueError(f"The model's learning_rate was {self!r}. To train on, pass learning_rate= to load().")


def name_of(kind: type) -> str:
    """Return ``module:Class``."""
    return f"{kind.__module__}:{kind.__name__}"


def imported(name: str, base: type) -> Any:
    """Import the subclass of ``base`` that a user has named as ``module:Class``, or as ``module.Class``."""
    try:
        kind = pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"'{name}' cannot be imported: {error}") from error
    if not (isinstance(kind, type) and issubclass(kind, base)):
        raise ValueError(f"'{name}' is no subclass of {base.__name__}")
    return kind


def class_named(name: str, bases: tuple[type, ...] = BASES) -> type | NotSaved:
    """Return the imported subclass of ``bases`` that is called ``module:Class``. No other package is imported."""
    module, _, own_name = name.partition(":")
    module = MOVED_MODULES.get(module, module)
    if module.startswith("sb3_rws.") and own_name in sb3_rws.__all__:
        getattr(sb3_rws, own_name)  # our public classes are imported on first use
    exported = getattr(sys.modules.get(module), "__dict__", {}).get(own_name)
    if isinstance(exported, type) and issubclass(exported, bases):
        return exported
    # A class inside a function is not among its module's names, and a script's may since have moved to a module.
    alike = [kind for base in bases for kind in _subclasses(base) if kind.__name__ == own_name]
    found = [kind for kind in alike if kind.__module__ == module]
    found = found or (alike if module == "__main__" and len(set(alike)) == 1 else [])
    return found[-1] if found else NotSaved(f"the class {name}")


def _subclasses(base: type) -> Iterator[type]:
    kind: type
    for kind in base.__subclasses__():
        yield kind
        yield from _subclasses(kind)
