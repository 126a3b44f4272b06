"""Running jobs side by side."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

import numpy as np
from tqdm import tqdm

from qiskit_epoc.support.cores import core_count
from qiskit_epoc.support.errors import EpocError

_Job = TypeVar("_Job")


def progress_bar(total: int, title: str) -> tqdm[Any]:
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(total=total, desc=title, delay=1.0, miniters=0, leave=False, disable=not watched)


class _ExecutorFailedError(Exception):
    """The user's executor did not do a job. ``__cause__`` says why."""


@contextmanager
def _blaming(executor: Executor | None) -> Iterator[None]:
    """Executors share no type of error. One that is really the job's will come again here."""
    try:
        yield
    except Exception as error:
        if executor is None or isinstance(error, EpocError):
            raise
        raise _ExecutorFailedError from error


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
    If ``executor`` fails, threads do the rest, with a warning.
    """
    left = {id(job): job for job in jobs}

    def note(done: list[tuple[_Job, Any]]) -> list[_Job]:
        for job, _ in done:
            left.pop(id(job), None)
        more = list(finished(done) or ())
        left.update((id(job), job) for job in more)
        return more

    if not jobs:
        return
    with progress_bar(total or len(jobs), title) as bar:
        try:
            _run_on(executor, work, jobs, note, bar)
            return
        except _ExecutorFailedError as failure:
            error = failure.__cause__
        cause = (
            "cancelled its jobs, as a cluster does when it closes"
            if isinstance(error, CancelledError)
            else f"failed ({type(error).__name__}: {error})"
        )
        warnings.warn(f"The executor {cause}. This machine's cores do the rest.", stacklevel=2)
        _run_on(None, work, list(left.values()), note, bar)


def _run_on(
    executor: Executor | None,
    work: Callable[[_Job, np.ndarray], Any],
    jobs: Sequence[_Job],
    finished: Callable[[list[tuple[_Job, Any]]], list[_Job]],
    bar: tqdm[Any],
) -> None:
    cancelled = np.zeros(1, bool)
    pool = executor or ThreadPoolExecutor(core_count(), "qiskit-epoc")
    waiting: dict[Future[Any], _Job] = {}
    ready: SimpleQueue[Future[Any]] = SimpleQueue()

    def submit(more: Iterable[_Job]) -> None:
        for job in more:
            with _blaming(executor):
                waiting[future := pool.submit(work, job, cancelled)] = job
            future.add_done_callback(ready.put)

    try:
        submit(jobs)
        while waiting:
            try:
                futures = [ready.get(timeout=1.0)]
            except Empty:
                bar.update(0)  # One job may take minutes, and the clock shows that it runs.
                continue
            futures += [ready.get() for _ in range(ready.qsize())]
            with _blaming(executor):
                results = [(waiting[future], future.result()) for future in futures]
            more = finished(results)
            for future in futures:
                del waiting[future]
            submit(more)
            bar.update(len(futures))
    finally:
        cancelled[0] = True
        for future in waiting:
            with suppress(Exception):  # A closed cluster cannot be told.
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
