import warnings
from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import XGate

from qiskit_epoc import EpocBackend, Term, optimize_pulse

from reference import epoc, infidelity, lowering, random_gates, transmon_fidelity, transmons
from whole_device import Spins, chain, drives

pytestmark = pytest.mark.filterwarnings("error:Static couplings")

HEISENBERG = Spins(2, drives(2), chain(2, ["XX", "YY", "ZZ"], 0.02))
ISING = Spins(3, drives(3), chain(3, ["ZZ"], 0.02))
DEVICES = {
    "heisenberg": HEISENBERG,
    "ising": ISING,
    "one drive each": Spins(
        2, drives(2, "X"), [((0,), "Z", 0.03), ((1,), "Z", 0.05), ((0, 1), "ZZ", 0.02)]
    ),
    "an undriven qubit": Spins(2, drives(1), chain(2, ["XX", "YY", "ZZ"], 0.02)),
    "beside couplers": Spins(3, drives(3) + chain(3, ["XX"], 0.05), [((0, 2), "ZZ", 0.01)]),
}


def flip(count):
    circuit = QuantumCircuit(count)
    circuit.x(0)
    return circuit


def counts_of(circuit, backend):
    return backend.run(circuit, shots=500, seed_simulator=0).result().get_counts()


@pytest.mark.parametrize("method", ["epoc", None])
def test_a_gate_takes_in_its_neighbour(method):
    backend = EpocBackend(HEISENBERG.device)
    compiled = epoc(flip(2), backend, optimization_method=method)
    schedule = backend.schedule(compiled)
    assert HEISENBERG.error(flip(2), compiled, schedule) < 1e-4
    assert schedule.duration_ns < 7.5


@pytest.mark.parametrize("name", DEVICES)
def test_clusters_are_right_through_gates_and_waits(name):
    spins = DEVICES[name]
    source, backend = flip(spins.count), EpocBackend(spins.device)
    source.barrier()
    source.delay(333, 1)
    source.cx(0, 1)
    source.h(spins.count - 1)
    source.delay(7, 0)
    compiled = epoc(source, backend, optimization_level=1)
    schedule = backend.schedule(compiled)
    assert spins.error(source, compiled, schedule) < 1e-3
    assert schedule.estimated_fidelity > 0.999
    starts = {event.start for event in schedule.events}
    timed = zip(compiled.op_start_times, compiled.data, strict=True)
    assert all(start in starts for start, item in timed if item.label)


def test_a_cluster_is_held_while_other_qubits_work():
    spins = Spins(4, drives(4) + chain(4, ["XX"], 0.05), [((2, 3), "ZZ", 0.02)])
    source, backend = QuantumCircuit(4), EpocBackend(spins.device)
    source.h([2, 3])
    source.barrier()
    source.compose(random_gates(2, 6, seed=0), [0, 1], inplace=True)
    compiled = epoc(source, backend, initial_layout=range(4))
    assert spins.error(source, compiled, backend.schedule(compiled)) < 1e-3


def test_transmons_with_a_strong_shift():
    device = transmons(2)
    shift = Term(qubits=(0, 1), operator="n0*n1", strength_ghz=0.003)
    source, backend = flip(2), EpocBackend(replace(device, drift=[*device.drift, shift]))
    source.delay(200, 0)
    source.h(0)
    first, second = (lowering(qubit, 2).T @ lowering(qubit, 2) for qubit in (0, 1))
    drift = 2 * np.pi * 0.003 * first @ second
    assert transmon_fidelity(source, epoc(source, backend), backend, drift) > 0.999


@pytest.mark.parametrize("partial", ["strict", "flexible"])
def test_bound_angles_take_in_the_neighbour(partial):
    source, backend = flip(2), EpocBackend(HEISENBERG.device, partial=partial)
    source.rx(Parameter("t"), 1)
    bound = [each.assign_parameters([0.7]) for each in (source, epoc(source, backend))]
    assert HEISENBERG.error(*bound, backend.schedule(bound[1])) < 1e-3


def test_a_branch_takes_in_the_neighbour():
    source, backend = QuantumCircuit(2, 3), EpocBackend(HEISENBERG.device)
    source.x(0)
    source.measure(0, 2)
    with source.if_test((2, 1)):
        source.x(1)
    source.x(0)
    source.measure([0, 1], [0, 1])
    assert counts_of(epoc(source, backend), backend)["110"] > 495


def test_gates_go_ahead_of_a_neighbours_slow_measurement():
    source, backend = QuantumCircuit(2, 2), EpocBackend(replace(HEISENBERG.device, measure_ns=56))
    source.x(0)
    source.measure(0, 0)
    source.x(1)
    source.measure(1, 1)
    assert counts_of(source, backend)["11"] > 495


def test_a_long_chain_sheds_the_qubits_that_are_harmless_at_rest():
    spins = Spins(6, drives(6), chain(6, ["nn"], 0.05))
    source, backend = flip(2), EpocBackend(spins.device)
    source.cx(0, 1)
    schedule = backend.schedule(source)
    assert schedule.qubits == (0, 1)
    expected = np.eye(4)[:, [3, 0, 1, 2]]
    assert infidelity(expected, spins.unitary(schedule.waveforms())[:4, :4]) < 1e-3


@pytest.mark.parametrize(
    ("count", "limit", "advice"),
    [(3, 2, "raise max_block_qubits to 3"), (5, None, "join 5 qubits")],
)
def test_a_cluster_that_is_too_wide_gets_advice_that_holds(count, limit, advice):
    spins = Spins(count, drives(count), chain(count, ["ZZ"], 0.02))
    with pytest.warns(UserWarning, match=advice):
        schedule = EpocBackend(spins.device, max_block_qubits=limit).schedule(flip(count))
    assert schedule.estimated_fidelity < 0.95


def test_optimize_pulse_warns_of_couplings_that_it_leaves_out():
    with pytest.warns(UserWarning, match=r"couplings to the qubits \[1\], which can add 2.\de-01"):
        pulse = optimize_pulse(XGate(), HEISENBERG.device, [0])
    target = np.kron(np.eye(2), XGate())
    assert 0.1 < infidelity(target, HEISENBERG.unitary(pulse.waveforms())) < 0.3
    with warnings.catch_warnings(action="error"):
        optimize_pulse(target, HEISENBERG.device, [0, 1])
        optimize_pulse(XGate(), Spins(2, drives(2), chain(2, ["ZZ"], 1e-5)).device, [0])


def test_pulses_from_an_uncoupled_device_are_replaced_aloud():
    compiled = epoc(flip(2), EpocBackend(Spins(2, drives(2), []).device), initial_layout=[0, 1])
    with pytest.warns(UserWarning, match="solved again"):
        schedule = EpocBackend(HEISENBERG.device).schedule(compiled)
    assert HEISENBERG.error(flip(2), compiled, schedule) < 1e-4


def test_a_wait_of_any_length_is_held():
    backend = EpocBackend(HEISENBERG.device)
    for samples in (1, 59, 118, 125, 700, 3000):
        source = flip(2)
        source.delay(samples, 0)
        schedule = backend.schedule(source)
        assert HEISENBERG.error(source, source, schedule) < 2e-4
        assert 0 <= schedule.num_samples - schedule.events[0].pulse.num_samples - samples < 130
