"""Pulses that prepare a state."""

import numpy as np
import pytest
from qiskit.circuit.library import StatePreparation
from qiskit.quantum_info import Operator, Statevector, random_statevector

from qiskit_epoc import EpocError, optimize_pulse

from reference import gmon_unitary, line, transmon_unitary, transmons

BELL = np.array([1, 0, 0, 1]) / 2**0.5


@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_random_states(count):
    state = random_statevector(2**count, seed=count)
    pulse = optimize_pulse(state, line(count), range(count))
    reached = gmon_unitary(pulse.waveforms(), range(count))[:, 0]
    assert 1 - abs(np.vdot(state.data, reached)) ** 2 == pytest.approx(pulse.infidelity, abs=1e-9)
    assert pulse.infidelity <= 1e-4


def test_a_state_is_quicker_than_a_gate_that_prepares_it():
    state = random_statevector(4, seed=1)
    whole = optimize_pulse(Operator(StatePreparation(state)), line(2), [0, 1])
    assert optimize_pulse(state, line(2), [0, 1]).duration_ns < whole.duration_ns / 1.2
    assert optimize_pulse(Statevector.from_label("00"), line(2), [0, 1]).duration_ns == 0


def test_with_leakage_levels_and_frames():
    pulse = optimize_pulse(BELL, transmons(2), [0, 1])
    reached = transmon_unitary(pulse.waveforms(), pulse.virtual_z)[:, 0]
    assert 1 - abs(np.vdot(BELL, reached)) ** 2 == pytest.approx(pulse.infidelity, abs=1e-7)
    assert pulse.infidelity <= 1e-4


def test_a_duration_and_less_energy():
    plain, lean = (
        optimize_pulse(list(BELL), line(2), [0, 1], duration_ns=6, minimize_energy=option)
        for option in (False, True)
    )
    assert lean.duration_ns == pytest.approx(6)
    assert lean.energy() < plain.energy() / 2
    assert abs(np.vdot(BELL, gmon_unitary(lean.waveforms(), [0, 1])[:, 0])) ** 2 >= 1 - 1e-4


@pytest.mark.parametrize(
    ("state", "options", "message"),
    [
        ([1, 0], {}, "need 4"),
        ([1, 0, 0, 1], {}, "norm"),
        ([np.nan, 0, 0, 1], {}, "norm"),
        (["a", "b", "c", "d"], {}, "numbers"),
        (BELL, {"optimizer": "eo-grape"}, "optimizer"),
    ],
)
def test_bad_states_are_refused(state, options, message):
    with pytest.raises(EpocError, match=message):
        optimize_pulse(state, line(2), [0, 1], **options)
