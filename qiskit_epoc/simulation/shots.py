"""Running a schedule many times.

Shots that have seen the same outcomes share one state. A measurement is put off until something
depends on it, so final measurements cost a single draw.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from qiskit_epoc.errors import EpocError
from qiskit_epoc.pulse.conditions import evaluate
from qiskit_epoc.pulse.events import Branch, Event, Marker, Play
from qiskit_epoc.pulse.schedule import Schedule
from qiskit_epoc.simulation.state import PureState

MAX_LOOP_PASSES = 10_000


class _Frame(NamedTuple):
    """A place in a body. ``passes`` counts the bodies that the branch at that place has run."""

    body: Schedule
    position: int = 0
    passes: int = 0


@dataclass
class _History:
    state: PureState
    shots: int
    frames: list[_Frame]
    clbits: int = 0
    unread: dict[int, int] = field(default_factory=dict)  # Measured qubit -> its classical bit.

    def write(self, clbit: int, value: bool) -> None:
        self.clbits = self.clbits & ~(1 << clbit) | value << clbit

    def advance(self) -> None:
        frame = self.frames[-1]
        self.frames[-1] = _Frame(frame.body, frame.position + 1)


def _needed_outcome(history: _History, event: Event) -> int | None:
    """A qubit whose put-off measurement must happen before ``event``."""
    if isinstance(event, Branch):
        return next(iter(history.unread), None)
    qubits, clbits = (event.pulse.qubits, ()) if isinstance(event, Play) else event[3:]
    return next((q for q, bit in history.unread.items() if q in qubits or bit in clbits), None)


def _split(history: _History, qubit: int, rng: np.random.Generator) -> list[_History]:
    """One history per level in which shots find ``qubit``: for its measurement, or else a reset."""
    counts = rng.multinomial(history.shots, history.state.probabilities([qubit]))
    parts = []
    for level in np.flatnonzero(counts).tolist():
        part = replace(
            history,
            state=history.state.copy(),
            shots=int(counts[level]),
            frames=list(history.frames),
            unread=dict(history.unread),
        )
        if qubit in part.unread:
            part.state.collapse(qubit, level, into=level)
            part.write(part.unread.pop(qubit), level > 0)
        else:
            part.state.collapse(qubit, level, into=0)
            part.advance()
        parts.append(part)
    return parts


def _next_body(branch: Branch, passes: int, clbits: int) -> Schedule | None:
    if branch.kind == "for":
        return branch.bodies[passes] if passes < len(branch.bodies) else None
    value = evaluate(branch.condition, clbits)
    if branch.kind == "while":
        if value and passes >= MAX_LOOP_PASSES:
            raise EpocError(
                f"A while loop is still running after {MAX_LOOP_PASSES:,} passes. "
                "Make its body measure into the bits of its condition."
            )
        return branch.bodies[0] if value else None
    arms = zip(branch.cases, branch.bodies, strict=True)
    matching = (body for values, body in arms if values is None or value in values)
    return None if passes else next(matching, None)


def _leave_loop_body(history: _History, marker: Marker) -> None:
    while len(history.frames) > 1:
        history.frames.pop()
        body, position, _ = history.frames[-1]
        branch = body.events[position]
        if isinstance(branch, Branch) and branch.kind != "switch":
            if marker.kind == "break":
                history.advance()
            return
    raise EpocError(f"The circuit has a {marker.kind} outside any loop. Remove it.")


def _run_until_chance(history: _History) -> int | None:
    """Run to the end, or to a qubit whose outcome decides what follows."""
    while history.frames:
        frame = history.frames[-1]
        if frame.position == len(frame.body.events):
            history.frames.pop()
            continue
        event = frame.body.events[frame.position]
        if (qubit := _needed_outcome(history, event)) is not None:
            return qubit
        if isinstance(event, Play):
            history.state.play(event.pulse)
            history.advance()
        elif isinstance(event, Branch):
            if (body := _next_body(event, frame.passes, history.clbits)) is None:
                history.advance()
            else:
                history.frames[-1:] = [frame._replace(passes=frame.passes + 1), _Frame(body)]
        elif event.kind == "measure":
            history.unread[event.qubits[0]] = event.clbits[0]
            history.advance()
        elif event.kind == "reset":
            return event.qubits[0]
        else:
            _leave_loop_body(history, event)
    return None


def _read_out(history: _History, rng: np.random.Generator) -> list[int]:
    if not history.unread:
        return [history.clbits] * history.shots
    joint = history.state.probabilities(list(history.unread))
    counts = rng.multinomial(history.shots, joint.ravel()).reshape(joint.shape)
    memory = []
    for levels in np.argwhere(counts).tolist():
        for clbit, level in zip(history.unread.values(), levels, strict=True):
            history.write(clbit, level > 0)
        memory += [history.clbits] * int(counts[tuple(levels)])
    return memory


def sample(schedule: Schedule, shots: int, rng: np.random.Generator) -> list[int]:
    """The classical bits after each shot, as integers. A leaked qubit reads as 1."""
    open_histories = [_History(PureState(schedule), shots, [_Frame(schedule)])]
    memory = []
    while open_histories:
        history = open_histories.pop()
        if (qubit := _run_until_chance(history)) is None:
            memory += _read_out(history, rng)
        else:
            open_histories += _split(history, qubit, rng)
    return [memory[index] for index in rng.permutation(shots)]
