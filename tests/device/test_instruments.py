from dataclasses import replace

import numpy as np
import pytest

from qiskit_epoc import EpocBackend, EpocError, Schedule

from instruments import bell, made_up
from reference import infidelity, line, transmon_unitary, transmons


@pytest.mark.parametrize(
    ("name", "rate", "grid", "shortest", "measure_ns"),
    [
        ("qblox", 1.0, 4, 8, 500),
        ("shfsg", 2.0, 16, 32, 504),
        ("hdawg", 2.4, 16, 32, 500),
        ("hdawg-shf", 2.0, 16, 32, 504),
    ],
)
def test_a_device_takes_an_instruments_timing(name, rate, grid, shortest, measure_ns):
    device = transmons(2, bandwidth_ghz=1.0).for_instrument(name)
    assert (1 / device.dt_ns, device.measure_ns) == pytest.approx((rate, measure_ns))
    assert (device.granularity, device.min_samples) == (grid, shortest)
    assert device.bandwidth_ghz == pytest.approx(min(1.0, rate / 2))
    assert line(2).for_instrument(name).bandwidth_ghz is None


def test_an_unknown_instrument_lists_the_known():
    with pytest.raises(EpocError, match=r"'qblox', 'shfsg'.*got 'opx'"):
        line(1).for_instrument("opx")


def test_pulses_are_solved_on_the_grid():
    target, schedule = bell(EpocBackend(transmons(2).for_instrument("shfsg")))
    lengths = {event.pulse.num_samples for event in schedule.events} - {0}
    assert min(lengths) >= 32
    assert not any(samples % 16 for samples in (*lengths, *schedule.starts))
    frames = [schedule.final_frames[qubit] for qubit in (0, 1)]
    assert infidelity(target, transmon_unitary(schedule.waveforms(), frames)) < 1e-3


def test_the_report_counts_a_turned_pulse_once(tmp_path):
    schedule = made_up(transmons(2), 0, lengths=[24], count=40, distinct=3)
    first, second, third = schedule.templates
    assert schedule.report.waveform_memory == {"d0": 72, "d1": 24, "g0_1": 24}
    turned = third._replace(pulse=replace(third.pulse, samples=first.pulse.samples * np.exp(2j)))
    schedule = replace(schedule, templates=(first, second, turned))
    schedule.save(tmp_path / "schedule.zip")
    report = Schedule.load(tmp_path / "schedule.zip").report
    assert report["waveform_memory"] == {"d0": 48, "d1": 24, "g0_1": 24}
    assert "48 samples on d0" in str(report)
