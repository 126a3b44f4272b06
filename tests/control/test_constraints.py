import numpy as np
import pytest
from qiskit.circuit.library import CXGate, HGate, RZGate
from scipy.stats import unitary_group

from qiskit_epoc import EpocError, optimize_pulse

from reference import infidelity, lowering, transmon_unitary, transmons


@pytest.mark.parametrize(("count", "duration_ns"), [(1, None), (2, None), (3, 80)])
def test_transmon_pulses_are_right_and_playable(count, duration_ns):
    target = unitary_group.rvs(2**count, random_state=count)
    pulse = optimize_pulse(target, transmons(count), range(count), duration_ns=duration_ns)
    actual = transmon_unitary(pulse.waveforms(), pulse.virtual_z)
    assert infidelity(target, actual) == pytest.approx(pulse.infidelity, abs=1e-9)
    assert pulse.leakage == pytest.approx(1 - np.linalg.norm(actual) ** 2 / 2**count, abs=1e-9)
    assert pulse.leakage <= pulse.infidelity <= 1e-4
    assert pulse.num_samples % 4 == 0 < pulse.num_samples - 15
    for samples in pulse.waveforms().values():
        assert np.abs(samples).max() <= 1
        assert samples[0] == samples[-1] == 0
        power = np.abs(np.fft.fft(samples, 4096)) ** 2
        assert power[np.abs(np.fft.fftfreq(4096, 0.5)) > 0.4].sum() < 0.01 * power.sum()


def test_z_rotations_are_virtual():
    pulse = optimize_pulse(RZGate(0.7), transmons(1), [0])
    assert (pulse.duration_ns, pulse.virtual_z) == (0, pytest.approx((0.7,)))


def test_a_robust_pulse_bears_its_spreads():
    robust = transmons(1, detuning_spread_ghz=1e-3, amplitude_spread=0.02)
    detuning = 2e-3 * np.pi * lowering(0, 1).T @ lowering(0, 1)
    errors = [(detuning, 1), (-detuning, 1), (0, 1.02), (0, 0.98), (0, 1)]
    worst = []
    for device in (robust, transmons(1)):
        pulse = optimize_pulse(HGate(), device, [0])
        actual = (transmon_unitary(pulse.waveforms(), pulse.virtual_z, *error) for error in errors)
        worst.append(max(infidelity(HGate().to_matrix(), unitary) for unitary in actual))
    assert worst[0] <= 1e-4 < worst[1] / 3


def test_a_length_off_the_grid_is_refused():
    with pytest.raises(EpocError, match="Use 32 ns"):
        optimize_pulse(CXGate(), transmons(2), (0, 1), duration_ns=30.5)
