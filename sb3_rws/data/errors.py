"""The errors for unusable data, and the size limit that guards every reader."""

import errno
import importlib
import re
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from sb3_rws.safe_pickle import PickleError

DEFAULT_MAX_BYTES = 8 * 2**30
#: An archive that unpacks to more than this many bytes may do so to at most so many times its own size.
LARGE_ARCHIVE, MAX_PACKING = 2**28, 200
#: How parsers report that a file contradicts itself or ends early.
_DAMAGE = re.compile(r"BadZip|BadGzip|EOFError|Unpickling|decompress|truncat|checksum|crc|corrupt|malformed|end magic", re.I)


class DatasetError(ValueError):
    """A dataset cannot be read or used. The message says where and why."""


class OutOfMemoryError(DatasetError, MemoryError):
    """The file may be whole, but the machine cannot hold it."""


class MissingGoalError(DatasetError):
    """The data does not say which goal each state achieves."""


class GoalShapeError(DatasetError):
    """The desired goals do not have the shape of the achieved ones."""


class NoSuchColumnError(DatasetError):
    """No column has the name that was asked for."""


class PicturesNeededError(DatasetError):
    """Placeholders will not do for a log's pictures, as when only those tell where its episodes end."""


class UnusedOptionError(DatasetError):
    """An option means nothing for this kind of file."""

    option = ""


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put ``source`` in front of the message of a :class:`DatasetError`."""
    try:
        yield
    except DatasetError as error:
        error.args = (f"{source}: {error}",)
        raise


@contextmanager
def diagnosed() -> Iterator[None]:
    """Turn a parser's failure into a :class:`DatasetError` that calls the file damaged only on evidence."""
    try:
        yield
    except (DatasetError, Warning):
        raise
    except PickleError as error:
        raise DatasetError(str(error)) from error
    except RecursionError as error:
        raise DatasetError("its content is nested too deeply") from error
    except ImportError as error:
        raise DatasetError(f"reading it needs a package that is missing: {error}") from error
    except Exception as error:  # every parser has errors of its own for a broken file
        code = getattr(error, "errno", None)
        if isinstance(error, MemoryError) or code == errno.ENOMEM:
            raise OutOfMemoryError(f"there is not enough memory to read it ({error or 'MemoryError'})") from error
        if code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise DatasetError(f"there is no room to unpack it in {tempfile.gettempdir()}; TMPDIR sets that place") from error
        if isinstance(error, OSError) and code not in (None, errno.EINVAL):
            raise DatasetError(error.strerror or str(error)) from error
        is_damaged = _DAMAGE.search(cause := f"{type(error).__name__}: {error}".splitlines()[0][:300])
        verdict = "the file is truncated or damaged" if is_damaged else "it holds something that is not supported"
        raise DatasetError(f"{verdict} ({cause})") from error


def check_size(n_bytes: int, max_bytes: int) -> None:
    """Refuse data above the limit, before memory is taken for it."""
    if n_bytes > max_bytes:
        remedy = "If that is right, raise max_bytes (--max-bytes)."
        raise DatasetError(f"it declares {n_bytes:,} bytes of data, above the limit of {max_bytes:,}. {remedy}")


def check_packing(n_unpacked: int, n_packed: int, remedy: str = "Unpack it first") -> None:
    """Refuse a small archive or compressed file that would fill the disk or the memory."""
    if n_unpacked > max(LARGE_ARCHIVE, MAX_PACKING * n_packed):
        raise DatasetError(f"it unpacks to more than the limit of {MAX_PACKING} times its size. {remedy}")


def check_limit(count: int, limit: int, what: str) -> None:
    """Refuse input with more of something than a fixed limit."""
    if count > limit:
        raise DatasetError(f"it has more {what} than the limit of {limit:,}")


def check_version(version: int, newest: int, kind: str) -> None:
    """Refuse what a later release has stored."""
    if version > newest:
        raise DatasetError(f"it has {kind} version {version}; upgrade sb3-rws, which reads up to {newest}")


def optional_module(name: str, extra: str, purpose: str) -> Any:
    """A library that only some formats need."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise DatasetError(f'{purpose} needs {name.partition(".")[0]}: pip install "sb3-rws[{extra}]"') from None


def warn(message: str) -> None:
    """Tell the user of something that was read in one of several ways, or not at all."""
    warnings.warn(message, stacklevel=2)


def leaving(name: str) -> str:
    """Return the advice on how to do without an observation or a camera."""
    return f"To do without it, pass leave_out=['{name}'] (--leave-out {name})"


def listed(names: Iterable[object], most: int = 12) -> str:
    """Quoted names for a message, cut short if there are many."""
    quoted = [f"'{name}'" for name in names]
    return ", ".join(quoted[:most]) + (f" and {len(quoted) - most} more" if len(quoted) > most else "")
