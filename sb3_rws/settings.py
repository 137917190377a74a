"""Hyperparameters as annotated class attributes, so that a subclass adds or changes one in a line."""

import copy
import inspect
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass, field, make_dataclass
from functools import cache
from numbers import Integral, Real
from operator import attrgetter
from typing import Annotated, Any, ClassVar

from sb3_rws.hints import did_you_mean

MAX_COUNT, MAX_REPEATS, MAX_LATENCY = 10**12, 1000, 100
#: Networks compute in float32, which holds no larger number.
MAX_NUMBER: Any = 3e38
#: A class from any other module is a user's own.
LIBRARIES = "sb3_rws.", "stable_baselines3."
_PARAMETER = re.compile(r"^:param (\w+):.*(?:\n +.*)*", re.MULTILINE)


@dataclass(frozen=True)
class Rule:
    """What a setting accepts, as a test and in words."""

    accepts: Callable[[Any], bool]
    wanted: str


@dataclass(frozen=True)
class Fixed:
    """Marks a setting that cannot change once the networks are built, with the reason."""

    reason: str


SHAPES_NETWORKS = Fixed("it shapes the networks")


def _number(accepts: Callable[[Any], bool], wanted: str) -> Rule:
    return Rule(lambda value: isinstance(value, Real) and abs(value) < MAX_NUMBER and accepts(value), wanted)


def _is_count(value: Any) -> bool:
    return isinstance(value, Integral) and int(value) >= 1


def one_of(*choices: str) -> Rule:
    """The rule for a setting that names one of ``choices``."""
    return Rule(lambda value: value in choices, f"one of {choices}")


def below(limit: float) -> Rule:
    """The rule for a number that is less than ``limit``."""
    return _number(lambda value: value < limit, f"a number below {limit:.3g}")


def from_to(least: float, most: float) -> Rule:
    """The rule for a number between two limits, both included."""
    return _number(lambda value: least <= value <= most, f"a number from {least:g} to {most:g}")


def up_to(limit: int, least: int = 1) -> Rule:
    """The rule for a whole number that sets how much memory or time a step takes."""
    wanted = f"a whole number of at least {least}, up to the limit of {limit:,}"
    return Rule(lambda value: isinstance(value, Integral) and least <= int(value) <= limit, wanted)


def or_none(kind: Any) -> Rule:
    """The rule of an annotation below, which also takes None."""
    rule = kind.__metadata__[0]
    return Rule(lambda value: value is None or rule.accepts(value), f"{rule.wanted}, or None")


Positive = Annotated[float, _number(lambda value: value > 0, "a number above 0")]
NonNegative = Annotated[float, _number(lambda value: value >= 0, "a number of at least 0")]
Probability = Annotated[float, from_to(0, 1)]
Fraction = Annotated[float, _number(lambda value: 0 < value < 1, "a number between 0 and 1, both excluded")]
Count = Annotated[int, up_to(MAX_COUNT)]
#: A count that multiplies the size of a batch, such as samples for each state.
Repeats = Annotated[int, up_to(MAX_REPEATS)]
Flag = Annotated[bool, Rule(lambda value: isinstance(value, bool), "True or False")]
FlagOrAuto = Annotated[bool | str, Rule(lambda value: isinstance(value, bool) or value == "auto", "True, False or 'auto'")]
Widths = Annotated[
    Sequence[int],
    Rule(lambda value: isinstance(value, list | tuple) and all(map(_is_count, value)), "a list of layer widths"),
    SHAPES_NETWORKS,
]


def _annotations_of(kind: type) -> Iterator[tuple[str, Any]]:
    """Yield a class's own annotations. Under ``from __future__ import annotations`` they are text, which is evaluated."""
    names = globals() | getattr(sys.modules.get(kind.__module__), "__dict__", {})
    for name, annotation in inspect.get_annotations(kind).items():
        with suppress(NameError, AttributeError, TypeError):  # one that only a type checker can resolve is no setting
            yield name, eval(annotation, names, dict(vars(kind))) if isinstance(annotation, str) else annotation


@cache
def _declarations(kind: type) -> dict[str, Any]:
    """Return the annotation of each setting of a class, inherited ones included."""
    annotations = [item for base in reversed(kind.__mro__) for item in _annotations_of(base)]
    return {name: one for name, one in annotations if any(isinstance(m, Rule) for m in getattr(one, "__metadata__", ()))}


@cache
def _marks(kind: Any, mark_class: type) -> dict[str, Any]:
    pairs = ((name, mark) for name, annotation in _declarations(kind).items() for mark in annotation.__metadata__)
    return {name: mark for name, mark in pairs if isinstance(mark, mark_class)}


def _documented(kind: type) -> dict[str, str]:
    """Return each ``:param`` entry in the docstrings of a class and its bases, the class's own first."""
    docs = [inspect.cleandoc(vars(base).get("__doc__") or "") for base in kind.__mro__ if issubclass(base, Configurable)]
    entries = [entry for doc in docs for entry in _PARAMETER.finditer(doc)]
    return dict.fromkeys((entry[1] for entry in entries), "") | {entry[1]: entry[0] for entry in reversed(entries)}


