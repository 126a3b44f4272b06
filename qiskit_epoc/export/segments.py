"""A schedule as the stretches that each line plays."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from qiskit_epoc.export.lines import line_samples
from qiskit_epoc.pulse.events import Branch, Marker, Play
from qiskit_epoc.support.errors import EpocError

if TYPE_CHECKING:
    from qiskit_epoc.pulse.schedule import Schedule


def _cannot_export(what: str) -> EpocError:
    return EpocError(
        f"This export takes pulses and final measurements, but the schedule has {what}. "
        "Use schedule.save, which keeps every event, or take the parts from schedule.events."
    )


def final_measurements(schedule: Schedule, *, skip_opening_resets: bool = False) -> list[Marker]:
    """The measurements, provided that no pulse follows one, and there is no other kind of event.

    An opening reset comes before every pulse on its qubit, and so leaves a ground state alone.
    """
    measurements = []
    measured: set[int] = set()
    driven: set[int] = set()
    for event in schedule.events:
        if isinstance(event, Play):
            qubits = event.pulse.qubits if event.pulse.num_samples else ()
            if again := measured.intersection(qubits):
                raise _cannot_export(f"a mid-circuit measurement of qubit {min(again)}")
            driven.update(qubits)
        elif isinstance(event, Branch):
            raise _cannot_export("a branch or a loop")
        elif not isinstance(event, Marker):
            raise _cannot_export(f"a {type(event).__name__.lower()}")
        elif event.kind == "measure":
            measurements.append(event)
            measured.update(event.qubits)
        elif not (
            skip_opening_resets and event.kind == "reset" and driven.isdisjoint(event.qubits)
        ):
            raise _cannot_export(f"a {event.kind}")
    return measurements


def segments(schedule: Schedule) -> Iterator[tuple[str, int, np.ndarray]]:
    """The channel, start and line samples of every stretch that is not silent, by start.

    A stretch is one pulse's row, or the sum of those that a controller has overlapped.
    """
    final_measurements(schedule)
    device = schedule.device
    stretches: list[tuple[str, int, np.ndarray]] = []
    latest: dict[str, int] = {}
    for play in (event for event in schedule.events if isinstance(event, Play)):
        for name, row in play.waveforms(device).items():
            if not row.any():
                continue
            _, start, before = stretches[latest[name]] if name in latest else (name, 0, row[:0])
            if (offset := play.start - start) < len(before):
                joined = np.zeros(max(len(before), offset + len(row)), np.result_type(before, row))
                joined[: len(before)] = before
                joined[offset : offset + len(row)] += row
                stretches[latest[name]] = name, start, joined
            else:
                latest[name] = len(stretches)
                stretches.append((name, play.start, row))
    channels = {channel.name: channel for channel in device.channels}
    for name, start, samples in stretches:
        yield name, start, line_samples(device, channels[name], samples)
