"""Qiskit's own tools, used on our target and on compiled circuits."""

import io

import numpy as np
import pytest
from qiskit import QuantumCircuit, qpy, transpile
from qiskit.circuit import AnnotatedOperation, InverseModifier
from qiskit.circuit.library import RXGate, UnitaryGate, XGate, YGate, real_amplitudes
from qiskit.dagcircuit import DAGCircuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, random_unitary
from qiskit.transpiler import PassManager, generate_preset_pass_manager
from qiskit.transpiler.passes import ALAPScheduleAnalysis, PadDynamicalDecoupling

from qiskit_epoc import EpocBackend
from qiskit_epoc.transpiler.convert import QISKIT_1

from reference import (
    assert_same_operator,
    epoc,
    gmon_unitary,
    infidelity,
    line_backend,
    pulse_fidelity,
    random_gates,
    transmon_fidelity,
    transmons,
)

ESTIMATES = pytest.mark.skipif(
    not hasattr(QuantumCircuit, "estimate_duration"), reason="Qiskit 1.3 has no estimate_duration"
)
SEQUENCES = {
    "xx": [XGate(), XGate()],
    "xy4": [XGate(), YGate(), XGate(), YGate()],
    "rx": [RXGate(np.pi), RXGate(-np.pi)],
}


@pytest.fixture(scope="module")
def backend():
    return line_backend(3)


@pytest.mark.parametrize(
    ("kind", "name"), [*(("gmon", name) for name in SEQUENCES), ("transmon", "xy4")]
)
def test_dynamical_decoupling_fills_a_wait(kind, name):
    backend = line_backend(2) if kind == "gmon" else EpocBackend(transmons(2))
    source = QuantumCircuit(2)
    source.h([0, 1])
    source.delay(2000, 0)
    source.cz(0, 1)
    compiled, target = epoc(source, backend), backend.target
    padding = PadDynamicalDecoupling(target=target, dd_sequence=list(SEQUENCES[name]))
    padded = PassManager([ALAPScheduleAnalysis(target=target), padding]).run(compiled)
    before, after = backend.schedule(compiled), backend.schedule(padded)
    assert after.report.pulses >= before.report.pulses + len(SEQUENCES[name])
    assert after.duration_ns == pytest.approx(before.duration_ns, rel=0.01)
    fidelity = pulse_fidelity if kind == "gmon" else transmon_fidelity
    assert fidelity(compiled.copy(), padded, backend) > 0.998


@ESTIMATES
def test_estimate_duration_is_that_of_the_schedule(backend):
    source = random_gates(3, 10, seed=3)
    source.delay(30, 1, "ns")
    source.measure_all()
    for compiled in (epoc(source, backend), transpile(source, backend)):
        schedule = backend.schedule(compiled)
        seconds = compiled.estimate_duration(backend.target)
        assert seconds == pytest.approx(schedule.duration_ns * 1e-9, rel=1e-9, abs=0)
        assert compiled.estimate_duration(line_backend(3).target, "dt") == schedule.num_samples


@ESTIMATES
def test_estimate_duration_is_unchanged_on_other_targets():
    target, circuit = GenericBackendV2(2, seed=1).target, QuantumCircuit(2)
    circuit.cx(0, 1)
    assert circuit.estimate_duration(target) == target["cx"][0, 1].duration


@pytest.fixture(scope="module")
def ansatz():
    backend = line_backend(2)
    return backend, epoc(real_amplitudes(2, reps=1), backend), [0.3, -0.8, 1.1, 0.5]


@ESTIMATES
def test_estimate_duration_of_an_ansatz(ansatz):
    backend, compiled, values = ansatz
    bound = compiled.assign_parameters(values)
    samples = bound.estimate_duration(backend.target, "dt")
    assert samples == backend.schedule(bound).num_samples
    assert samples / 2 < compiled.estimate_duration(backend.target, "dt") < 2 * samples


def test_the_inverse_of_an_ansatz_plays_its_inverse(ansatz):
    backend, compiled, values = ansatz
    bound = compiled.assign_parameters(values)
    wanted = Operator(bound).data.conj().T
    inverses = (
        bound.inverse(),
        compiled.inverse().assign_parameters(values),
        compiled.inverse(annotated=True).assign_parameters(values),
        compiled.inverse().inverse().inverse().assign_parameters(values),
    )
    for inverse in inverses:
        np.testing.assert_allclose(Operator(inverse).data, wanted, atol=1e-9)
        played = gmon_unitary(backend.schedule(inverse).waveforms(), range(2))
        assert infidelity(wanted, played) < 1e-3


