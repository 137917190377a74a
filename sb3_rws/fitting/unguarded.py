"""Turns a model's range guard off while it acts on states that no robot is in."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sb3_rws.core.policy import GoalPolicy


@contextmanager
def unguarded(model: Any) -> Iterator[None]:
    """Let ``model`` ignore far inputs within the block. A model that is not one of ours stays as it is."""
    if not isinstance(policy := getattr(model, "policy", None), GoalPolicy):
        yield
        return
    before = policy.arguments["acting"]
    policy.arguments["acting"] = {**before, "out_of_range": "ignore"}
    try:
        yield
    finally:
        policy.arguments["acting"] = {**policy.acting, "out_of_range": before["out_of_range"]}
