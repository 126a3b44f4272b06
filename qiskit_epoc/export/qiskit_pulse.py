"""Qiskit Pulse, which needs Qiskit 1."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from qiskit_epoc.export.dynamics import pulse_channels
from qiskit_epoc.export.readout import final_measurements
from qiskit_epoc.export.score import Run, parts_of
from qiskit_epoc.support.errors import require

if TYPE_CHECKING:
    from qiskit_epoc.pulse.schedule import Schedule


def to_schedule(schedule: Schedule) -> Any:
    pulse = require("qiskit.pulse", extra="dynamics")
    channels, result = pulse_channels(schedule.device, pulse), pulse.Schedule()
    measurements, run = final_measurements(schedule), parts_of(schedule)[0]
    assert isinstance(run, Run)
    for name, stretches in run.stretches.items():
        for start, samples in stretches:
            play = pulse.Play(pulse.Waveform(samples.copy()), channels[name])
            result.insert(start, play, inplace=True)
    for marker in measurements:
        where = pulse.AcquireChannel(*marker.qubits), pulse.MemorySlot(*marker.clbits)
        result.insert(marker.start, pulse.Acquire(max(marker.length, 1), *where), inplace=True)
    if (rest := schedule.num_samples - result.duration) > 0:  # The circuit ends in a delay.
        idle = next(iter(result.channels or channels.values()))
        result.insert(result.duration, pulse.Delay(rest, idle), inplace=True)
    return result
