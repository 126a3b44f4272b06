import io
import warnings
from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit, qpy
from qiskit.circuit import Parameter

from qiskit_epoc import Channel, Device, EpocBackend, Term
from qiskit_epoc.control import attempt

from reference import (
    epoc,
    evolve,
    expected_unitary,
    gmon_term,
    infidelity,
    line,
    line_backend,
    lowering,
    pulse_fidelity,
    random_gates,
    transmon_fidelity,
    transmons,
)


@pytest.mark.parametrize("method", ["epoc", None])
def test_transmon_schedules_do_what_the_circuit_says(method):
    source, backend = random_gates(3, 12, seed=1), EpocBackend(transmons(3), max_block_qubits=2)
    compiled = epoc(source, backend, optimization_method=method)
    assert transmon_fidelity(source, compiled, backend) > 0.997
    assert all(event.start % 4 == 0 for event in backend.schedule(compiled).events)


@pytest.mark.parametrize("partial", ["strict", "flexible"])
def test_transmon_binds(partial, monkeypatch):
    angle, source, backend = (
        Parameter("t"),
        QuantumCircuit(2),
        EpocBackend(transmons(2), partial=partial),
    )
    source.rx(angle, 0)
    source.rzz(2 * angle, 0, 1)
    source.rx(-angle / 2, 1)
    compiled = epoc(source, backend)
    if partial == "strict":
        monkeypatch.setattr(attempt, "descend", None)
    for value in (0.01, 1.0, 1.02, 1.04, -3.1, 20.0):
        bound = [circuit.assign_parameters([value]) for circuit in (source, compiled)]
        assert transmon_fidelity(*bound, backend) > 0.999


def waiting_circuit():
    circuit = random_gates(2, 6, seed=2)
    circuit.delay(200, 0)
    circuit.h(0)
    circuit.barrier()
    circuit.delay(4, 1)
    return circuit.compose(random_gates(2, 6, seed=3))


def test_frames_absorb_a_detuning():
    device = transmons(2)
    device = replace(
        device, drift=[*device.drift, Term(qubits=(1,), operator="n", strength_ghz=0.004)]
    )
    backend, source = EpocBackend(device), waiting_circuit()
    detuning = 2 * np.pi * 0.004 * lowering(1, 2).T @ lowering(1, 2)
    assert transmon_fidelity(source, epoc(source, backend), backend, detuning) > 0.998


@pytest.mark.parametrize(
    ("operator", "matrix"), [("n", np.diag([0, 1])), ("Y", [[0, -1j], [1j, 0]])]
)
def test_idle_qubits_are_held_still(operator, matrix):
    """The flux channel can cancel the first drift, and no channel the second."""
    device = replace(line(2), drift=[Term(qubits=(1,), operator=operator, strength_ghz=0.02)])
    backend, source = EpocBackend(device), waiting_circuit()
    compiled = epoc(source, backend)
    schedule = backend.schedule(compiled)
    waveforms = schedule.waveforms()
    terms = np.array([gmon_term(name, [0, 1]) for name in waveforms])
    actual = evolve(
        terms, list(waveforms.values()), 0.05, 0.04 * np.pi * np.kron(matrix, np.eye(2))
    )
    assert infidelity(expected_unitary(source, compiled), actual) < 2e-3
    starts = {event.start for event in schedule.events}
    assert all(
        t in starts for t, i in zip(compiled.op_start_times, compiled.data, strict=True) if i.label
    )


def test_an_always_on_coupling_makes_gates():
    channels = [
        Channel(name=f"{axis}{q}", qubits=(q,), operator=axis, strength_ghz=0.1)
        for q in (0, 1)
        for axis in "XY"
    ]
    drift = [Term(qubits=(0, 1), operator="ZZ", strength_ghz=0.02)]
    backend = EpocBackend(Device(levels=(2, 2), dt_ns=0.1, channels=channels, drift=drift))
    source = QuantumCircuit(2)
    source.h(0)
    source.cx(0, 1)
    source.measure_all()
    counts = backend.run(epoc(source, backend), seed_simulator=0).result().get_counts()
    assert counts["00"] + counts["11"] > 1020 > 2 * abs(counts["00"] - 512) + 900


def test_a_static_coupling_is_counted_and_warned_of():
    source = QuantumCircuit(3)
    source.h(range(3))
    source.barrier()
    source.delay(600)
    source.cx(0, 1)
    source.x(2)
    backend = EpocBackend(
        replace(line(3), drift=[Term(qubits=(1, 2), operator="ZZ", strength_ghz=5e-4)])
    )
    with pytest.warns(UserWarning, match="Static couplings"):
        schedule = backend.schedule(source)
    waveforms = schedule.waveforms()
    terms = np.array([gmon_term(name, range(3)) for name in waveforms])
    actual = evolve(
        terms, list(waveforms.values()), 0.05, 1e-3 * np.pi * np.diag(np.repeat([1, -1, -1, 1], 2))
    )
    true_error = infidelity(expected_unitary(source, source), actual)
    assert 1 - schedule.estimated_fidelity == pytest.approx(true_error, rel=0.4)


def test_a_delay_off_the_grid_is_rounded_aloud():
    source = QuantumCircuit(1, 1)
    source.delay(3, 0, unit="ns")
    source.measure(0, 0)
    with pytest.warns(UserWarning, match="rounded up to 4 ns"):
        (readout,) = EpocBackend(transmons(1)).schedule(source).events
    assert readout.start == 8


def test_after_qpy_a_circuit_is_solved_again():
    source, backend, file = random_gates(3, 12, seed=4), line_backend(3), io.BytesIO()
    source.rzz(Parameter("t"), 0, 1)
    qpy.dump(epoc(source, backend), file)
    with warnings.catch_warnings(action="ignore"):
        (loaded,) = qpy.load(io.BytesIO(file.getvalue()))
    bound = [circuit.assign_parameters([0.4]) for circuit in (source, loaded)]
    assert pulse_fidelity(*bound, line_backend(3)) > 0.999
    assert line_backend(3).schedule(bound[1]).report.solver_runs > 0
