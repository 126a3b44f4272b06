"""From a schedule to the pulses, delays and readouts of a Qibolab sequence."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from qiskit_epoc.pulse.events import Marker, Play
from qiskit_epoc.pulse.schedule import Schedule
from qiskit_epoc.support.errors import EpocError, require

# Every instrument that Qibolab drives can start a pulse on this grid, and play one that short.
GRID_NS = 16.0
_LEAST_DELAY_NS = 256.0  # Shorter gaps are played as zeros, which costs little memory.


def final_measurements(schedule: Schedule) -> tuple[dict[int, int], int]:
    """The qubit that each classical bit reads, and the sample by which all else is over.

    Raises if the schedule needs more than pulses followed by one readout.
    """

    def refuse(cause: str, remedy: str) -> EpocError:
        return EpocError(
            f"Qibolab plays pulses and then reads out, but this schedule {cause}. {remedy}"
        )

    qubit_of: dict[int, int] = {}
    driven, measured, end = set[int](), set[int](), 0
    for event in schedule.events:
        if isinstance(event, Play):
            if event.pulse.num_samples:
                for qubit in measured.intersection(event.pulse.qubits):
                    raise refuse(f"drives qubit {qubit} after measuring it", "Measure it last.")
                driven.update(event.pulse.qubits)
                end = max(end, event.start + event.pulse.num_samples)
        elif not isinstance(event, Marker):
            raise refuse("has control flow or stores", "Write the circuit without them.")
        elif event.kind == "measure":
            qubit_of.update(zip(event.clbits, event.qubits, strict=True))
            measured.update(event.qubits)
            end = max(end, event.start)
        elif not driven.isdisjoint(event.qubits):  # Until then a qubit is in its ground state.
            raise refuse(f"resets qubit {event.qubits[0]}", "Use a fresh qubit instead.")
    if not qubit_of:
        raise refuse("measures nothing", "Add measurements, as with measure_all().")
    return qubit_of, end


def _duration_ns(count: int, rate: float) -> float:
    """Qibolab rounds duration × rate down to get a pulse's samples."""
    duration_ns = count / rate
    return (
        duration_ns if int(duration_ns * rate) == count else math.nextafter(duration_ns, math.inf)
    )


def _bursts(samples: np.ndarray, rate: float) -> Iterator[tuple[int, int]]:
    """The spans that hold all samples but long runs of zeros. They start on the grid, from 0."""
    cell = round(GRID_NS * rate)
    if not math.isclose(cell, GRID_NS * rate):  # No delay is then both whole ns and whole samples.
        yield 0, len(samples)
        return
    used = np.union1d([0], np.flatnonzero(samples) // cell)
    for run in np.split(used, np.flatnonzero(np.diff(used) * GRID_NS > _LEAST_DELAY_NS) + 1):
        yield int(run[0]) * cell, min((int(run[-1]) + 1) * cell, len(samples))


def pulses(samples: np.ndarray, rate: float, *, delays: bool) -> list[Any]:
    """One channel's samples, with I + iQ as they are. Without ``delays``, zeros are played too."""
    qibolab = require("qibolab", extra="qibolab")
    steps, now = [], 0
    for first, last in _bursts(samples, rate) if delays else [(0, len(samples))]:
        if first > now:
            steps.append(qibolab.Delay(duration=round((first - now) / rate)))
        part, now = samples[first:last], last
        envelope = qibolab.Custom(i_=np.array(part.real), q_=np.array(part.imag))
        duration_ns = _duration_ns(len(part), rate)
        steps.append(qibolab.Pulse(duration=duration_ns, amplitude=1.0, envelope=envelope))
    return steps


def readout(native: Any, start_ns: float) -> tuple[list[tuple[str, Any]], Any]:
    """A platform's own measurement, from ``start_ns``, and the id of its result."""
    qibolab, measurement = require("qibolab", extra="qibolab"), native.create_sequence()
    lines = sorted(measurement.channels) if start_ns else []
    waits = [(line, qibolab.Delay(duration=start_ns)) for line in lines]
    return [*waits, *measurement], measurement.acquisitions[-1][1].id
