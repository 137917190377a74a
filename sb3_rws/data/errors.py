"""The error for unusable data, and the size limit that guards every reader."""

from collections.abc import Iterator
from contextlib import contextmanager

DEFAULT_MAX_BYTES = 8 * 2**30


class DatasetError(ValueError):
    """A dataset cannot be read or used. The message says where and why."""


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put ``source`` in front of the message of a :class:`DatasetError`."""
    try:
        yield
    except DatasetError as error:
        raise DatasetError(f"{source}: {error}") from error.__cause__


def check_size(n_bytes: int, max_bytes: int) -> None:
    """Refuse data above the limit, before memory is taken for it."""
    if n_bytes > max_bytes:
        raise DatasetError(
            f"it declares {n_bytes:,} bytes of data, above the limit of {max_bytes:,}. "
            "If that is right, raise max_bytes (--max-bytes)."
        )
