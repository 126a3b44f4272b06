"""Running on a chip."""

from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile

from qiskit_epoc import Device, EpocBackend

from reference import epoc
from whole_chip import FIXED, TUNABLE, WholeChip

DEVICE = Device.chip(**FIXED, measure_ns=2220, reset_ns=1110)
SHOTS = 200_000


@pytest.fixture(scope="module")
def backend():
    return EpocBackend(DEVICE)


def shares(backend, source, shots=SHOTS):
    counts = backend.run(source, shots=shots, seed_simulator=1).result().get_counts()
    return {bits: count / shots for bits, count in counts.items()}


@pytest.mark.parametrize("figures", [FIXED, TUNABLE])
def test_counts_are_those_of_the_samples_with_the_neighbour(figures):
    """The pulses are for another chip, so the circuit cannot be the source of the answer."""
    device, circuit = Device.chip(**figures), QuantumCircuit(2)
    circuit.ry(1.0, 0)
    circuit.cx(0, 1)
    circuit.measure_all()
    maker = EpocBackend(device, block_infidelity=1e-3)
    schedule = maker.schedule(epoc(circuit, maker, initial_layout=[0, 1], routing_method="none"))
    couplings = figures["coupling_ghz"] | {(1, 2): 0.01}
    rabi = {qubit: 1.1 * ghz for qubit, ghz in figures["rabi_ghz"].items()}
    other = Device.chip(**figures | {"coupling_ghz": couplings, "rabi_ghz": rabi})
    lines = schedule.waveforms(), schedule.carriers_ghz, device.dt_ns
    chances = np.abs(WholeChip(other.figures).play(*lines, np.eye(8, 1))) ** 2
    expected, found = chances.reshape(2, 4).sum(axis=0), shares(EpocBackend(other), schedule)
    assert abs(expected[0] - np.cos(0.5) ** 2) > 0.01
    leaked = 1 - expected.sum()  # It reads as 1.
    assert found["00"] == pytest.approx(expected[0], abs=0.004 + leaked / 4)
    for k in (1, 2, 3):
        assert expected[k] - 0.004 < found[f"{k:02b}"] < expected[k] + leaked + 0.004


def test_decay_follows_t1_and_t2():
    noisy = EpocBackend(replace(DEVICE, t1_ns=4000, t2_ns=2500), noise=True)
    found = []
    for gate, again in (("x", False), ("h", True)):
        circuit = QuantumCircuit(1)
        getattr(circuit, gate)(0)
        circuit.delay(round(2000 / DEVICE.dt_ns), 0)
        if again:
            circuit.h(0)
        circuit.measure_all()
        found.append(shares(noisy, transpile(circuit, noisy))["1"])
    assert found == pytest.approx([np.exp(-0.5), (1 - np.exp(-0.8)) / 2], abs=0.02)


def test_a_neighbour_keeps_its_phase_through_a_measurement_and_a_reset(backend):
    circuit = QuantumCircuit(2, 3)
    circuit.h(range(2))
    circuit.measure(0, 0)
    circuit.reset(0)
    circuit.barrier()
    circuit.h(1)
    circuit.measure([0, 1], [1, 2])
    found = shares(
        backend, transpile(circuit, backend, initial_layout=[0, 1], optimization_level=0)
    )
    assert (found["000"], found["001"]) == pytest.approx((0.5, 0.5), abs=0.005)


def test_blocks_after_a_branch_are_right_whichever_way_it_went(backend):
    circuit = QuantumCircuit(3, 3)
    circuit.h(range(2))
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.x(0)
        circuit.z(1)
        circuit.cx(1, 2)
    circuit.cx(1, 2)
    circuit.h(1)
    circuit.measure([1, 2], [1, 2])
    compiled = epoc(circuit, backend, initial_layout=[0, 1, 2], optimization_level=1)
    expected = {"000": 0.125, "010": 0.125, "100": 0.125, "110": 0.125, "011": 0.5}
    found = shares(backend, compiled)  # An infidelity of 5e-3 can move a share by 0.02.
    assert {bits: found.get(bits, 0) for bits in expected} == pytest.approx(expected, abs=0.02)


def test_every_pass_of_a_loop_is_right(backend):
    circuit = QuantumCircuit(3, 3)
    circuit.ry(1.0, 1)
    with circuit.while_loop((0, 0)):
        circuit.rzz(2 * np.pi / 3, 1, 2)  # The second qubit is in |0⟩, so the last line undoes it.
        circuit.rz(-2 * np.pi / 3, 1)
        circuit.ry(2.2, 0)
        circuit.measure(0, 0)
    circuit.ry(-1.0, 1)
    circuit.measure([1, 2], [1, 2])
    compiled = epoc(circuit, backend, initial_layout=[0, 1, 2], optimization_level=1)
    assert shares(backend, compiled, 200)["001"] > 0.97
