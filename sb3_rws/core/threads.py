"""How many threads a step should take. More than it can use make it crawl as soon as another process is busy."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import joblib
import torch as th

#: Batch rows times weights. Below this, a further thread costs about what it gains.
WORK_PER_THREAD = 2**28
_chosen = threading.local()


@cache
def _own_cores() -> int:
    return joblib.cpu_count(only_physical_cores=True)  # it knows of affinity and cgroups


def _user_has_chosen() -> bool:
    untouched = {th.get_num_interop_threads(), _own_cores(), os.cpu_count()}
    return bool({"OMP_NUM_THREADS", "MKL_NUM_THREADS"} & os.environ.keys()) or th.get_num_threads() not in untouched


@cache
def _stop_spinning(n_threads: int) -> None:
    """
    GNU OpenMP's threads spin while they wait, and so starve the very thread that they wait for. They sleep instead
    once the process has more of them than cores, so this starts a team that stays idle.
    """
    is_started = threading.Event()

    def idle() -> None:
        th.set_num_threads(max(os.cpu_count() or 1, n_threads))
        th.ones(2**20).sum()
        is_started.set()
        threading.Event().wait()

    threading.Thread(target=idle, daemon=True).start()
    is_started.wait()


@contextmanager
def threads_for(work: int) -> Iterator[None]:
    """Set torch's threads for a while, unless the user has. The choice never depends on timing."""
    if getattr(_chosen, "is_set", False):
        yield
        return
    before = wanted = th.get_num_threads()
    if not _user_has_chosen():
        wanted = max(min(work // WORK_PER_THREAD, _own_cores()), 1)
        if wanted > 1:
            _stop_spinning(wanted)
        th.set_num_threads(wanted)
    _chosen.is_set = True
    try:
        yield
    finally:
        _chosen.is_set = False
        if wanted != before:
            th.set_num_threads(before)
