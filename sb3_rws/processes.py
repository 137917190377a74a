"""Worker processes that never outlive the process that started them."""

import ctypes
import os
import sys
import threading
import time
from typing import Any

import joblib

POLL_SECONDS = 0.2
_SYNCHRONIZE, _FOREVER = 0x00100000, 0xFFFFFFFF


def end_with_parent(parent: int) -> None:
    """End this process once the process ``parent`` has ended, even by ``kill -9``."""

    def watch() -> None:
        if sys.platform == "win32":  # there a process keeps its dead parent's id
            kernel = ctypes.WinDLL("kernel32")
            kernel.OpenProcess.restype = ctypes.c_void_p
            kernel.WaitForSingleObject(ctypes.c_void_p(kernel.OpenProcess(_SYNCHRONIZE, False, parent)), _FOREVER)
        else:
            while os.getppid() == parent:
                time.sleep(POLL_SECONDS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def workers(n_workers: int, **options: Any) -> joblib.Parallel:
    """joblib's pool. A single worker is this process itself."""
    return joblib.Parallel(n_workers, initializer=end_with_parent, initargs=(os.getpid(),), **options)
