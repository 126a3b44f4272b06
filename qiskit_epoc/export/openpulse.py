"""OpenQASM 3 with OpenPulse, built with oqpy.

A ``cal`` block plays some frames up to a measurement or a reset of their qubits, which follows the
block. Each frame keeps its own clock, so blocks on different frames run side by side.

Frame phases are already in the samples, since not every compiler knows ``shift_phase``. Only a
decision needs it: what follows one must be turned by the rotations on the path that was taken.
"""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from qiskit_epoc.export.classical import PLAIN_NAME, Classical
from qiskit_epoc.export.score import Part, Run, Score, Stretch, parts_of
from qiskit_epoc.pulse.events import Branch, Marker, Store
from qiskit_epoc.support.errors import require


def _cut(stretches: Iterable[Stretch], times: Sequence[int]) -> deque[Stretch]:
    """The stretches, split at ``times``. A controller's tails run on into measurements."""
    pieces: deque[Stretch] = deque()
    for start, samples in stretches:
        inside = times[bisect_right(times, start) : bisect_left(times, start + len(samples))]
        rows = np.split(samples, [time - start for time in inside])
        pieces.extend(map(Stretch, [start, *inside], rows))
    return pieces


def _pieces(score: Score, run: Run) -> dict[str, tuple[list[int], deque[Stretch]]]:
    """When each channel stops for a measurement or a reset, and what it plays."""
    times, used = defaultdict(set), set(score.channels)
    for marker in run.markers:
        times[marker.qubits[0]].add(marker.start)
    stops = {
        channel.name: sorted(set().union(*(times[qubit] for qubit in channel.qubits)))
        for channel in score.schedule.device.channels
        if channel.name in used
    }
    return {name: (own, _cut(run.stretches.get(name, ()), own)) for name, own in stops.items()}


def _key(samples: np.ndarray) -> tuple[str, bytes]:
    return samples.dtype.kind, samples.tobytes()


def waveforms(score: Score) -> dict[str, np.ndarray]:
    """Every distinct waveform, by its name."""
    found: dict[tuple[str, bytes], np.ndarray] = {}

    def gather(parts: list[Part]) -> None:
        for part in parts:
            if isinstance(part, Run):
                for _, pieces in _pieces(score, part).values():
                    found.update((_key(samples), samples) for _, samples in pieces)
            for body in part.bodies if isinstance(part, Branch) else ():
                gather(parts_of(body))

    gather(score.parts)
    return {f"samples_{index}": samples.copy() for index, samples in enumerate(found.values())}


