"""Running solver jobs side by side."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from typing import Any, TypeVar

import numpy as np
from tqdm import tqdm

_Job = TypeVar("_Job")


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _progress_bar(total: int, title: str) -> tqdm[Any]:
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(total=total, desc=title, delay=1.0, leave=False, disable=not watched)


def run_all(
    work: Callable[[_Job, np.ndarray], Any],
    jobs: Sequence[_Job],
    executor: Executor | None,
    finished: Callable[[_Job, Any], None],
    title: str,
) -> None:
    """Call ``finished(job, work(job, cancelled))`` for every job, in the order of completion.

    The default workers are threads: the kernels release the GIL, and threads need neither
    pickling nor a ``__main__`` guard. On an error or Ctrl-C, ``cancelled[0]`` stops them.
    """
    if not jobs:
        return
    cancelled = np.zeros(1, bool)
    pool = executor or ThreadPoolExecutor(min(core_count(), len(jobs)), "qiskit-epoc")
    waiting = {}
    try:
        for job in jobs:
            waiting[pool.submit(work, job, cancelled)] = job
        with _progress_bar(len(jobs), title) as bar:
            for future in as_completed(list(waiting)):
                finished(waiting[future], future.result())
                del waiting[future]
                bar.update()
    finally:
        cancelled[0] = True
        for future, job in waiting.items():
            if not future.cancel() and future.done() and future.exception() is None:
                finished(job, future.result())
        if executor is None:
            pool.shutdown()
