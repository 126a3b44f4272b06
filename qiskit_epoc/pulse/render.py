"""From events to samples."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from qiskit_epoc.device.device import Device
from qiskit_epoc.pulse.events import Branch, Event, Play
from qiskit_epoc.pulse.pulse import Pulse

if TYPE_CHECKING:
    from qiskit_epoc.pulse.schedule import Schedule


def turn_frames(frames: dict[int, float], pulse: Pulse) -> tuple[float, ...]:
    """Advance ``frames`` past ``pulse``, and return those of its qubits before it."""
    before = tuple(frames[qubit] for qubit in pulse.qubits)
    for qubit, angle in zip(pulse.qubits, pulse.virtual_z, strict=False):
        frames[qubit] = (frames[qubit] + angle) % (2 * np.pi)
    return before


def render(
    device: Device, plays: Iterable[Play], names: Iterable[str], start: int, stop: int
) -> dict[str, np.ndarray]:
    """The samples from ``start`` up to ``stop``. I/Q channels are complex."""
    paired = {channel.name for channel in device.channels if channel.quadrature is not None}
    rendered = {
        name: np.zeros(stop - start, complex if name in paired else float) for name in names
    }
    for play in plays:
        first, last = max(play.start, start), min(play.start + play.pulse.num_samples, stop)
        for name, row in play.waveforms(device).items() if first < last else ():
            if name in rendered:
                part = row[first - play.start : last - play.start]
                rendered[name][first - start : last - start] += (
                    part if name in paired else part.real
                )
    return rendered


def longest_path(schedule: Schedule, offset: int = 0) -> Iterator[Event]:
    """Events at their times in the whole, with the longest arm standing for each branch."""
    for event in schedule.events:
        start = offset + event.start
        yield event._replace(start=start)
        if isinstance(event, Branch):
            longest = sorted(event.bodies, key=lambda body: body.num_samples)[-1:]
            for body in event.bodies if event.kind == "for" else longest:
                yield from longest_path(body, start)
                start += body.num_samples
