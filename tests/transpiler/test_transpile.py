import os
import pickle
from importlib.metadata import version

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.quantum_info import Operator
from qiskit.visualization import timeline_drawer

from qiskit_epoc import EpocError
from qiskit_epoc.transpiler.convert import QISKIT_1

from reference import epoc, line_backend, pulse_fidelity, random_gates, run_python


@pytest.mark.parametrize("level", range(4))
@pytest.mark.parametrize("seed", range(3))
def test_pulses_do_what_the_circuit_says(seed, level):
    source, backend = random_gates(4, 20, seed), line_backend(4)
    compiled = epoc(source, backend, optimization_level=level)
    np.testing.assert_allclose(
        Operator.from_circuit(compiled).data, Operator(source).data, atol=1e-7
    )
    assert pulse_fidelity(source, compiled, backend) > 0.997


def test_plain_transpile_gives_one_pulse_per_gate():
    source, backend = QuantumCircuit(3), line_backend(3)
    source.h(0)
    source.cx(0, 1)
    source.cx(1, 2)
    plain = transpile(source, backend, optimization_level=0)
    assert [item.label for item in plain.data] == ["h", "cx", "cx"]
    assert pulse_fidelity(source, plain, backend) > 0.999
    assert backend.schedule(epoc(source, backend)).duration_ns < backend.schedule(plain).duration_ns


def test_blocks_end_at_everything_that_is_not_a_fixed_gate():
    source = QuantumCircuit(1, 1)
    source.h(0)
    for stop in (source.barrier, source.reset, lambda q: source.delay(10, q)):
        stop(0)
        source.h(0)
    source.measure(0, 0)
    source.h(0)
    names = [item.name.split("_")[0] for item in epoc(source, line_backend(1)).data]
    assert names[1::2] == ["barrier", "reset", "delay", "measure"]
    assert set(names[::2]) == {"pulse"}


def test_unbound_parameters_wait_for_their_values():
    angle, source, backend = Parameter("angle"), QuantumCircuit(2), line_backend(2)
    source.h(0)
    source.rzz(2 * angle, 0, 1)
    source.rx(angle, 1)
    compiled = epoc(source, backend)
    with pytest.raises(EpocError, match="value for angle"):
        backend.schedule(compiled)
    bound = [circuit.assign_parameters([0.7]) for circuit in (source, compiled)]
    assert pulse_fidelity(*bound, backend) > 0.999


def test_start_times_are_those_of_the_schedule():
    backend = line_backend(4)
    compiled = epoc(random_gates(4, 25, seed=4), backend)
    assert sorted(compiled.op_start_times) == [e.start for e in backend.schedule(compiled).events]
    for start, item in zip(compiled.op_start_times, compiled.data, strict=True):
        qubits = tuple(compiled.find_bit(qubit).index for qubit in item.qubits)
        assert QISKIT_1 or backend.target.instruction_supported(item.name, qubits)
        assert any(
            e.start == start and set(e.pulse.qubits) == set(qubits)
            for e in backend.schedule(compiled).events
        )


def test_timeline_drawer():
    backend, source = line_backend(3), random_gates(3, 12, seed=1)
    source.measure_all()
    compiled = epoc(source, backend)
    (axes,) = timeline_drawer(compiled, **{} if QISKIT_1 else {"target": backend.target}).axes
    assert axes.get_xlim()[1] >= backend.schedule(compiled).num_samples


@pytest.mark.parametrize("method", ["asap", "alap"])
def test_qiskits_schedulers_can_time_pulses(method):
    source, backend = random_gates(4, 15, seed=2), line_backend(4)
    compiled = epoc(source, backend, scheduling_method=method)
    usual = backend.schedule(epoc(source, backend))
    assert backend.schedule(compiled).duration_ns == usual.duration_ns
    assert pulse_fidelity(source, compiled, backend) > 0.997


def test_a_target_alone_is_enough():
    source, backend = random_gates(3, 10, seed=3), line_backend(3)
    compiled = transpile(source, target=backend.target, optimization_method="epoc")
    assert all(item.name.startswith("pulse_") for item in compiled.data)
    assert pulse_fidelity(source, compiled, backend) > 0.999


def test_a_second_compile_reuses_every_pulse():
    source, backend = random_gates(4, 20, seed=5), line_backend(4)
    first, second = (backend.schedule(epoc(source, backend)).report for _ in range(2))
    assert first.solver_runs > 0
    assert (second.solver_runs, second.reuse_rate) == (0, 1)


def test_pickle_keeps_the_pulses():
    backend = line_backend(3)
    compiled = epoc(random_gates(3, 12, seed=6), backend)
    again = line_backend(3).schedule(pickle.loads(pickle.dumps(compiled)))
    np.testing.assert_equal(again.waveforms(), backend.schedule(compiled).waveforms())


UNGUARDED = """
import hashlib, sys
from concurrent.futures import ThreadPoolExecutor
from qiskit import transpile
from qiskit.circuit.library import quantum_volume
from qiskit.transpiler import CouplingMap
from qiskit_epoc import Device, EpocBackend

workers, processes = map(int, sys.argv[1:])
executor = ThreadPoolExecutor(workers) if workers else None
backend = EpocBackend(Device.gmon(CouplingMap.from_grid(2, 2)), executor=executor)
circuits = [quantum_volume(4, 3, seed=seed) for seed in range(2)]
options = dict(optimization_method="epoc", seed_transpiler=3, num_processes=processes)
for compiled in transpile(circuits, backend, **options):
    rows = backend.schedule(compiled).waveforms().values()
    print(hashlib.sha256(b"".join(row.tobytes() for row in rows)).hexdigest())
"""


@pytest.mark.skipif(
    version("qiskit") == "1.3.0", reason="its own synthesis picks Euler angles anew in each process"
)
def test_same_samples_in_fresh_processes_with_any_workers(tmp_path):
    env = {**os.environ, "QISKIT_PARALLEL": "TRUE"}
    # Qiskit 1 translates a circuit otherwise in a worker process, before our stages see it.
    settings = (1, 1), (5, 1), (0, 1 if QISKIT_1 else 2)
    runs = [run_python(tmp_path, UNGUARDED, *n, env=env) for n in settings]
    assert len({run.stdout for run in runs}) == 1
    assert len(set(runs[0].stdout.split())) == 2
    assert "compiling kernels" not in runs[1].stderr


def test_other_users_of_transpile_load_nothing_heavy(tmp_path):
    code = """
import sys
from qiskit import QuantumCircuit, transpile
transpile(QuantumCircuit(1), basis_gates=["u", "cx"])
print(*sorted(name for name in sys.modules if name.startswith(("qiskit_epoc", "numba"))))
"""
    loaded = run_python(tmp_path, code).stdout.split()
    assert loaded == [
        f"qiskit_epoc{m}" for m in ("", ".pickling", ".transpiler", ".transpiler.plugins")
    ]


def test_kernels_compile_once_and_say_so(tmp_path):
    code = """
import numpy as np
from qiskit_epoc.control.kernels.knots import confine
confine(np.zeros(2, int), np.ones((3, 2)))
"""
    env = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    notices = [run_python(tmp_path, code, env=env).stderr.count("compiling kernels") for _ in "12"]
    assert notices == [1, 0]
