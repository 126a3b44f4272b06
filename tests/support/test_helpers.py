import importlib
import os
import sys
import threading

import numba
import pytest

from qiskit_epoc.support import helpers, kernel_cache
from qiskit_epoc.support.locks import taking_turns, try_lock

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="It has no flock, and no helpers.")

KERNELS = """
from qiskit_epoc.control.kernels.compiler import kernel

@kernel
def early(x):
    return x + 1

@kernel
def late(x):
    return 2 * x

def rehearse():
    late(1)
"""


@pytest.fixture
def job(tmp_path, monkeypatch):
    """Imports two kernels as a new process would. ``job.started`` lists its helpers."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    (tmp_path / "two_stages.py").write_text(KERNELS)
    (tmp_path / "endless.py").write_text("import time\ndef wait():\n    time.sleep(600)\n")
    monkeypatch.syspath_prepend(tmp_path)

    def fresh(rehearsal, spare_cores=1):
        monkeypatch.setattr(helpers, "_expected", {})
        helpers.expect([rehearsal], spare_cores)
        sys.modules.pop("two_stages", None)
        return importlib.import_module("two_stages")

    fresh.started, start = [], helpers.start
    monkeypatch.setattr(helpers, "start", lambda folder: fresh.started.extend(start(folder)))
    yield fresh
    for helper in fresh.started:
        helper.stdin.close()
        helper.wait(60)


def test_a_helper_compiles_the_later_stage_and_a_warm_cache_starts_none(job):
    stages = job("two_stages:rehearse")
    assert stages.early(1) == 2
    assert [helper.wait(120) for helper in job.started] == [0]
    assert stages.late(21) == 42
    assert stages.late.stats.cache_hits
    assert job("two_stages:rehearse").early(1) == 2
    assert len(job.started) == 1


def test_jobs_share_a_helper_which_ends_with_its_parent(job):
    job("endless:wait").early(1)
    job("endless:wait").late(1)
    (helper,) = job.started
    assert helper.poll() is None
    helper.stdin.close()  # As the system does when the parent is killed.
    assert helper.wait(60) == 0


@pytest.mark.parametrize(("spare_cores", "executable"), [(0, sys.executable), (1, "/gone/python")])
def test_a_job_goes_on_without_helpers(job, monkeypatch, spare_cores, executable):
    monkeypatch.setattr(sys, "executable", executable)
    assert job("endless:wait", spare_cores).early(1) == 2
    assert not job.started


def test_a_kernel_that_another_compiles_is_awaited(job, monkeypatch):
    first, second = job("endless:wait", 0).late, job("endless:wait", 0).late
    is_waiting = threading.Event()
    monkeypatch.setattr("time.sleep", lambda seconds: is_waiting.set())
    with first._cache.filling():
        (waiter := threading.Thread(target=second, args=[1])).start()
        assert is_waiting.wait(60)
        with monkeypatch.context() as patch:
            patch.setattr(kernel_cache, "_PATIENCE_S", 0)
            first(1)
    waiter.join()
    assert first.stats.cache_misses
    assert second.stats.cache_hits


def test_turns_are_given_back_and_never_block_for_good(tmp_path):
    with taking_turns(path := tmp_path / "lock", 0), taking_turns(path, 0):
        assert try_lock(path) is None
    os.close(try_lock(path))
    with taking_turns(tmp_path / "no folder" / "lock", 600):
        assert not (tmp_path / "no folder").exists()
