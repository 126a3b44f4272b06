"""Qiskit Pulse, which needs Qiskit 1."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from qiskit_epoc.export.dynamics import pulse_channels
from qiskit_epoc.export.segments import final_measurements, segments
from qiskit_epoc.support.errors import require

if TYPE_CHECKING:
    from qiskit_epoc.pulse.schedule import Schedule


def to_schedule(schedule: Schedule) -> Any:
    pulse = require("qiskit.pulse", extra="dynamics")
    channels, result = pulse_channels(schedule.device, pulse), pulse.Schedule()
    for name, start, samples in segments(schedule):
        result.insert(
            start, pulse.Play(pulse.Waveform(samples.copy()), channels[name]), inplace=True
        )
    for marker in final_measurements(schedule):
        where = pulse.AcquireChannel(*marker.qubits), pulse.MemorySlot(*marker.clbits)
        result.insert(marker.start, pulse.Acquire(max(marker.length, 1), *where), inplace=True)
    if (rest := schedule.num_samples - result.duration) > 0:  # The circuit ends in a delay.
        idle = next(iter(result.channels or channels.values()))
        result.insert(result.duration, pulse.Delay(rest, idle), inplace=True)
    return result
