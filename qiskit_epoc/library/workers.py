"""Running jobs side by side."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from queue import SimpleQueue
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
    finished: Callable[[list[tuple[_Job, Any]]], Iterable[_Job] | None],
    *,
    title: str,
    executor: Executor | None = None,
    total: int = 0,
) -> None:
    """Run ``work(job, cancelled)`` for every job, and hand results to ``finished`` as they come.

    ``finished`` may return further jobs, up to ``total`` in all. The default workers are threads:
    the kernels release the GIL, and threads need neither pickling nor a ``__main__`` guard. On an
    error or Ctrl-C, ``cancelled[0]`` stops them, and results that are ready are still handed over.
    """
    if not jobs:
        return
    cancelled = np.zeros(1, bool)
    pool = executor or ThreadPoolExecutor(core_count(), "qiskit-epoc")
    waiting: dict[Future[Any], _Job] = {}
    ready: SimpleQueue[Future[Any]] = SimpleQueue()

    def submit(more: Iterable[_Job]) -> None:
        for job in more:
            waiting[future := pool.submit(work, job, cancelled)] = job
            future.add_done_callback(ready.put)

    try:
        submit(jobs)
        with _progress_bar(total or len(jobs), title) as bar:
            while waiting:
                futures = [ready.get()]
                futures += [ready.get() for _ in range(ready.qsize())]
                more = finished([(waiting[future], future.result()) for future in futures])
                for future in futures:
                    del waiting[future]
                submit(more or ())
                bar.update(len(futures))
    finally:
        cancelled[0] = True
        for future in waiting:
            future.cancel()
        if executor is None:
            pool.shutdown()
        done = [f for f in waiting if f.done() and not f.cancelled() and f.exception() is None]
        if done:
            finished([(waiting[future], future.result()) for future in done])


def map_all(
    work: Callable[[_Job, np.ndarray], Any],
    jobs: Sequence[_Job],
    *,
    title: str,
    executor: Executor | None = None,
) -> list[Any]:
    """The results of ``run_all``, in the order of ``jobs``."""
    results: dict[int, Any] = {}

    def keep(done: list[tuple[_Job, Any]]) -> None:
        results.update((id(job), result) for job, result in done)

    run_all(work, jobs, keep, title=title, executor=executor)
    return [results[id(job)] for job in jobs]
