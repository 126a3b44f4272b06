"""Exported samples, played as Re[s(t)·exp(iωt)] on qubits that keep their own frequencies."""

from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator

from qiskit_epoc import Channel, Controller, Device, EpocBackend, Wiring
from qiskit_epoc.export.lines import line_samples, quadrature_sign
from qiskit_epoc.transpiler.convert import QISKIT_1

from openpulse_reader import read_back
from reference import epoc, infidelity, lowering, transmons

STEPS_PER_SAMPLE = 60


def laboratory_unitary(lines, frequencies_ghz, frames):
    """The transmon preset without the rotating-wave approximation, on its qubit states."""
    count = len(frequencies_ghz)
    a = [lowering(qubit, count) for qubit in range(count)]
    quanta = np.array([np.diag(low.T @ low) for low in a])
    harmonic = 2 * np.pi * np.dot(frequencies_ghz, quanta)
    energies = harmonic - 0.2 * np.pi * np.sum(quanta * (quanta - 1), axis=0)
    step_ns = 0.5 / STEPS_PER_SAMPLE
    times = step_ns * (0.5 + np.arange(STEPS_PER_SAMPLE * max(map(len, lines.values()))))
    drive = 0
    for name, samples in lines.items():
        p, *other = map(int, name[1:].split("_"))
        up = 0.02 * a[p].T @ a[other[0]] if other else 0.025 * a[p].T
        carrier = frequencies_ghz[p] - sum(frequencies_ghz[q] for q in other)
        volts = (np.repeat(samples, STEPS_PER_SAMPLE) * np.exp(2j * np.pi * carrier * times)).real
        drive = drive + 4 * np.pi * volts[:, None, None] * (up + up.T)
    values, vectors = np.linalg.eigh(drive)
    kicks = vectors * np.exp(-1j * step_ns * values)[:, None] @ vectors.transpose(0, 2, 1)
    half, total = np.exp(-0.5j * step_ns * energies), np.eye(3**count)
    for step in half[:, None] * kicks * half:
        total = step @ total
    total = np.exp(1j * (harmonic * step_ns * len(times) + np.dot(frames, quanta)))[:, None] * total
    inside = [int(f"{k:b}", 3) for k in range(2**count)]
    return total[np.ix_(inside, inside)]


def flipped(device, names):
    """The same lines, described with the opposite quadrature on the channels ``names``."""
    channels = [
        replace(c, quadrature=f"-({c.quadrature})") if c.name in names else c
        for c in device.channels
    ]
    return replace(device, channels=channels)


def bell(backend):
    source = QuantumCircuit(2)
    source.h(0)
    source.cx(0, 1)
    source.barrier()
    source.t(1)
    source.sx(1)
    return Operator(source).data, backend.schedule(epoc(source, backend, initial_layout=[0, 1]))


def error_in_laboratory(target, schedule, lines, frequencies_ghz=(6.0, 4.0)):
    frames = [schedule.final_frames[qubit] for qubit in (0, 1)]
    return infidelity(target, laboratory_unitary(lines, frequencies_ghz, frames))


@pytest.mark.parametrize("names", [(), ("d0", "g0_1")], ids=["preset", "mixed"])
def test_openpulse_performs_the_circuit_in_the_laboratory_frame(names):
    target, schedule = bell(EpocBackend(flipped(transmons(2), names)))
    lines = read_back(schedule.to_openpulse(), 0.5).rows
    for frequencies_ghz in ((6.0, 4.0), (4.0, 6.0)):
        assert error_in_laboratory(target, schedule, lines, frequencies_ghz) < 2e-3
    assert error_in_laboratory(target, schedule, schedule.waveforms()) > 0.3


def test_dac_codes_perform_the_circuit_in_the_laboratory_frame():
    controller = Controller(Wiring())
    target, schedule = bell(EpocBackend(transmons(2), controller=controller))
    codes = controller.synthesize(schedule).codes
    volts = controller.wiring.dac_range / (2 ** (controller.wiring.dac_bits - 1) - 1)
    lines = {n: volts * (codes[f"{n}.i"] + 1j * codes[f"{n}.q"]) for n in schedule.channels}
    assert error_in_laboratory(target, schedule, lines) < 2e-3


@pytest.mark.skipif(not QISKIT_1, reason="needs the extra dynamics")
def test_qiskit_pulse_performs_the_circuit_in_the_laboratory_frame():
    from qiskit_dynamics.pulse import InstructionToSignals

    target, schedule = bell(EpocBackend(transmons(2)))
    converter = InstructionToSignals(0.5, channels=["d0", "d1", "u2"])
    signals = converter.get_signals(schedule.to_qiskit_pulse())
    lines = dict(zip(schedule.channels, (signal.samples for signal in signals), strict=True))
    assert error_in_laboratory(target, schedule, lines) < 2e-3


def device_with(qubits, operator, quadrature):
    channel = Channel(
        name="c", qubits=qubits, operator=operator, quadrature=quadrature, strength_ghz=0.02
    )
    return Device(levels=(3, 2), dt_ns=1, channels=[channel]), channel


@pytest.mark.parametrize(
    ("qubits", "operator", "quadrature", "sign"),
    [
        ([0], "a + adag", "1j*(a - adag)", 1),
        ([0], "a + adag", "1j*(adag - a)", -1),
        ([1], "X", "Y", -1),
        ([1], "Y", "X", 1),
        ([0], "Y", "-0.9*X", -1),
        ([0, 1], "Z0*X1", "Z0*Y1", -1),
        ([0, 1], "a0*a1 + adag0*adag1", "1j*(a0*a1 - adag0*adag1)", 1),
        ([0, 1], "adag0*a1 + a0*adag1", "1j*(adag0*a1 - a0*adag1)", -1),
        ([1, 0], "adag0*a1 + a0*adag1", "1j*(adag0*a1 - a0*adag1)", 1),
    ],
)
def test_the_sign_follows_the_operators(qubits, operator, quadrature, sign):
    device, channel = device_with(qubits, operator, quadrature)
    assert quadrature_sign(device, channel) == sign
    assert line_samples(device, channel, np.array([0.1 + 0.2j])) == [0.1 + 0.2j * sign]


def test_a_pair_without_a_carrier_is_kept_with_a_warning():
    with pytest.warns(UserWarning, match="not two phases of one carrier"):
        assert line_samples(*device_with([1], "X", "Z"), np.array([0.2j])) == [0.2j]
