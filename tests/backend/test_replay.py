"""Circuits and schedules on a device that they were not made for."""

import io
import pickle
from dataclasses import replace

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, qpy
from qiskit.circuit import Parameter
from qiskit.providers import JobStatus

from qiskit_epoc import Controller, EpocBackend, EpocError, Term, Wiring
from qiskit_epoc.backend.replay import on_device
from qiskit_epoc.simulation.state import final_state

from reference import epoc, evolve, line, line_backend, transmon_terms, transmons


def weaker(device, gain=0.75):
    channels = [replace(c, strength_ghz=gain * c.strength_ghz) for c in device.channels]
    return replace(device, channels=channels)


def flip(angle=np.pi, in_branch=False):
    source = QuantumCircuit(1, 1)
    if in_branch:
        with source.if_test((0, 0)):
            source.rx(angle, 0)
    else:
        source.rx(angle, 0)
    source.measure(0, 0)
    return source


def share_of_ones(backend, what):
    counts = backend.run(what, shots=100_000, seed_simulator=0).result().get_counts()
    return counts["1"] / 100_000


@pytest.mark.parametrize("in_branch", [False, True])
def test_a_circuit_is_solved_again_with_a_warning_and_a_schedule_is_not(in_branch):
    model, true = line_backend(1), EpocBackend(weaker(line(1)))
    compiled = epoc(flip(in_branch=in_branch), model)
    with pytest.warns(UserWarning, match="compiled for another device") as caught:
        assert share_of_ones(true, compiled) > 0.999
    assert caught[0].filename == __file__
    expected = np.sin(0.75 * np.pi / 2) ** 2
    assert share_of_ones(true, model.schedule(compiled)) == pytest.approx(expected, abs=0.005)


def test_bound_blocks_and_files_without_pulses_warn_too():
    model, source = line_backend(2), QuantumCircuit(2)
    source.cx(0, 1)
    source.rx(Parameter("angle"), 0)
    source.cx(0, 1)
    with pytest.warns(UserWarning, match="compiled for another device"):
        EpocBackend(weaker(line(2))).schedule(epoc(source, model).assign_parameters([1.0]))
    qpy.dump(epoc(flip(), model), file := io.BytesIO())
    with pytest.warns(UserWarning, match="lost its pulses in a file"):
        model.schedule(qpy.load(io.BytesIO(file.getvalue()))[0])


@pytest.mark.filterwarnings("error::UserWarning")
def test_an_equal_hamiltonian_and_plain_gates_get_no_warning():
    other = EpocBackend(replace(line(1), readout_error=0.2), noise=True)
    compiled = epoc(flip(), line_backend(1))
    for what in (flip(), compiled, line_backend(1).schedule(compiled)):
        assert share_of_ones(other, what) == pytest.approx(0.8, abs=0.01)


def framed_schedule(count):
    source = QuantumCircuit(count)
    for angle in (0.7, 1.9):
        source.rx(angle, range(count))
        source.rz(angle, 0)
    source.rx(1.0, 0)
    return EpocBackend(transmons(count)).schedule(source)


@pytest.mark.parametrize("change", ["gain", "no frames", "opposite quadrature", "exchange"])
def test_the_samples_that_play_are_the_waveforms(change):
    schedule, device = framed_schedule(2), transmons(2)
    drift, terms, rows = transmon_terms(schedule.waveforms(), 2)
    if change == "gain":
        device, terms = weaker(device), 0.75 * terms
    elif change == "opposite quadrature":
        channels = [replace(c, quadrature=f"-({c.quadrature})") for c in device.channels]
        device, terms[1::2] = replace(device, channels=channels), -terms[1::2]
    else:
        exchange = Term(qubits=(0, 1), operator="adag0*a1 + a0*adag1", strength_ghz=0.02)
        extra = (exchange,) * (change == "exchange")
        device = replace(device, virtual_z=False, drift=device.drift + extra)
        drift = drift + len(extra) * transmon_terms({"g0_1": np.zeros(0)}, 2)[1][0]
    moved = on_device(schedule, device, noise=False)
    ours = np.transpose([final_state(moved, start=row + 0j).vector for row in np.eye(9)])
    np.testing.assert_allclose(np.abs(ours), np.abs(evolve(terms, rows, 0.5, drift)), atol=1e-6)


def test_a_schedule_goes_through_the_controller():
    schedule = line_backend(1).schedule(flip(np.pi / 2))
    job = EpocBackend(line(1), controller=Controller(Wiring())).run(schedule)
    assert job.syntheses[0].codes["x0"].any()


def test_a_schedule_keeps_its_registers():
    source = QuantumCircuit(QuantumRegister(1), ClassicalRegister(1), ClassicalRegister(3))
    source.x(0)
    source.measure(0, 1)
    backend = line_backend(1)
    schedule = pickle.loads(pickle.dumps(backend.schedule(source)))
    counts = backend.run([source, schedule], shots=9, seed_simulator=0).result().get_counts()
    assert counts == [{"001 0": 9}] * 2


@pytest.mark.parametrize(
    ("device", "cause"),
    [
        (replace(line(2), dt_ns=0.1), "samples last 0.05 ns, not 0.1 ns"),
        (line(1), "uses qubit 1"),
        (replace(line(2), channels=line(2).channels[:2]), "real channel 'x1'"),
    ],
)
def test_a_device_without_the_schedules_lines_refuses_it(device, cause):
    source = QuantumCircuit(2)
    source.x(1)
    with pytest.raises(EpocError, match=cause):
        EpocBackend(device).run(line_backend(2).schedule(source))


def test_run_takes_any_iterable_and_its_job_cannot_be_cancelled():
    backend = line_backend(1)
    job = backend.run((flip(angle) for angle in (0, np.pi)), shots=9, seed_simulator=0)
    assert (job.cancel(), job.status()) == (False, JobStatus.DONE)
    assert job.result().get_counts() == [{"0": 9}, {"1": 9}]
    for wrong in (None, "bell.qasm", [[flip()]]):
        with pytest.raises(EpocError, match="run takes a QuantumCircuit, a Schedule"):
            backend.run(wrong)
