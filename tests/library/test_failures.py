"""A library or an executor that fails costs time, and never the compile."""

import pickle
import shutil
import sqlite3
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import random_unitary

from qiskit_epoc import EpocError
from qiskit_epoc.cli import main
from qiskit_epoc.library import database
from qiskit_epoc.library.workers import map_all, run_all

from reference import EXAMPLES, line_backend, pulse_fidelity


def gate(seed):
    circuit = QuantumCircuit(2)
    circuit.unitary(random_unitary(4, seed=seed), [0, 1])
    return circuit


@pytest.fixture
def path(tmp_path, monkeypatch):
    """A library that holds gate 0."""
    monkeypatch.setattr(database, "_WAIT_S", 0.05)
    line_backend(2, library=(path := tmp_path / "own" / "pulses.sqlite")).schedule(gate(0))
    return path


def assert_carries_on(backend, *, with_old_pulses):
    assert pulse_fidelity(gate(1), gate(1), backend) > 0.9999
    assert backend.schedule(gate(1)).report.solver_runs == 0
    assert backend.schedule(gate(0)).report.solver_runs == (0 if with_old_pulses else 1)
    assert pickle.loads(pickle.dumps(backend)).schedule(gate(1)).report.solver_runs == 0


@pytest.mark.parametrize("already_open", [False, True])
@pytest.mark.parametrize("lock", ["IMMEDIATE", "EXCLUSIVE"])
def test_a_locked_library(path, lock, already_open):
    before, backend = path.read_bytes(), already_open and line_backend(2, library=path)
    with closing(sqlite3.connect(path)) as other:
        other.execute(f"BEGIN {lock}")
        with pytest.warns(UserWarning, match="locked by another program") as caught:
            assert_carries_on(
                backend or line_backend(2, library=path), with_old_pulses=lock == "IMMEDIATE"
            )
    assert len(caught) == 1
    assert path.read_bytes() == before


def test_a_full_disk(path):
    backend = line_backend(2, library=path)
    backend._supply.store.database.query("PRAGMA max_page_count = 1")  # It gives SQLITE_FULL.
    with pytest.warns(UserWarning, match="disk is full"):
        [backend.schedule(gate(seed)) for seed in (2, 3, 4)]
    assert_carries_on(backend, with_old_pulses=True)
    assert line_backend(2, library=path).schedule(gate(0)).report.solver_runs == 0


@pytest.mark.parametrize(
    ("harm", "cause", "readable"),
    [
        (lambda path: path.unlink(), "deleted or moved", True),
        (lambda path: shutil.rmtree(path.parent), "deleted or moved", True),
        (lambda path: path.write_bytes(b"my thesis " * 1000), "damaged", False),
        (lambda path: path.write_bytes(b""), "damaged", False),
    ],
)
def test_a_library_that_is_lost_while_in_use(path, harm, cause, readable):
    backend = line_backend(2, library=path)
    harm(path)
    with pytest.warns(UserWarning, match=cause):
        assert_carries_on(backend, with_old_pulses=readable)


@pytest.mark.parametrize("mode", [0o644, 0o444])
def test_damage_past_the_first_page(path, mode):
    data = path.read_bytes()
    path.write_bytes(data[:4096] + b"\xff" * (len(data) - 4096))
    path.chmod(mode)
    with pytest.warns(UserWarning, match="damaged|read-only") as caught:
        assert_carries_on(line_backend(2, library=path), with_old_pulses=False)
    assert "damaged" in str(caught[-1].message)


def test_a_pickled_backend_outlives_its_library(path):
    data = pickle.dumps(line_backend(2, library=path))
    shutil.rmtree(path.parent)
    assert_carries_on(pickle.loads(data), with_old_pulses=False)


def test_a_folder_that_cannot_be_made(path):
    with pytest.warns(UserWarning, match="Not a directory"):
        assert_carries_on(line_backend(2, library=path / "a" / "b"), with_old_pulses=False)
    with pytest.raises(EpocError, match="is a folder"):
        line_backend(2, library=path.parent)


@pytest.mark.parametrize("action", [["show"], ["prune"], ["build", str(EXAMPLES / "adder.qasm")]])
def test_the_library_command_fails_without_its_file(path, action, capsys):
    with closing(sqlite3.connect(path)) as other:
        other.execute("BEGIN EXCLUSIVE")
        assert main(["library", *action, "--library", str(path)]) == 1
    assert capsys.readouterr().err.endswith("Close that program.\n")


class Closing(Executor):
    """Does three jobs, and then fails in the given way."""

    def __init__(self, fail):
        self.fail, self.jobs = fail, 0

    def submit(self, function, *arguments):
        self.jobs, future = self.jobs + 1, Future()
        future.set_result(function(*arguments)) if self.jobs <= 3 else self.fail(future)
        return future


def refuse(future):
    raise RuntimeError("cannot schedule new futures after shutdown")


@pytest.mark.parametrize(
    ("fail", "cause"),
    [
        (Future.cancel, "cancelled its jobs"),
        (lambda future: future.set_exception(ConnectionError("no route")), "no route"),
        (refuse, "after shutdown"),
    ],
)
@pytest.mark.parametrize("roots", [[1], [4, 5, 6, 7]])
def test_each_job_is_handed_over_once_when_an_executor_fails(fail, cause, roots):
    results = []

    def finished(done):
        results.extend(done)
        return [child for job, _ in done for child in (2 * job, 2 * job + 1) if child < 16]

    with pytest.warns(UserWarning, match=cause):
        run_all(lambda job, _: job**2, roots, finished, title="", executor=Closing(fail))
    assert sorted(results) == [(job, job**2) for job in range(roots[0], 16)]


def test_a_closed_executor_gives_the_same_samples():
    (executor := ThreadPoolExecutor()).shutdown()
    with pytest.warns(UserWarning, match="do the rest"):
        schedule = line_backend(2, executor=executor).schedule(gate(0))
    np.testing.assert_equal(schedule.waveforms(), line_backend(2).schedule(gate(0)).waveforms())


@pytest.mark.filterwarnings("error")
def test_a_jobs_own_refusal_is_not_blamed_on_the_executor():
    def work(job, cancelled):
        raise EpocError("no such pulse")

    with ThreadPoolExecutor() as executor, pytest.raises(EpocError, match="no such pulse"):
        map_all(work, [1], title="", executor=executor)
