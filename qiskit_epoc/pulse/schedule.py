"""A whole circuit as timed pulses."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from qiskit_epoc import checks
from qiskit_epoc.device.device import Device
from qiskit_epoc.errors import EpocError
from qiskit_epoc.pulse.events import Branch, Event, Marker, Play
from qiskit_epoc.pulse.report import Report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_RENDERED_SAMPLES = 500_000_000


def _later(module: str) -> Any:
    """A part that builds on schedules, and so cannot be imported with them."""
    return import_module(f"qiskit_epoc.{module}")


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Schedule:
    """Pulses, measurements and branches in the order of their start times.

    It refers to shared pulses, and renders samples only when asked. Event k is
    ``templates[indices[k]]``, moved to the sample ``starts[k]``.
    """

    device: Device
    num_samples: int
    templates: tuple[Event, ...]
    indices: np.ndarray
    starts: np.ndarray
    report: Report = field(default_factory=Report)

    @cached_property
    def events(self) -> tuple[Event, ...]:
        return tuple(self._events(slice(None)))

    def _events(self, chosen: Any) -> list[Any]:
        pairs = zip(self.indices[chosen].tolist(), self.starts[chosen].tolist(), strict=True)
        return [self.templates[index]._replace(start=start) for index, start in pairs]

    def tally(self) -> Iterator[tuple[Event, int]]:
        """Each distinct event outside branches, and how often it occurs."""
        counts = np.bincount(self.indices, minlength=len(self.templates)).tolist()
        return zip(self.templates, counts, strict=True)

    @property
    def duration_ns(self) -> float:
        """The length, counting the longest arm of each branch and one pass of a ``while``."""
        return round(self.num_samples * self.device.dt_ns, 9)

    @cached_property
    def estimated_fidelity(self) -> float:
        """The product of the pulses' fidelities, through the worst arm of each branch."""
        fidelity = 1.0
        for event, count in self.tally():
            if isinstance(event, Play):
                fidelity *= (1 - event.pulse.infidelity) ** count
            elif isinstance(event, Branch):
                arms = [body.estimated_fidelity for body in event.bodies]
                fidelity *= (math.prod(arms) if event.kind == "for" else min(arms)) ** count
        return fidelity

    @cached_property
    def qubits(self) -> tuple[int, ...]:
        """The qubits that are driven, measured or reset."""
        used: set[int] = set()
        for event in self.walk():
            used.update(event.pulse.qubits if isinstance(event, Play) else event.qubits)
        return tuple(sorted(used))

    def walk(self) -> Iterator[Play | Marker]:
        """Each distinct pulse and marker, those in branches too."""
        for event in self.templates:
            if isinstance(event, Branch):
                for body in event.bodies:
                    yield from body.walk()
            else:
                yield event

    def waveforms(
        self,
        channels: Iterable[str] | None = None,
        *,
        start_ns: float = 0.0,
        stop_ns: float | None = None,
    ) -> dict[str, np.ndarray]:
        """Channel name → one value per sample, from ``start_ns`` up to ``stop_ns``.

        By default it gives the whole schedule, and every channel that a pulse uses.
        """
        start, stop = self.window(start_ns, stop_ns)
        if any(isinstance(event, Branch) for event in self.templates):
            raise EpocError(
                "This schedule branches on measurements, so it has no single set of waveforms. "
                "Take them from the bodies of each branch in schedule.events."
            )
        names = self._channel_names(channels)
        if len(names) * (stop - start) > MAX_RENDERED_SAMPLES:
            raise EpocError(
                f"{len(names)} channels of {stop - start} samples are over the limit of "
                f"{MAX_RENDERED_SAMPLES:,} samples. Ask for fewer channels or a shorter window."
            )
        rendered = {name: np.zeros(stop - start) for name in names}
        for play in self.plays_between(start, stop, names):
            first, last = max(play.start, start), min(play.start + play.pulse.num_samples, stop)
            for name, row in zip(play.pulse.channels, play.pulse.samples, strict=True):
                if name in rendered:
                    part = row[first - play.start : last - play.start]
                    rendered[name][first - start : last - start] = part
        return rendered

    def window(self, start_ns: float, stop_ns: float | None) -> tuple[int, int]:
        """A span of the schedule, in samples."""
        dt_ns = self.device.dt_ns
        start = checks.whole_samples("start_ns", start_ns, dt_ns)
        stop = self.num_samples
        if stop_ns is not None:
            stop = checks.whole_samples("stop_ns", stop_ns, dt_ns)
        if not start <= stop <= self.num_samples:
            raise EpocError(
                f"The window {start_ns:g} to {stop * dt_ns:g} ns must run forward, "
                f"within the schedule's {self.duration_ns:g} ns."
            )
        return start, stop

    def plays_between(self, start: int, stop: int, channels: Iterable[str]) -> list[Play]:
        """The pulses outside branches that use ``channels`` between two samples."""
        wanted = set(channels)
        lengths = np.array(
            [
                e.pulse.num_samples
                if isinstance(e, Play) and not wanted.isdisjoint(e.pulse.channels)
                else 0
                for e in self.templates
            ],
            np.int64,
        )[self.indices]
        return self._events((lengths > 0) & (self.starts < stop) & (self.starts + lengths > start))

    @cached_property
    def channels(self) -> tuple[str, ...]:
        """The channels that pulses use, in the device's order."""
        pulses = {event.pulse for event in self.walk() if isinstance(event, Play)}
        used = {name for pulse in pulses for name in pulse.channels}
        return tuple(channel.name for channel in self.device.channels if channel.name in used)

    def _channel_names(self, channels: Iterable[str] | None) -> tuple[str, ...]:
        if channels is None:
            return self.channels
        names = (channels,) if isinstance(channels, str) else tuple(channels)
        known = [channel.name for channel in self.device.channels]
        for name in sorted(set(names) - set(known)):
            listed = ", ".join(known[:24]) + (", ..." if len(known) > 24 else "")
            raise EpocError(f"The device has no channel {name!r}. Choose among {listed}.")
        return names

    def draw(
        self,
        channels: Iterable[str] | None = None,
        *,
        start_ns: float = 0.0,
        stop_ns: float | None = None,
    ) -> Figure:
        """A Matplotlib figure of the channels over time, with an outline around each block."""
        window = self.window(start_ns, stop_ns)
        return _later("visualization.schedule").draw(self, self._channel_names(channels), *window)

    def __repr__(self) -> str:
        return (
            f"<Schedule on {len(self.qubits)} {self.device.name} qubits: {self.duration_ns:g} ns, "
            f"estimated fidelity {self.estimated_fidelity:.5f}>"
        )

    def __str__(self) -> str:
        return f"{repr(self)[1:-1]}\n{self.report}"
