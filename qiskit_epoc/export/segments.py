"""A schedule as the stretches that each channel plays."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from qiskit_epoc.pulse.events import Marker, Play
from qiskit_epoc.support.errors import EpocError

if TYPE_CHECKING:
    from qiskit_epoc.pulse.schedule import Schedule


def final_measurements(schedule: Schedule) -> list[Marker]:
    """The measurements, provided that nothing follows them, and nothing else interrupts."""
    measurements = []
    measured: set[int] = set()
    for event in schedule.events:
        if isinstance(event, Marker) and event.kind == "measure":
            measurements.append(event)
            measured.update(event.qubits)
        elif not isinstance(event, Play) or (
            event.pulse.num_samples and measured & set(event.pulse.qubits)
        ):
            raise EpocError(
                "This export takes pulses and final measurements, but the schedule has a branch, "
                "a reset or a mid-circuit measurement. Use schedule.save, which keeps them all."
            )
    return measurements


def segments(schedule: Schedule) -> Iterator[tuple[str, int, np.ndarray]]:
    """The channel, start and samples of every pulse's rows, leaving out the silent ones."""
    final_measurements(schedule)
    for event in schedule.events:
        if isinstance(event, Play):
            for channel, samples in event.waveforms(schedule.device).items():
                if samples.any():
                    yield channel, event.start, samples
