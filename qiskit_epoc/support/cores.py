"""Lending the cores that no job is using to one that can be split."""

from __future__ import annotations

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_working: set[int] = set()  # The threads that are taken to keep a core busy.


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def occupying() -> Iterator[None]:
    """Meanwhile, this thread's core is not lent."""
    thread = threading.get_ident()
    was_working = thread in _working
    _working.add(thread)
    try:
        yield
    finally:
        if not was_working:
            _working.discard(thread)


def shared(
    work: Callable[[_Item], _Result], items: Iterable[_Item], *, is_worth_it: bool = True
) -> list[_Result]:
    """``work`` on each item, with the help of idle cores. Of several errors, the first item's wins.

    A helper lives only for this call, so that a forked process misses none.
    """
    if not is_worth_it:
        return [work(item) for item in items]
    waiting = deque(enumerate(items))
    results: dict[int, _Result] = {}
    errors: dict[int, Exception] = {}
    helpers: list[threading.Thread] = []

    def serve() -> None:
        with occupying(), suppress(IndexError):  # Another thread took the last item.
            while waiting and not errors:
                index, item = waiting.popleft()
                if waiting and len(_working) < core_count():
                    helper = threading.Thread(target=serve, name="qiskit-epoc")
                    with suppress(RuntimeError):  # No further thread is to be had.
                        helper.start()
                        helpers.append(helper)
                try:
                    results[index] = work(item)
                except Exception as error:
                    errors[index] = error

    try:
        serve()
    finally:
        waiting.clear()
        # While it waits, this thread's core is free for the helpers' own helpers.
        was_working = threading.get_ident() in _working
        _working.discard(threading.get_ident())
        for helper in helpers:
            helper.join()
        if was_working:
            _working.add(threading.get_ident())
    if errors:
        raise errors[min(errors)]
    return [results[index] for index in range(len(results))]
