from dataclasses import replace

import numpy as np
import pytest
import qutip
from qiskit import QuantumCircuit

from qiskit_epoc import EpocBackend, EpocError, Term
from qiskit_epoc.simulation import state as states
from qiskit_epoc.simulation.state import final_state

from reference import epoc, line, lowering, random_gates, transmon_terms, transmons

TIGHT = {"atol": 1e-11, "rtol": 1e-11, "max_step": 0.1, "nsteps": 10**7}


def schedule_on(device, noise=False):
    source, backend = random_gates(2, 6, seed=5), EpocBackend(device, noise=noise)
    source.delay(40, 0)
    source.h(0)
    source.barrier()
    source.cx(1, 0)
    return backend.schedule(epoc(source, backend, initial_layout=[0, 1]))


def with_zz(device, ghz):
    return replace(
        device, drift=[*device.drift, Term(qubits=(0, 1), operator="n0*n1", strength_ghz=ghz)]
    )


def qutip_result(schedule, zz_ghz, start, jumps=()):
    drift, terms, rows = transmon_terms(schedule.waveforms(), 2)
    numbers = [lowering(q, 2).T @ lowering(q, 2) for q in (0, 1)]
    parts = [[qutip.Qobj(term), np.append(row, 0)] for term, row in zip(terms, rows, strict=True)]
    times = 0.5 * np.arange(schedule.num_samples + 1)
    static = qutip.Qobj(drift + 2 * np.pi * zz_ghz * numbers[0] @ numbers[1])
    hamiltonian = qutip.QobjEvo([static, *parts], tlist=times, order=0)
    result = qutip.mesolve(
        hamiltonian, qutip.Qobj(start), times, list(map(qutip.Qobj, jumps)), options=TIGHT
    )
    # Block by block, the simulator turns the state where the hardware turns the frames.
    angles = sum(schedule.final_frames[q] * np.diag(numbers[q]) for q in (0, 1)) * (not zz_ghz)
    return result.final_state.full(), np.exp(1j * angles)


@pytest.mark.filterwarnings("ignore:Static couplings")
@pytest.mark.parametrize("zz_ghz", [0, 5e-4])
def test_closed_evolution_agrees_with_qutip(zz_ghz):
    schedule = schedule_on(with_zz(transmons(2), zz_ghz))
    for seed in range(3):
        start = qutip.rand_ket(9, seed=seed).full().ravel()
        expected, turn = qutip_result(schedule, zz_ghz, start)
        np.testing.assert_allclose(
            final_state(schedule, start=start).vector, turn * expected.ravel(), atol=1e-6
        )


@pytest.mark.filterwarnings("ignore:Static couplings")
@pytest.mark.parametrize("zz_ghz", [0, 5e-4])
def test_lindblad_evolution_agrees_with_qutip(zz_ghz):
    t1, t2 = (300, 500), (400, 200)
    schedule = schedule_on(with_zz(transmons(2, t1_ns=t1, t2_ns=t2), zz_ghz), noise=True)
    jumps = []
    for qubit in (0, 1):
        a = lowering(qubit, 2)
        jumps += [a / t1[qubit] ** 0.5, a.T @ a * (2 / t2[qubit] - 1 / t1[qubit]) ** 0.5]
    start = qutip.rand_dm(9, seed=0).full()
    expected, turn = qutip_result(schedule, zz_ghz, start, jumps)
    actual = final_state(schedule, start=start.ravel("F")).vector.reshape(9, 9).T
    np.testing.assert_allclose(actual, np.outer(turn, turn.conj()) * expected, atol=1e-6)


def share_of(outcome, circuit, device, shots=20_000):
    result = EpocBackend(device, noise=True).run(circuit, shots=shots, seed_simulator=3).result()
    return result.get_counts().get(outcome, 0) / shots


@pytest.fixture(params=["density", "trajectories"])
def tolerance(request, monkeypatch):
    if request.param == "density":
        return 0.015
    monkeypatch.setattr(states, "MAX_DENSITY_STATES", 0)
    monkeypatch.setattr(states, "TRAJECTORIES", 1500)
    return 0.04


