"""Hyperparameters as annotated class attributes, so that a subclass adds or changes one in a line."""

import copy
import difflib
import inspect
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Annotated, Any


@dataclass(frozen=True)
class Rule:
    """What a setting accepts, as a test and in words."""

    accepts: Callable[[Any], bool]
    wanted: str


@dataclass(frozen=True)
class Before:
    """Marks a setting that release 0.1.0 lacked, with the value that behaves as that release did."""

    value: Any


def _number(accepts: Callable[[Any], bool], wanted: str) -> Rule:
    return Rule(lambda value: isinstance(value, Real) and math.isfinite(value) and accepts(value), wanted)


def _is_count(value: Any) -> bool:
    return isinstance(value, Integral) and int(value) >= 1


def one_of(*choices: str) -> Rule:
    """The rule for a setting that names one of ``choices``."""
    return Rule(lambda value: value in choices, f"one of {choices}")


def below(limit: float) -> Rule:
    """The rule for a number that is less than ``limit``."""
    return _number(lambda value: value < limit, f"a number below {limit:.3g}")


def or_none(kind: Any) -> Rule:
    """The rule of an annotation below, which also takes None."""
    (rule,) = kind.__metadata__
    return Rule(lambda value: value is None or rule.accepts(value), f"{rule.wanted}, or None")


Positive = Annotated[float, _number(lambda value: value > 0, "a number above 0")]
NonNegative = Annotated[float, _number(lambda value: value >= 0, "a number of at least 0")]
Probability = Annotated[float, _number(lambda value: 0 <= value <= 1, "a number from 0 to 1")]
Fraction = Annotated[float, _number(lambda value: 0 < value < 1, "a number between 0 and 1, both excluded")]
Count = Annotated[int, Rule(_is_count, "a whole number of at least 1")]
Flag = Annotated[bool, Rule(lambda value: isinstance(value, bool), "True or False")]
FlagOrAuto = Annotated[bool | str, Rule(lambda value: isinstance(value, bool) or value == "auto", "True, False or 'auto'")]
Widths = Annotated[
    Sequence[int], Rule(lambda value: isinstance(value, list | tuple) and all(map(_is_count, value)), "a list of layer widths")
]


class Configurable:
    """Treats every class attribute that is annotated with a :class:`Rule` as a keyword argument."""

    @classmethod
    def setting_rules(cls) -> dict[str, Rule]:
        """The rule of each setting, inherited ones included."""
        return cls._marks(Rule)

    @classmethod
    def added_settings(cls) -> dict[str, Any]:
        """For each setting that release 0.1.0 lacked, the value that behaves as that release did."""
        return {name: mark.value for name, mark in cls._marks(Before).items()}

    @classmethod
    def _marks(cls, kind: type) -> dict[str, Any]:
        return {
            name: mark
            for base in reversed(cls.__mro__)
            for name, annotation in inspect.get_annotations(base).items()
            for mark in getattr(annotation, "__metadata__", ())
            if isinstance(mark, kind)
        }

    def settings(self) -> dict[str, Any]:
        """The value of each setting."""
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
            hint = "".join(f" Did you mean '{close}'?" for close in difflib.get_close_matches(str(name), names, n=1))
            raise TypeError(f"{cls.__name__} has no setting '{name}'.{hint} It has: {', '.join(dict.fromkeys(names))}.")

    def _configure(self, given: Mapping[str, Any]) -> None:
        self.check_names(given)
        for name, rule in self.setting_rules().items():
            value = given[name] if name in given else getattr(self, name)
            if isinstance(value, float) and value.is_integer() and not rule.accepts(value) and rule.accepts(int(value)):
                value = int(value)  # a count written as 1e3
            if not rule.accepts(value):
                raise ValueError(f"{type(self).__name__}: {name} must be {rule.wanted}, not {value!r}")
            # Defaults go on the instance too, so that a saved model outlives a change of default.
            setattr(self, name, copy.copy(value))
