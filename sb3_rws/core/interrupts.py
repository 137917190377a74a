"""Ctrl-C that waits for the gradient step to finish."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def deferred_interrupt() -> Iterator[threading.Event]:
    """Turn the first Ctrl-C into an event, and raise it on leaving the block. A second one raises at once."""
    requested = threading.Event()
    if (
        threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGINT) is not signal.default_int_handler
    ):
        yield requested
        return

    def remember(*_: object) -> None:
        requested.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, remember)
    try:
        yield requested
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if requested.is_set():  # also in place of the error from an env process that the same Ctrl-C ended
            raise KeyboardInterrupt
