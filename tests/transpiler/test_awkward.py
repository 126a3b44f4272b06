"""Kinds of circuit that trip compilers, on both presets and on an ordinary gate backend."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import AnnotatedOperation, ControlModifier, Gate, InverseModifier
from qiskit.circuit.library import RYGate, UnitaryGate
from qiskit.exceptions import QiskitError
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, random_unitary
from qiskit.transpiler import CouplingMap

from qiskit_epoc import Device, EpocBackend, EpocError
from qiskit_epoc.transpiler.convert import QISKIT_1

from reference import (
    epoc,
    expected_unitary,
    infidelity,
    line_backend,
    pulse_fidelity,
    random_gates,
    transmon_fidelity,
    transmons,
)

PRESETS = pytest.mark.parametrize("kind", ["gmon", "transmon"])
BACKENDS = pytest.mark.parametrize("kind", ["gmon", "transmon", "gates"])


def backend_of(kind, coupling):
    coupling = CouplingMap.from_line(coupling) if isinstance(coupling, int) else coupling
    if kind == "gates":
        return GenericBackendV2(coupling.size(), coupling_map=coupling, noise_info=False, seed=1)
    return EpocBackend(Device.preset(kind, coupling), max_block_qubits=3 if kind == "gmon" else 2)


def fidelity_on(kind, circuit, ideal=None):
    backend = backend_of(kind, max(circuit.num_qubits, 2))
    compiled, ideal = epoc(circuit, backend, qubits_initially_zero=False), ideal or circuit
    if kind == "gates":
        return 1 - infidelity(expected_unitary(ideal, compiled), Operator(compiled).data)
    return (pulse_fidelity if kind == "gmon" else transmon_fidelity)(ideal, compiled, backend)


def shares(compiled, backend):
    runner = backend if isinstance(backend, EpocBackend) else BasicSimulator()
    counts = runner.run(compiled, shots=400, seed_simulator=1).result().get_counts()
    return {bits: count / 400 for bits, count in counts.items() if count > 8}


def outcomes(kind, circuit, coupling=None):
    backend = backend_of(kind, coupling or max(circuit.num_qubits, 2))
    return set(shares(epoc(circuit, backend), backend))


def bell():
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cx(0, 1)
    circuit.measure_all()
    return circuit


@BACKENDS
@pytest.mark.parametrize("num_qubits", [0, 2])
def test_nothing_at_all(kind, num_qubits):
    backend = backend_of(kind, 2)
    compiled = epoc(QuantumCircuit(num_qubits), backend)
    assert not compiled.data
    if kind != "gates":
        assert backend.schedule(compiled).duration_ns == 0
        assert backend.run(compiled).result().success


@BACKENDS
def test_only_measurements(kind):
    circuit = QuantumCircuit(2)
    circuit.measure_all()
    assert outcomes(kind, circuit) == {"00"}


@PRESETS
def test_two_qubits_among_127(kind):
    assert outcomes(kind, bell(), CouplingMap.from_line(127)) == {"00", "11"}


@BACKENDS
def test_a_disconnected_map(kind):
    circuit = QuantumCircuit(5)
    circuit.x([0, 1])
    circuit.cx([0, 1, 2, 4], [3, 2, 4, 1])
    circuit.measure_all()
    coupling = CouplingMap([(0, 1), (2, 3), (3, 4)])
    coupling.make_symmetric()
    assert outcomes(kind, circuit, coupling) == {"11101"}


@BACKENDS
@pytest.mark.parametrize("angle", [1e-6, 0.05, 1000])
def test_extreme_angles(kind, angle):
    circuit = QuantumCircuit(2)
    circuit.cx(0, 1)
    circuit.rz(angle, 1)
    circuit.cx(0, 1)
    circuit.rx(angle, 0)
    assert fidelity_on(kind, circuit) > 1 - 2e-4


@BACKENDS
def test_tiny_rotations_that_add_up(kind):
    circuit = QuantumCircuit(2)
    for _ in range(300):
        circuit.rzz(2e-3, 0, 1)
        circuit.barrier()
    ideal = QuantumCircuit(2)
    ideal.rzz(0.6, 0, 1)
    assert fidelity_on(kind, circuit, ideal) > 0.99


@BACKENDS
def test_swaps_registers_and_bit_order(kind):
    low, high = ClassicalRegister(2, "low"), ClassicalRegister(1, "high")
    circuit = QuantumCircuit(QuantumRegister(3), low, high)
    circuit.x(0)
    circuit.swap(0, 2)
    circuit.measure(2, low[1])
    circuit.barrier()
    circuit.measure([0, 1], [low[0], high[0]])
    assert outcomes(kind, circuit) == {"0 10"}


@PRESETS
def test_a_long_delay_before_a_rotation(kind):
    circuit, backend = QuantumCircuit(1, 1), backend_of(kind, 2)
    circuit.h(0)
    circuit.delay(10, 0, "ms")
    circuit.ry(np.pi / 2, 0)
    circuit.measure(0, 0)
    compiled = epoc(circuit, backend)
    schedule = backend.schedule(compiled)
    assert set(shares(compiled, backend)) == {"1"}
    assert 1e7 < schedule.duration_ns < 1e7 + 1000
    assert not any(event.start % backend.device.granularity for event in schedule.events)


def unusual_gates():
    body = QuantumCircuit(2, name="mine")
    body.h(0)
    body.cry(0.7, 0, 1)
    modifiers = [ControlModifier(1, ctrl_state=0), InverseModifier()]
    return {
        "defined": body.to_gate(),
        "instruction": body.to_instruction(),
        "controlled": body.to_gate().control(1, ctrl_state=0, annotated=False),
        "annotated": AnnotatedOperation(RYGate(0.9), modifiers),
        "matrix": UnitaryGate(random_unitary(4, seed=2)),
    }


@BACKENDS
@pytest.mark.parametrize("name", unusual_gates())
def test_unusual_gates(kind, name):
    gate = unusual_gates()[name]
    circuit = QuantumCircuit(gate.num_qubits)
    circuit.append(gate, circuit.qubits[::-1])
    assert fidelity_on(kind, circuit) > 0.998


@PRESETS
@pytest.mark.parametrize(
    ("name", "width"), [("h", 1), ("x", 1), ("cz", 2), ("swap", 2), ("ccx", 3)]
)
def test_a_users_gate_with_a_standard_name(kind, name, width):
    if QISKIT_1 and name == "swap":
        pytest.skip("Qiskit 1 elides it by name before any stage of the backend runs")
    body = QuantumCircuit(width, name=name)
    body.ry(0.8, 0)
    circuit, outer, ideal = (QuantumCircuit(max(width, 2)) for _ in range(3))
    outer.append(body.to_gate(), range(width))
    circuit.append(body.to_gate(), range(width))
    circuit.append(outer.to_gate(), circuit.qubits)
    circuit.cx(1, 0)
    ideal.ry(1.6, 0)
    ideal.cx(1, 0)
    assert fidelity_on(kind, circuit, ideal) > 0.999


@BACKENDS
def test_initialize(kind):
    circuit = QuantumCircuit(2)
    circuit.x(0)
    circuit.initialize(np.array([0, 1, 1j, 0]) / np.sqrt(2))
    circuit.measure_all()
    assert outcomes(kind, circuit) == {"01", "10"}


@BACKENDS
def test_an_opaque_gate_is_named(kind):
    circuit = QuantumCircuit(2)
    circuit.append(Gate("mystery", 2, []), [0, 1])
    with pytest.raises((EpocError, QiskitError), match="mystery"):
        epoc(circuit, backend_of(kind, 2))


@PRESETS
@pytest.mark.parametrize("bad", [np.nan, np.inf, "matrix"])
def test_numbers_that_are_no_gate(kind, bad):
    circuit = QuantumCircuit(2)
    if bad == "matrix":
        circuit.append(UnitaryGate(np.diag([1, 2]), check_input=False), [0])
    else:
        circuit.rx(bad, 0)
    with pytest.raises(EpocError, match=r"'rx'.*NaN or infinity|not unitary"):
        epoc(circuit, backend_of(kind, 2))


@PRESETS
def test_blocks_form_inside_branches(kind):
    circuit, backend = QuantumCircuit(2, 2), backend_of(kind, 2)
    circuit.x(0)
    circuit.measure(0, 0)
    with circuit.if_test((circuit.clbits[0], 1)):
        circuit.h(1)
        circuit.cz(0, 1)
        circuit.h(1)
    circuit.reset(0)
    circuit.measure([0, 1], [0, 1])
    compiled = epoc(circuit, backend)
    (branch,) = (item.operation for item in compiled.data if item.name == "if_else")
    assert len(branch.blocks[0].data) == 1
    assert set(shares(compiled, backend)) == {"10"}


@BACKENDS
def test_transpiling_a_compiled_circuit_again(kind):
    first, second = line_backend(2), backend_of(kind, 3)
    compiled = epoc(bell(), first)
    assert set(shares(epoc(compiled, second), second)) == {"00", "11"}
    assert set(shares(transpile(compiled, second), second)) == {"00", "11"}


def test_running_on_another_device():
    assert set(shares(epoc(bell(), line_backend(2)), EpocBackend(transmons(2)))) == {"00", "11"}


@pytest.mark.skipif(QISKIT_1, reason="its own passes race for one equivalence library")
def test_threads_share_a_backend_and_its_library(tmp_path):
    backend = line_backend(4, library=tmp_path / "pulses.sqlite")
    circuits = [random_gates(4, 12, seed % 3) for seed in range(4)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda c: epoc(c, backend, qubits_initially_zero=False), circuits))
    for circuit, compiled in zip(circuits, results, strict=True):
        assert pulse_fidelity(circuit, compiled, backend) > 0.995


@pytest.mark.parametrize("level", [0, 2])
def test_gates_around_a_wide_matrix_are_kept(level):
    """Qiskit 1.3.0 by itself drops them."""
    circuit = QuantumCircuit(3)
    circuit.h(0)
    circuit.unitary(np.diag([1, 1, 1, 1, 1, 1, 1, 1j]), [2, 0, 1])
    circuit.cx(0, 1)
    backend = line_backend(3)
    compiled = transpile(circuit, backend, optimization_level=level, seed_transpiler=1)
    assert infidelity(expected_unitary(circuit, compiled), Operator(compiled).data) < 1e-9