class _Writer:
    def __init__(self, score: Score, *, extern: bool) -> None:
        self._oqpy = oqpy = require("oqpy", extra="openpulse")
        self._score, self._device, self.program = score, score.schedule.device, oqpy.Program()
        self._classical = Classical(oqpy, self.program, score.schedule)
        self._frames, self._qubits, self._loops = {}, {}, 0
        used, carriers = set(score.channels), score.schedule.carriers_ghz
        for index, channel in enumerate(self._device.channels):
            if channel.name in used:
                name = channel.name if PLAIN_NAME.fullmatch(channel.name) else str(index)
                hertz = round(carriers.get(channel.name, 0.0) * 1e9, 3)
                port = oqpy.PortVar(f"port_{name}")
                self._frames[channel.name] = oqpy.FrameVar(port, hertz, 0.0, f"frame_{name}")
                self._qubits[channel.name] = channel.qubits
        self._shapes = {
            _key(samples): oqpy.WaveformVar(
                oqpy.declare_waveform_generator(name, [])() if extern else samples.tolist(),
                name.replace("samples", "waveform"),
            )
            for name, samples in waveforms(score).items()
        }

    def _wait(self, samples: int, where: Any) -> None:
        if samples > 0:
            self.program.delay(samples * self._device.dt_ns * 1e-9, where)

    def _meet(self, qubits: Iterable[int], time: int, clocks: dict[int, int]) -> None:
        wires = {qubit: self._oqpy.PhysicalQubits[qubit] for qubit in sorted(qubits)}
        for qubit, wire in wires.items():
            self._wait(time - clocks[qubit], wire)
        if wires:
            self.program.barrier(list(wires.values()))

    def _run(self, run: Run, *, is_last: bool) -> None:
        """Unless it is the program's last, it ends with all frames and qubits at one time."""
        pieces, stopping = _pieces(self._score, run), defaultdict(list)
        for name, (stops, own) in pieces.items():
            goes_on = not stops or not is_last or (bool(own) and own[-1].end > stops[-1])
            for time in {*stops, *[run.length] * goes_on}:
                stopping[time].append(name)
        markers = defaultdict(list)
        for marker in run.markers:
            markers[marker.start].append(marker)
        clocks: dict[str, int] = defaultdict(int)
        qubit_clocks: dict[int, int] = defaultdict(int)
        for time in sorted({*stopping, *markers}):
            if names := [name for name in stopping[time] if clocks[name] < time]:
                with self._oqpy.Cal(self.program):
                    for name in names:
                        self._play(name, pieces[name][1], clocks[name], time)
            for name in names:
                clocks[name] = time
                qubit_clocks.update({q: max(qubit_clocks[q], time) for q in self._qubits[name]})
            self._meet({marker.qubits[0] for marker in markers[time]}, time, qubit_clocks)
            for marker in markers[time]:
                self._mark(marker)
                qubit_clocks[marker.qubits[0]] = time + marker.length
        if not is_last:
            self._turn(run)
            if run.length:
                self._meet(self._score.schedule.qubits, run.length, qubit_clocks)

    def _play(self, name: str, pieces: deque[Stretch], clock: int, stop: int) -> None:
        while pieces and pieces[0].start < stop:
            piece = pieces.popleft()
            self._wait(piece.start - clock, self._frames[name])
            self.program.play(self._frames[name], self._shapes[_key(piece.samples)])
            clock = piece.end
        self._wait(stop - clock, self._frames[name])

    def _mark(self, marker: Marker) -> None:
        wire = self._oqpy.PhysicalQubits[marker.qubits[0]]
        if marker.kind == "reset":
            self.program.reset(wire)
        else:
            self.program.measure(wire, self._classical.bits[marker.clbits[0]])

    def _turn(self, run: Run) -> None:
        if names := [name for name in run.turns if name in self._frames]:
            with self._oqpy.Cal(self.program):
                for name in names:
                    self.program.shift_phase(self._frames[name], run.turns[name] % math.tau)

    def _switch(self, branch: Branch) -> None:
        with ExitStack() as otherwise:
            for index, (values, body) in enumerate(zip(branch.cases, branch.bodies, strict=True)):
                if index:
                    otherwise.enter_context(self._oqpy.Else(self.program))
                if values is None:
                    self.write(parts_of(body))
                    break
                with self._oqpy.If(
                    self.program, self._classical.is_among(branch.condition, values)
                ):
                    self.write(parts_of(body))

    def _for(self, branch: Branch) -> None:
        """A schedule keeps only loops that can end early. Each of its passes has its own body."""
        self._loops += 1
        passes = range(len(branch.bodies))
        with self._oqpy.ForIn(self.program, passes, f"pass_{self._loops}") as counter:
            for index, body in enumerate(branch.bodies):
                with self._oqpy.If(self.program, counter == index):
                    self.write(parts_of(body))

    def write(self, parts: list[Part]) -> None:
        for part in parts:
            if isinstance(part, Run):
                self._run(part, is_last=part is self._score.parts[-1])
            elif isinstance(part, Store):
                self._classical.store(part)
            elif isinstance(part, Marker):
                ast = require("openpulse.ast", extra="openpulse")
                jump = ast.BreakStatement() if part.kind == "break" else ast.ContinueStatement()
                self.program.stack[-1].add_statement(jump)
            elif part.kind == "while":
                with self._oqpy.While(self.program, self._classical.truth(part.condition)):
                    self.write(parts_of(part.bodies[0]))
            else:
                (self._for if part.kind == "for" else self._switch)(part)


def program(score: Score, *, extern: bool) -> str:
    writer, device = _Writer(score, extern=extern), score.schedule.device
    writer.write(score.parts)
    version, _, body = str(writer.program.to_qasm(encal_declarations=True)).partition("\n")
    # The language leaves a port's sample time to the vendor, and has no statement for it.
    notes = [
        f"Sample time: dt = {device.dt_ns!r} ns. Every port must play at this rate.",
        "A frame of frequency f plays Re[s(t) exp(2 pi i f t)] for the samples s.",
    ]
    if len(score.parts) > 1 and device.figures is not None:
        notes.append(
            "Decisions must take no time: later pulses need the carriers' phases as planned."
        )
    return "\n".join([version, *(f"// {note}" for note in notes), body, ""])
