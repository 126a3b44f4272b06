import pickle
import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CCXGate, CRYGate
from qiskit.quantum_info import random_unitary

from qiskit_epoc import EpocBackend, EpocError
from qiskit_epoc.library.similarity import ROOT, spanning_parents
from qiskit_epoc.library.store import Store
from qiskit_epoc.library.supply import PulseSupply, Request

from reference import (
    SAMPLES,
    assert_same_operator,
    epoc,
    evolve,
    infidelity,
    line,
    line_backend,
    pulse_fidelity,
    random_gates,
    run_python,
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "my pulses.sqlite"


def sql(path, statement, *values):
    with closing(sqlite3.connect(path)) as connection, connection:
        return connection.execute(statement, values).fetchall()


def one_gate():
    circuit = QuantumCircuit(2)
    circuit.unitary(random_unitary(4, seed=0), [0, 1])
    return circuit


COMPILE = """
import sys
from qiskit import transpile
from qiskit.circuit.library import quantum_volume
from qiskit.transpiler import CouplingMap
from qiskit_epoc import Device, EpocBackend

backend = EpocBackend(Device.gmon(CouplingMap.from_grid(2, 3)), library=sys.argv[1])
circuit = quantum_volume(6, int(sys.argv[2]), seed=int(sys.argv[3]))
schedule = backend.schedule(transpile(circuit, backend, optimization_method="epoc"))
print(schedule.report.solver_runs, schedule.duration_ns)
"""


def test_a_new_process_solves_nothing_even_without_a_seed(tmp_path, path):
    first, second = (run_python(tmp_path, COMPILE, path, 4, 0).stdout.split() for _ in range(2))
    assert int(first[0]) > 0
    assert second == ["0", first[1]]


@pytest.mark.parametrize(
    "options", [{}, {"initial_layout": [4, 0, 2, 1]}, {"optimization_level": 0}]
)
def test_a_stored_plan_is_still_the_circuit(path, options):
    source = random_gates(4, 25, seed=2)
    for _ in range(3):
        backend = line_backend(5, library=path)
        compiled = epoc(source, backend, seed_transpiler=None, **options)
        assert_same_operator(source, compiled)
    assert pulse_fidelity(source, compiled, backend) > 0.997


def test_a_stored_plan_keeps_measurements(path):
    source = QuantumCircuit(3, 3)
    source.x(2)
    source.cx(2, 0)
    source.measure(0, 1)
    source.reset(0)
    source.delay(7, 1)
    source.cx(2, 1)
    source.measure([0, 1], [0, 2])
    for _ in range(2):
        backend = line_backend(3, library=path)
        counts = (
            backend.run(epoc(source, backend), shots=20, seed_simulator=0).result().get_counts()
        )
        assert counts == {"110": 20}


def test_a_recalibrated_device_gets_a_fresh_pulse_from_a_warm_start(path):
    old, toffoli = line(3), CCXGate().to_matrix()
    channels = [
        replace(c, strength_ghz=c.strength_ghz * (0.99 - 0.001 * k))
        for k, c in enumerate(old.channels)
    ]
    pulses = []
    for device in (old, replace(old, channels=channels)):
        supply = PulseSupply(device, store=Store(path))
        (design,), runs = supply.obtain([Request(toffoli, (0, 1, 2))])
        pulses.append(supply.place(design, (0, 1, 2)))
        assert runs == 1
    model, names = device.hamiltonian.local((0, 1, 2))
    rows = [pulses[1].waveforms()[name] for name in names]
    assert infidelity(toffoli, evolve(model.controls, rows, 0.05)) <= 1e-4
    assert pulses[1].solver_steps < pulses[0].solver_steps / 2


def test_similar_targets_in_a_batch_start_from_each_other():
    requests = [Request(CRYGate(2 + 0.05 * k).to_matrix(), (0, 1)) for k in range(8)]
    steps = sorted(d.solution.steps for d in PulseSupply(line(2)).obtain(requests).designs)
    assert np.median(steps) < steps[-1] / 4


def test_the_tree_joins_nearest_targets():
    angles = [0.0, 2.0, 0.2, 0.1]
    targets = np.array([CRYGate(angle).to_matrix().ravel() for angle in angles])
    assert spanning_parents(targets, np.array([0.001, 1, 1, 1])).tolist() == [ROOT, ROOT, 3, 0]


@pytest.mark.parametrize("damage", ["zeroblob(length(amplitudes))", "x'0102'", "'text'"])
def test_a_damaged_pulse_is_a_miss(path, damage):
    line_backend(2, library=path).schedule(one_gate())
    sql(path, f"UPDATE pulses SET amplitudes = {damage}")
    backend = line_backend(2, library=path)
    assert backend.schedule(one_gate()).report.solver_runs == 1
    assert pulse_fidelity(one_gate(), one_gate(), backend) > 0.9999


def test_a_damaged_plan_is_a_miss(path):
    source = random_gates(3, 10, seed=1)
    epoc(source, line_backend(3, library=path))
    for name, value in sql(path, "SELECT name, value FROM notes"):
        sql(path, "UPDATE notes SET value = ? WHERE name = ?", value[:-40] + bytes(40), name)
    assert_same_operator(source, epoc(source, line_backend(3, library=path)))


def _newer(path):
    Store(path)
    sql(path, "PRAGMA user_version = 99")


def _cut_short(path):
    path.write_bytes((SAMPLES / "library_v1.sqlite").read_bytes()[:5000])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda path: path.write_text("my thesis " * 100), "damaged or not a pulse library"),
        (_cut_short, "damaged"),
        (lambda path: sql(path, "CREATE TABLE customers (name)"), "another program's"),
        (_newer, "format 99.*Upgrade"),
    ],
)
def test_other_files_are_refused_and_left_alone(path, make, message):
    make(path)
    before = path.read_bytes()
    with pytest.raises(EpocError, match=message):
        line_backend(2, library=path).schedule(one_gate())
    assert path.read_bytes() == before