def through_qpy(circuit):
    qpy.dump(circuit, file := io.BytesIO())
    return qpy.load(io.BytesIO(file.getvalue()))[0]


CHANGES = {
    "reverse_ops": lambda circuit: circuit.reverse_ops(),
    "power": lambda circuit: circuit.power(2),
    "control": lambda circuit: circuit.control(1, annotated=False),
    "decompose": lambda circuit: circuit.decompose(),
    "qpy": through_qpy,
    "transpiled inverse": lambda circuit: transpile(circuit.inverse(), basis_gates=["u", "cx"]),
}


@pytest.mark.parametrize("name", CHANGES)
def test_other_changes_to_a_compiled_ansatz(ansatz, name):
    _, compiled, values = ansatz
    plain = QuantumCircuit(2, global_phase=compiled.global_phase)
    for item in compiled.data:
        plain.compose(item.operation.definition, item.qubits, inplace=True)
    made, wanted = (CHANGES[name](each).assign_parameters(values) for each in (compiled, plain))
    assert Operator(made).equiv(Operator(wanted))


def holding(matrix, place):
    gate = UnitaryGate(matrix, check_input=False)
    circuit, qubits = QuantumCircuit(3), range(gate.num_qubits)
    if place == "in a gate":
        body = QuantumCircuit(gate.num_qubits)
        body.append(gate, qubits)
        gate = body.to_gate()
    circuit.append(
        AnnotatedOperation(gate, InverseModifier()) if place == "inverted" else gate, qubits
    )
    circuit.cx(1, 0)
    return circuit


@pytest.mark.parametrize("place", ["alone", "in a gate", "inverted"])
@pytest.mark.parametrize(("width", "digits"), [(1, 9), (2, 7), (2, 9), (2, 12), (3, 9)])
def test_a_rounded_matrix_passes_qiskits_stages(backend, width, digits, place):
    exact = random_unitary(2**width, seed=width).data
    source = holding(exact.round(digits), place)
    for level in range(4):
        stages = generate_preset_pass_manager(level, backend, seed_transpiler=1)
        stages.scheduling = None
        loses_phase = QISKIT_1 and place == "inverted"
        assert_same_operator(holding(exact, place), stages.run(source), 1e-5, loses_phase)


def test_a_rounded_matrix_compiles(backend):
    exact = random_unitary(4, seed=1).data
    source, ideal = holding(exact.round(9), "alone"), holding(exact, "alone")
    for compiled in (epoc(source, backend), transpile(source, target=backend.target)):
        assert pulse_fidelity(ideal, compiled, backend) > 0.998
    assert_same_operator(ideal, epoc(source, GenericBackendV2(3, noise_info=False, seed=1)))
    assert np.array_equal(source.data[0].operation.params[0], exact.round(9))


def test_a_rounded_matrix_in_a_branch(backend):
    circuit = QuantumCircuit(2, 2)
    flip = np.kron(random_unitary(2, seed=1).data, [[0, 1], [1, 0]])
    with circuit.if_test((0, 0)):
        circuit.unitary(flip.round(9), [0, 1])
    circuit.measure(0, 0)
    counts = backend.run(epoc(circuit, backend), shots=50, seed_simulator=1).result().get_counts()
    assert counts == {"01": 50}


@pytest.mark.skipif(QISKIT_1, reason="its own passes need the attribute")
@pytest.mark.filterwarnings("error::DeprecationWarning", "error::PendingDeprecationWarning")
def test_nothing_that_qiskit_3_removes_is_needed(backend, monkeypatch):
    for name in ("duration", "unit"):
        monkeypatch.delattr(DAGCircuit, name, raising=False)
    source = remeasured()
    compiled = epoc(source, backend)
    assert 0 < max(compiled.op_start_times) <= backend.schedule(compiled).num_samples
    assert backend.run(compiled, shots=1).result().success


def remeasured():
    circuit = random_gates(3, 6, seed=1)
    circuit.measure_all()
    with circuit.if_test((circuit.clbits[0], 1)):
        circuit.x(1)
    circuit.delay(20, 0)
    return circuit