def _config_class(kind: type) -> type:
    fields = [
        (name, annotation.__origin__, field(default_factory=default.copy) if isinstance(default, list | dict) else default)
        for name, annotation in _declarations(kind).items()
        for default in [getattr(kind, name)]
    ]
    entries = [entry for name, entry in _documented(kind).items() if name in _declarations(kind)]
    namespace = {"__doc__": "\n".join([f"The settings of {kind.__name__}.\n", *entries])}
    config = make_dataclass(f"{kind.__name__}.Config", fields, namespace=namespace, frozen=True, kw_only=True)
    config.__module__ = kind.__module__
    return config


def _signature(kind: Any) -> inspect.Signature:
    _, *parameters = inspect.signature(kind.__init__).parameters.values()
    shown = {one.name: one for one in parameters if one.kind != one.VAR_KEYWORD and one.name[0] != "_"}
    settings = inspect.signature(kind.Config).parameters
    return inspect.Signature([*shown.values(), *(one for name, one in settings.items() if name not in shown)])


class _PerClass:
    """A class attribute that is computed on first use, for each subclass anew."""

    def __init__(self, compute: Callable[[type], Any]) -> None:
        self.compute = cache(compute)

    def __get__(self, _: object, kind: type) -> Any:
        return self.compute(kind)


class Configurable:
    """Turns each class attribute that is annotated with a :class:`Rule` into a checked, documented keyword argument."""

    #: A frozen dataclass with a field for each setting.
    Config: ClassVar[Any] = _PerClass(_config_class)
    __signature__: ClassVar[Any] = _PerClass(_signature)
    is_built = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        prose = _PARAMETER.sub("", inspect.cleandoc(cls.__doc__ or "")).strip()
        cls.__doc__ = "\n".join([f"{prose}\n", *_documented(cls).values()])

    def __setattr__(self, name: str, value: Any) -> None:
        if rule := self.setting_rules().get(name):
            if isinstance(value, float) and value.is_integer() and not rule.accepts(value) and rule.accepts(int(value)):
                value = int(value)  # a count written as 1e3
            if not rule.accepts(value):
                raise ValueError(f"{type(self).__name__}: {name} must be {rule.wanted}, not {value!r:.200}")
            if self.is_built and (fixed := self._fixed_settings().get(name)) and value != getattr(self, name):
                raise ValueError(f"{name} cannot change now, since {fixed.reason}. Make a new {type(self).__name__} with it.")
        super().__setattr__(name, value)

    @property
    def config(self) -> Any:
        """The present settings, as a ``Config``."""
        return self.Config(**self.settings())

    @classmethod
    def setting_rules(cls: Any) -> dict[str, Rule]:
        """Return the rule of each setting, inherited ones included."""
        return _marks(cls, Rule)

    @classmethod
    def _fixed_settings(cls: Any) -> dict[str, Fixed]:
        return _marks(cls, Fixed)

    def settings(self) -> dict[str, Any]:
        """Return the value of each setting."""
        return {name: getattr(self, name) for name in self.setting_rules()}

    @classmethod
    def check_names(cls, given: Iterable[str], known: Iterable[str] = ()) -> None:
        """Raise a TypeError, with a hint, for a keyword that is no setting, no constructor's argument and not ``known``."""
        constructors = [
            vars(base)["__init__"] for base in cls.__mro__ if issubclass(base, Configurable) and "__init__" in vars(base)
        ]
        parameters = [one for function in constructors for one in list(inspect.signature(function).parameters.values())[1:]]
        names = [*(one.name for one in parameters if one.kind != one.VAR_KEYWORD and one.name[0] != "_"), *cls.setting_rules()]
        for name in set(given) - {*names, *known}:
            hint = did_you_mean(str(name), names)
            raise TypeError(f"{cls.__name__} has no setting '{name}'.{hint} It has: {', '.join(dict.fromkeys(names))}.")

    def _check_nothing_is_hidden(self, names: Set[str]) -> None:
        """Raise if a user's subclass declares one of ``names``, which the constructor has just set, and it is no setting."""
        for kind in [kind for kind in type(self).__mro__ if not kind.__module__.startswith(LIBRARIES)]:
            for name in sorted(names & vars(kind).keys() - self.setting_rules().keys()):
                raise TypeError(
                    f"{kind.__name__}.{name} would have no effect, since the constructor sets it. "
                    "Pass it as a keyword if it is one, or else give it another name."
                )

    def _configure(self, given: Mapping[str, Any]) -> None:
        self.check_names(given)
        # Defaults go on the instance too, so that a saved model outlives a change of them.
        for name in [name for name in self.setting_rules() if not self.is_built]:
            setattr(self, name, copy.copy(given[name] if name in given else getattr(self, name)))


class _View:
    def __init__(self, path: str, doc: str) -> None:
        self.read, self.__doc__ = attrgetter(path), doc

    def __get__(self, owner: object, kind: type) -> Any:
        return self if owner is None else copy.copy(self.read(owner))


def view(path: str, doc: str) -> Any:
    """Return a property that gives a copy of a part's attribute. A user's own attribute of the same name takes its place."""
    return _View(path, doc)


def forwarded(path: str) -> Any:
    """Return a property that stands for an attribute of a part, such as ``"trainer.n_updates"``."""
    part, name = path.split(".")
    return property(attrgetter(path), lambda owner, value: setattr(getattr(owner, part), name, value))
