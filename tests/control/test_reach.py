import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, HGate, RZGate, SGate

from qiskit_epoc import EpocBackend, UnreachableTargetError, optimize_pulse
from qiskit_epoc.control.optimize import place, problem_for
from qiskit_epoc.library.batch import solve_from

from reference import epoc, infidelity, random_gates
from whole_device import Spins, chain, drives


def one_drive(ghz, drift_ghz=0.01, **options):
    return Spins(1, drives(1, "X", ghz), [((0,), "Z", drift_ghz)], **options)


# Each with a length that is known to be enough: the drift alone turns by π/2 in 1/(8·GHz).
@pytest.mark.parametrize(
    ("spins", "gate", "most_ns"),
    [
        (one_drive(0.2), SGate(), 13),
        (one_drive(0.1), RZGate(3.14), 27),
        (one_drive(0.2, 0.001), SGate(), 130),
        (one_drive(0.1, 0.003, dt_ns=0.5, bandwidth_ghz=0.3), SGate(), 45),
        (Spins(1, drives(1, "Z", 1.0), [((0,), "X", 0.005)]), HGate(), 27),
        (Spins(1, drives(1, "X", 0.2) + drives(1, "Z", 0.002), []), HGate(), 70),
        (Spins(2, drives(1), chain(2, ["XX", "YY", "ZZ"], 0.02)), CXGate(), 20),
    ],
)
def test_slow_directions_are_reached(spins, gate, most_ns):
    pulse = optimize_pulse(gate, spins.device, range(spins.count))
    assert infidelity(gate.to_matrix(), spins.unitary(pulse.waveforms())) <= 1e-4
    assert pulse.duration_ns <= most_ns


@pytest.mark.parametrize("method", ["epoc", None])
@pytest.mark.parametrize("ghz", [0.1, 0.2])
def test_one_drive_and_a_drift_compile_any_circuit(ghz, method):
    spins, source = one_drive(ghz), random_gates(1, 5, seed=0)
    source.delay(77, 0)
    source.s(0)
    backend = EpocBackend(spins.device)
    compiled = epoc(source, backend, optimization_method=method)
    assert spins.error(source, compiled, backend.schedule(compiled)) < 2e-3


def test_only_a_gate_that_is_used_can_fail_and_it_is_named():
    spins, source = Spins(2, drives(2, "X") + chain(2, ["XX"], 0.05), []), QuantumCircuit(2)
    backend = EpocBackend(spins.device)
    source.rx(0.4, 1)
    compiled = epoc(source, backend)
    assert spins.error(source, compiled, backend.schedule(compiled)) < 1e-4
    source.s(1)
    with pytest.raises(UnreachableTargetError, match=r"gate 's' on qubits \[1\]"):
        backend.schedule(source)
    with pytest.raises(UnreachableTargetError, match=r"gate 'h' on qubits \[0\]"):
        optimize_pulse(HGate(), spins.device, [0])


def test_a_drift_far_stronger_than_the_drive():
    spins = Spins(1, drives(1, "X", 0.02), [((0,), "n", 5.0)], dt_ns=0.02)
    problem, qubits = problem_for(SGate(), spins.device, [0], 1e-4)
    pulse = place(solve_from(problem, None, seed=1, effort=2), spins.device, qubits)
    assert infidelity(SGate().to_matrix(), spins.unitary(pulse.waveforms())) <= 1e-4
