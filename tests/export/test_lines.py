"""Exported samples, played as Re[s(t)·exp(iωt)] on qubits that keep their own frequencies."""

from dataclasses import replace

import numpy as np
import pytest

from qiskit_epoc import Channel, Controller, Device, EpocBackend, Wiring
from qiskit_epoc.export.lines import line_samples, quadrature_sign
from qiskit_epoc.transpiler.convert import QISKIT_1

from instruments import bell, error_in_laboratory
from openpulse_reader import read_back
from reference import transmons


def flipped(device, names):
    """The same lines, described with the opposite quadrature on the channels ``names``."""
    channels = [
        replace(c, quadrature=f"-({c.quadrature})") if c.name in names else c
        for c in device.channels
    ]
    return replace(device, channels=channels)


@pytest.mark.parametrize("names", [(), ("d0", "g0_1")], ids=["preset", "mixed"])
def test_openpulse_performs_the_circuit_in_the_laboratory_frame(names):
    target, schedule = bell(EpocBackend(flipped(transmons(2), names)))
    lines = read_back(schedule.to_openpulse(), 0.5).rows
    for frequencies_ghz in ((6.0, 4.0), (4.0, 6.0)):
        assert error_in_laboratory(target, schedule, lines, {}, frequencies_ghz) < 2e-3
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
