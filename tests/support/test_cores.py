"""Idle cores help with a job, and busy ones do not."""

import threading

import pytest

from qiskit_epoc.support import cores


@pytest.fixture(autouse=True)
def _two_cores(monkeypatch):
    monkeypatch.setattr(cores, "core_count", lambda: 2)


def test_an_idle_core_works_at_the_same_time_and_the_order_is_kept():
    both = threading.Barrier(2, timeout=30)

    def work(item):
        both.wait()
        return item**2

    assert cores.shared(work, range(6)) == [0, 1, 4, 9, 16, 25]
    assert not cores._working


def test_a_busy_core_is_not_asked(monkeypatch):
    monkeypatch.setattr(cores, "_working", {-1})
    started = []
    monkeypatch.setattr(threading.Thread, "start", started.append)
    assert cores.shared(abs, [-1, -2, -3]) == [1, 2, 3]
    assert not started


def test_the_first_items_error_is_raised():
    second_failed = threading.Event()

    def work(item):
        if item:
            second_failed.set()
        second_failed.wait(30)
        raise IndexError(item)

    with pytest.raises(IndexError, match="0"):
        cores.shared(work, range(4))
