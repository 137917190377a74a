"""Writing files so that a crash or a full disk never damages what was there."""

import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import IO, Any

import platformdirs

PathLike = str | os.PathLike[str]
#: Is called with each finished draft, and the path that it is about to take.
BEFORE_REPLACING: ContextVar[Callable[[Path, Path], None]] = ContextVar("before_replacing", default=lambda *_: None)


def cache_folder() -> Path:
    """``SB3_RWS_HOME`` if it is set, else the user's cache folder."""
    return Path(os.environ.get("SB3_RWS_HOME") or platformdirs.user_cache_dir("sb3-rws")).expanduser()


@contextmanager
def atomic_write(path: PathLike) -> Iterator[IO[bytes]]:
    """Open a binary file that takes the place of ``path`` only once it is whole and on disk."""
    path = Path(path).resolve()
    draft = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        BEFORE_REPLACING.get()(draft, path)
        draft.replace(path)
    except OSError as error:
        if error.errno is None or error.filename not in (None, str(draft)):
            raise
        raise OSError(error.errno, os.strerror(error.errno), str(path)) from error  # a failed write names no file
    finally:
        with suppress(OSError):
            draft.unlink()


def save_figure(figure: Any, path: Path, dpi: int = 110) -> None:
    """Write a Matplotlib figure atomically, in the format of the extension."""
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix.lower().lstrip(".") or "png", dpi=dpi)