@pytest.mark.parametrize(
    ("gate", "expected"), [("x", np.exp(-0.5)), ("h", (1 - np.exp(-1.25)) / 2)]
)
def test_idle_decay_follows_t1_and_t2(gate, expected, tolerance):
    circuit = QuantumCircuit(1, 1)
    getattr(circuit, gate)(0)
    circuit.delay(10, 0, unit="us")
    if gate == "h":
        circuit.h(0)
    circuit.measure(0, 0)
    device = transmons(1, t1_ns=20_000, t2_ns=8000, readout_error=0)
    assert share_of("1", circuit, device) == pytest.approx(expected, abs=tolerance)


def test_decay_within_pulses_and_branches(tolerance):
    circuit = QuantumCircuit(2, 2)
    circuit.x([0, 1])
    circuit.measure(0, 0)
    with circuit.if_test((circuit.clbits[0], 0)):
        circuit.delay(1, 0, unit="ms")
    with circuit.if_test((circuit.clbits[0], 1)):
        circuit.delay(100, 0, unit="ns")
    circuit.measure(1, 1)
    device = replace(line(2), t1_ns=[1e12, 100], t2_ns=None, readout_error=0)
    assert share_of("11", circuit, device) == pytest.approx(np.exp(-1.01), abs=tolerance)


def test_readout_errors_also_mislead_conditions():
    circuit = QuantumCircuit(2, 2)
    circuit.measure(0, 0)
    with circuit.if_test((circuit.clbits[0], 1)):
        circuit.x(1)
    circuit.measure(1, 1)
    device = replace(line(2), t1_ns=None, t2_ns=None, readout_error=[0.2, 0.1])
    assert share_of("11", circuit, device) == pytest.approx(0.2 * 0.9, abs=0.01)


def test_0_and_1_can_be_misread_at_different_rates(tmp_path):
    circuit = QuantumCircuit(2, 2)
    circuit.x(0)
    circuit.measure(0, 0)
    with circuit.if_test((circuit.clbits[0], 1)):
        circuit.x(1)
    circuit.measure(1, 1)
    errors = {"readout_error": [0.0, 0.4], "readout_error_from_1": [0.3, 0.1]}
    replace(line(2), t1_ns=None, t2_ns=None, **errors).save(tmp_path / "device.toml")
    assert "version = 2" in (tmp_path / "device.toml").read_text()
    device = type(line(2)).load(tmp_path / "device.toml")
    assert share_of("11", circuit, device) == pytest.approx(0.7 * 0.9, abs=0.015)
    assert share_of("10", circuit, device) == pytest.approx(0.3 * 0.4, abs=0.015)


def test_the_estimate_is_near_the_simulated_fidelity():
    device = transmons(2, t1_ns=3000, t2_ns=2000)
    ideal, noisy = schedule_on(device), schedule_on(device, noise=True)
    errors = []
    for seed in range(12):
        start = np.zeros(9, complex)
        start[[0, 1, 3, 4]] = qutip.rand_ket(4, seed=seed).full().ravel()
        wanted = final_state(ideal, start=start).vector
        density = final_state(noisy, start=np.kron(start.conj(), start)).vector
        errors.append(1 - np.vdot(np.kron(wanted.conj(), wanted), density).real)
    # A state's mean error is d/(d + 1) of the operator's.
    assert np.mean(errors) == pytest.approx(0.8 * (1 - noisy.estimated_fidelity), rel=0.25)


def test_refusals():
    with pytest.raises(EpocError, match="needs a device with t1_ns"):
        EpocBackend(transmons(1, t1_ns=None, t2_ns=None, readout_error=0), noise=True)
    wide = QuantumCircuit(20)
    wide.h(range(20))
    with pytest.raises(EpocError, match="20 active qubits"):
        EpocBackend(transmons(20), noise=True).run(wide)
