"""Locks between processes, which the system frees however their holder ends."""

from __future__ import annotations

import contextlib
import errno
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path

_POLL_S = 0.05


def try_lock(path: Path) -> int | None:
    """A descriptor that holds the lock, or ``None`` if another does. ``OSError`` if none can."""
    if sys.platform == "win32":
        raise OSError(errno.ENOSYS, "no flock")
    import fcntl

    # In a shared folder the file may be another user's, which can be locked but not written.
    mode = os.O_RDWR if not path.exists() or os.access(path, os.W_OK) else os.O_RDONLY
    descriptor = os.open(path, mode | os.O_CREAT, 0o666)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        os.close(descriptor)
        if isinstance(error, BlockingIOError):
            return None
        raise
    return descriptor


@contextlib.contextmanager
def taking_turns(path: Path, patience_s: float) -> Iterator[None]:
    """Hold the lock if that is possible within ``patience_s``, and otherwise go on without."""
    descriptor, deadline = None, time.monotonic() + patience_s
    with contextlib.suppress(OSError):
        while (descriptor := try_lock(path)) is None and time.monotonic() < deadline:
            time.sleep(_POLL_S)
    try:
        yield
    finally:
        if descriptor is not None:
            os.close(descriptor)