def test_format_1_opens_whole_even_if_read_only(path):
    shutil.copy(SAMPLES / "library_v1.sqlite", path)
    path.chmod(0o444)
    circuit = QuantumCircuit(3)
    circuit.ccx(0, 1, 2)
    circuit.ch(1, 0)
    with pytest.warns(UserWarning, match="read-only"):
        backend = line_backend(3, library=path)
    assert backend.schedule(circuit).report.solver_runs == 0
    assert pulse_fidelity(circuit, circuit, backend) > 0.999
    assert backend.schedule(one_gate()).report.solver_runs == 1
    assert Store(path, read_only=True).notes.get("sample") == b"kept"
    assert path.read_bytes() == (SAMPLES / "library_v1.sqlite").read_bytes()


@pytest.mark.parametrize("on_disk", [False, True])
def test_a_pickled_backend_keeps_its_library(path, on_disk):
    backend = EpocBackend(line(2), library=path if on_disk else None)
    backend.schedule(one_gate())
    assert pickle.loads(pickle.dumps(backend)).schedule(one_gate()).report.solver_runs == 0


def start_compile(folder, *arguments):
    (folder / "compile.py").write_text(COMPILE)
    command = [sys.executable, str(folder / "compile.py"), *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)


def results_in(path):
    """What solver runs leave behind: pulses, and a note for each window."""
    windows = sql(path, "SELECT count(*) FROM notes WHERE name LIKE 'window %'")[0][0]
    return Store(path).contents()["pulses"] + windows


def test_several_processes_write_at_once(tmp_path, path):
    writers = [start_compile(tmp_path, path, 3, seed) for seed in range(3)]
    solved = sum(int(writer.communicate()[0].split()[0]) for writer in writers)
    assert sql(path, "PRAGMA integrity_check") == [("ok",)]
    assert results_in(path) >= solved > 0


def test_a_killed_compile_resumes(tmp_path, path):
    store = Store(path)
    with start_compile(tmp_path, path, 12, 0) as writer:
        while (kept := store.contents()["pulses"]) < 8 and writer.poll() is None:
            time.sleep(0.01)
        writer.kill()
    assert writer.returncode != 0
    resumed = int(run_python(tmp_path, COMPILE, path, 12, 0).stdout.split()[0])
    assert 0 < resumed <= results_in(path) - kept


def test_a_kill_within_a_write_loses_only_that_write(tmp_path, path):
    line_backend(2, library=path).schedule(one_gate())
    code = """
import os, signal, sys
from pathlib import Path
from qiskit_epoc.library.database import Database
def sizes():
    yield (1_000_000,)
    os.kill(os.getpid(), signal.SIGKILL)
database = Database(Path(sys.argv[1]))
database.query("PRAGMA cache_size = 1")  # So that the half-done write reaches the file.
database.write(("UPDATE pulses SET amplitudes = zeroblob(?)", sizes()))
"""
    before = path.read_bytes()
    assert subprocess.run([sys.executable, "-c", code, str(path)]).returncode != 0
    assert path.read_bytes() != before
    assert Store(path, read_only=True).contents()["pulses"] > 0
    assert line_backend(2, library=path).schedule(one_gate()).report.solver_runs == 0
