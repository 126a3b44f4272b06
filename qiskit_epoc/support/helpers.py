"""Processes that compile the kernels of a job's later stages, while it compiles the first.

Numba compiles on one thread at a time. A helper runs *rehearsals*: functions that call kernels on
tiny inputs, which leaves their machine code in the cache. Nothing depends on its success.
"""

from __future__ import annotations

import atexit
import contextlib
import os
import subprocess
import sys
import threading
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from qiskit_epoc.support.locks import try_lock

# The job's own path comes first. No script is imported, so none needs a __main__ guard.
_PROGRAM = f"import sys; sys.path[:] = sys.argv[2:]; import {__name__} as h; h.serve(sys.argv[1])"

_guard = threading.Lock()
_expected: dict[str, bool] = {}  # For each rehearsal, whether it still waits for a helper.
_spare_cores = 0


def expect(rehearsals: Sequence[str], spare_cores: int) -> None:
    """Name, as ``module:function``, what to rehearse if a kernel turns out not to be cached."""
    global _spare_cores
    with _guard:
        _spare_cores = spare_cores
        for name in rehearsals:
            _expected.setdefault(name, True)


def start(folder: Path) -> list[subprocess.Popen[bytes]]:
    """Hand out what is expected. Locks in ``folder`` keep other jobs from doing so at once."""
    with _guard:
        names = [name for name, waits in _expected.items() if waits]
        _expected.update(dict.fromkeys(names, False))
    # In a frozen or embedded program, the executable would start that program again.
    is_python = Path(sys.executable or "").name.lower().startswith(("python", "pypy"))
    count = min(_spare_cores, len(names)) if is_python and not hasattr(sys, "frozen") else 0
    started = []
    for share in (names[first::count] for first in range(count)):
        with contextlib.suppress(OSError):
            lock = try_lock(folder / f"{share[0].replace(':', '.')}.lock")
            if lock is not None:
                try:
                    started.append(_launch(share, lock))
                finally:
                    os.close(lock)  # The helper's copy holds it.
    return started


def _launch(rehearsals: list[str], lock: int) -> subprocess.Popen[bytes]:
    path = [entry for entry in sys.path if isinstance(entry, str)]
    helper = subprocess.Popen(
        [sys.executable, "-c", _PROGRAM, ",".join(rehearsals), *path],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        pass_fds=[lock],
    )
    parent = os.getpid()

    def stop() -> None:
        if os.getpid() == parent:
            with helper:
                helper.kill()

    atexit.register(stop)
    threading.Thread(target=helper.wait, daemon=True).start()  # It would linger as a zombie.
    return helper


def serve(rehearsals: str) -> None:
    """A helper's whole life. Its input closes when the job ends, in whatever way."""

    def watch() -> None:
        os.read(0, 1)
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()
    for name in rehearsals.split(","):
        module, function = name.split(":")
        getattr(import_module(module), function)()
    os._exit(0)  # Python's own exit takes a second to free the compiler's objects.
