"""A schedule as runs of samples between its decisions, for instruments and their languages."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qiskit_epoc.device.device import Device
from qiskit_epoc.export.lines import line_samples, quadrature_sign
from qiskit_epoc.pulse.events import Branch, Marker, Play, Store
from qiskit_epoc.pulse.render import turn_frames
from qiskit_epoc.support.errors import EpocError

if TYPE_CHECKING:
    from qiskit_epoc.pulse.schedule import Schedule

JUMPS = ("break", "continue")
_LEAST_SILENCE = 64  # Instruments need up to this many samples to go from one waveform to the next.


class Stretch(NamedTuple):
    """What a line plays from ``start`` on, as the s of Re[s(t)·exp(iωt)]."""

    start: int
    samples: np.ndarray

    @property
    def end(self) -> int:
        return self.start + len(self.samples)


class Run(NamedTuple):
    """All that happens between two decisions, timed from its own start.

    Its virtual Z rotations are in the phases of its samples. ``turns`` are the phases that they
    add to all that each line plays after the run. ``widest`` is the most qubits in one pulse.
    """

    length: int
    stretches: dict[str, list[Stretch]]
    markers: list[Marker]
    turns: dict[str, float]
    widest: int


Part = Run | Branch | Store | Marker


class Score(NamedTuple):
    """``parts`` begin and end with a run, and have one between any two decisions."""

    schedule: Schedule
    channels: tuple[str, ...]
    parts: list[Part]
    is_predistorted: bool = False

    @classmethod
    def of(cls, schedule: Schedule) -> Score:
        return cls(schedule, schedule.channels, parts_of(schedule))

    @classmethod
    def of_samples(cls, schedule: Schedule, rows: Mapping[str, np.ndarray]) -> Score:
        """A schedule without branches, with a controller's ``rows`` in place of its pulses."""
        device, used = schedule.device, set(schedule.channels)
        lines = {
            channel.name: line_samples(device, channel, rows[channel.name])
            for channel in device.channels
            if channel.name in used or rows[channel.name].any()
        }
        parts, start = parts_of(schedule), 0
        for index, run in enumerate(parts):
            if isinstance(run, Run):
                stop = start + run.length
                heard = {n: _audible(row[start:stop], device) for n, row in lines.items()}
                parts[index], start = run._replace(stretches=heard, turns={}), stop
        return cls(schedule, tuple(lines), parts, is_predistorted=True)


def _audible(row: np.ndarray, device: Device) -> list[Stretch]:
    """``row`` without its long silences, on the device's grid."""
    grid, sounding = device.granularity, np.flatnonzero(row)
    gaps = np.flatnonzero(np.diff(sounding) > _LEAST_SILENCE + 2 * grid) + 1
    spans = (
        (int(group[0]) // grid * grid, (int(group[-1]) // grid + 1) * grid)
        for group in np.split(sounding, gaps)
        if len(group)
    )
    return [Stretch(start, row[start:stop]) for start, stop in spans]


def add_stretch(stretches: list[Stretch], new: Stretch, spacing: int = 1) -> None:
    """Append ``new``, or add it to the last if they overlap or start under ``spacing`` apart."""
    if stretches and new.start < max(stretches[-1].end, stretches[-1].start + spacing):
        last = stretches.pop()
        kind = np.result_type(last.samples, new.samples)
        joined = np.zeros(max(last.end, new.end) - last.start, kind)
        joined[: len(last.samples)] = last.samples
        joined[new.start - last.start : new.end - last.start] += new.samples
        new = Stretch(last.start, joined)
    stretches.append(new)


def _run(device: Device, events: Sequence[Play | Marker], start: int, stop: int) -> Run:
    frames: dict[int, float] = defaultdict(float)
    rows: dict[str, list[Stretch]] = defaultdict(list)
    plays = [event for event in events if isinstance(event, Play)]
    for play in plays:
        turned = play._replace(frames=turn_frames(frames, play.pulse))
        for name, row in turned.waveforms(device).items():
            if row.any():
                add_stretch(rows[name], Stretch(play.start - start, row))
    stretches, turns = {}, {}
    for channel in device.channels:
        if channel.name in rows:
            stretches[channel.name] = [
                Stretch(at, line_samples(device, channel, row)) for at, row in rows[channel.name]
            ]
        charges = device.hamiltonian.charges.get(channel.name, {})
        if angle := -sum(quanta * frames[qubit] for qubit, quanta in charges.items()):
            turns[channel.name] = -angle if quadrature_sign(device, channel) < 0 else angle
    markers = [e._replace(start=e.start - start) for e in events if isinstance(e, Marker)]
    widest = max((len(play.pulse.qubits) for play in plays if play.pulse.num_samples), default=0)
    return Run(stop - start, stretches, markers, turns, widest)


def parts_of(schedule: Schedule) -> list[Part]:
    """The runs and decisions of a schedule, or of a branch's body. A jump ends them."""
    parts: list[Part] = []
    straight: list[Play | Marker] = []
    start = 0
    for event in schedule.events:
        if isinstance(event, Play) or (isinstance(event, Marker) and event.kind not in JUMPS):
            straight.append(event)
            continue
        if not isinstance(event, Branch | Store | Marker):
            raise EpocError(
                f"The schedule has a {type(event).__name__.lower()}, which no export knows. "
                "Take the parts from schedule.events."
            )
        parts += [_run(schedule.device, straight, start, event.start), event]
        if isinstance(event, Marker):
            return parts
        straight, start = [], event.start + event.length
    return [*parts, _run(schedule.device, straight, start, schedule.num_samples)]
