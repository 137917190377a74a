"""Hints for error messages."""

import difflib
from collections.abc import Iterable


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest of the ``known`` names, after a space, or nothing if none is near."""
    return "".join(f" Did you mean '{close}'?" for close in difflib.get_close_matches(name, known, n=1))
