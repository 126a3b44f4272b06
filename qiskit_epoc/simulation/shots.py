"""Running a schedule many times.

Shots that have seen the same outcomes share one state. A measurement is put off until something
depends on it, so final measurements cost a single draw.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from qiskit_epoc.pulse.conditions import evaluate
from qiskit_epoc.pulse.events import Branch, Event, Marker, Play, Store
from qiskit_epoc.pulse.schedule import Schedule
from qiskit_epoc.simulation.chip import ChipState
from qiskit_epoc.simulation.state import State, Wires, initial_states
from qiskit_epoc.support.errors import EpocError

MAX_LOOP_PASSES = 10_000
Flips = Sequence[tuple[float, float]]  # By qubit, the chances of misreading 0 and 1.


class _Frame(NamedTuple):
    """A place in a body. ``passes`` counts the bodies that the branch at that place has run."""

    body: Schedule
    position: int = 0
    passes: int = 0


@dataclass
class _History:
    state: State | ChipState
    shots: int
    frames: list[_Frame]
    clbits: int = 0
    origin: int = 0  # Added to a start in the present body, it gives the time since the shot began.
    unread: dict[int, int] = field(default_factory=dict)  # Measured qubit -> its classical bit.
    variables: Mapping[int, int] = field(default_factory=dict)  # Histories share it until a store.

    def write(self, clbit: int, value: bool) -> None:
        self.clbits = self.clbits & ~(1 << clbit) | value << clbit

    def value_of(self, condition: Any) -> int:
        return evaluate(condition, self.clbits, self.variables)

    def store(self, event: Store) -> None:
        (kind, *places), value = event.target, self.value_of(event.value)
        if kind == "variable":
            self.variables = {**self.variables, places[0]: value}
        else:
            for place, clbit in enumerate(places):
                self.write(clbit, bool(value >> place & 1))

    def advance(self) -> None:
        frame = self.frames[-1]
        self.frames[-1] = _Frame(frame.body, frame.position + 1)

    def leave_body(self, after: int) -> None:
        """Return to the enclosing branch, ``after`` samples into the present body."""
        self.frames.pop()
        self.origin += after - (self.event.start if self.frames else 0)

    def leave_branch(self, branch: Branch) -> None:
        self.origin -= branch.length
        self.advance()

    @property
    def event(self) -> Any:
        return self.frames[-1].body.events[self.frames[-1].position]


def _needed_outcome(history: _History, event: Event) -> int | None:
    """A qubit whose put-off measurement must happen before ``event``."""
    if isinstance(event, Branch):
        return next(iter(history.unread), None)
    qubits = event.pulse.qubits if isinstance(event, Play) else event.qubits
    clbits = () if isinstance(event, Play) else event.clbits
    return next((q for q, bit in history.unread.items() if q in qubits or bit in clbits), None)


def _split(history: _History, qubit: int, flips: Flips, rng: np.random.Generator) -> list[_History]:
    """One history per outcome for ``qubit``: of its measurement, or else of a reset."""
    measured = qubit in history.unread
    levels = history.state.probabilities([qubit])
    flip = np.where(np.arange(len(levels)), *flips[qubit][::-1]) * measured
    chances = np.column_stack([levels * (1 - flip), levels * flip])
    counts = rng.multinomial(history.shots, chances.ravel()).reshape(chances.shape)
    parts = []
    for level, flipped in np.argwhere(counts).tolist():
        part = replace(
            history,
            state=history.state.copy(),
            shots=int(counts[level, flipped]),
            frames=list(history.frames),
            unread=dict(history.unread),
        )
        part.state.collapse(qubit, level, into=level if measured else 0)
        if measured:
            part.write(part.unread.pop(qubit), (level > 0) != flipped)
        else:
            part.advance()
        parts.append(part)
    return parts


def _next_body(branch: Branch, passes: int, history: _History) -> Schedule | None:
    if branch.kind == "for":
        return branch.bodies[passes] if passes < len(branch.bodies) else None
    if passes and branch.kind == "switch":
        return None
    value = history.value_of(branch.condition)
    if branch.kind == "while":
        if value and passes >= MAX_LOOP_PASSES:
            raise EpocError(
                f"A while loop is still running after {MAX_LOOP_PASSES:,} passes. "
                "Make its body change the bits or variables of its condition."
            )
        return branch.bodies[0] if value else None
    arms = zip(branch.cases, branch.bodies, strict=True)
    matching = (body for values, body in arms if values is None or value in values)
    return next(matching, None)


def _leave_loop_body(history: _History, marker: Marker) -> None:
    after = marker.start
    while len(history.frames) > 1:
        history.leave_body(after)
        if history.event.kind != "switch":
            if marker.kind == "break":
                history.leave_branch(history.event)
            return
        after = history.event.start
    raise EpocError(f"The circuit has a {marker.kind} outside any loop. Remove it.")


def _run_until_chance(history: _History) -> int | None:
    """Run to the end, or to a qubit whose outcome decides what follows."""
    while history.frames:
        frame = history.frames[-1]
        if frame.position == len(frame.body.events):
            history.leave_body(frame.body.num_samples)
            continue
        event = frame.body.events[frame.position]
        if (qubit := _needed_outcome(history, event)) is not None:
            return qubit
        now = history.origin + event.start
        if isinstance(event, Play):
            history.state.play(event.pulse, now)
            history.advance()
        elif isinstance(event, Branch):
            if (body := _next_body(event, frame.passes, history)) is None:
                history.leave_branch(event)
            else:
                history.frames[-1:] = [frame._replace(passes=frame.passes + 1), _Frame(body)]
                history.origin = now
        elif isinstance(event, Store):
            history.store(event)
            history.advance()
        elif event.qubits:
            history.state.hold(event.qubits[0], now, event.length)
            if event.kind == "reset":
                return event.qubits[0]
            history.unread[event.qubits[0]] = event.clbits[0]
            history.advance()
        else:
            _leave_loop_body(history, event)
    return None


def _read_out(history: _History, flips: Flips, rng: np.random.Generator) -> list[int]:
    if not history.unread:
        return [history.clbits] * history.shots
    joint = history.state.probabilities(list(history.unread))
    for axis, qubit in enumerate(history.unread):
        up, down = flips[qubit]
        readings = np.array([[1 - up, up]] + [[down, 1 - down]] * (joint.shape[axis] - 1))
        joint = np.moveaxis(np.tensordot(joint, readings, (axis, 0)), -1, axis)
    counts = rng.multinomial(history.shots, joint.ravel() / joint.sum()).reshape(joint.shape)
    memory = []
    for bits in np.argwhere(counts).tolist():
        for clbit, bit in zip(history.unread.values(), bits, strict=True):
            history.write(clbit, bool(bit))
        memory += [history.clbits] * int(counts[tuple(bits)])
    return memory


def sample(
    schedule: Schedule, shots: int, rng: np.random.Generator, wires: Wires | None = None
) -> list[int]:
    """The classical bits after each shot, as integers. A leaked qubit reads as 1."""
    device = schedule.device
    flips = device.misreadings if schedule.noise else [(0.0, 0.0)] * device.num_qubits
    memory = []
    is_chip = schedule.device.figures is not None and schedule.qubits
    states = [(ChipState(schedule, rng, wires), shots)] if is_chip else []
    for state, share in states or initial_states(schedule, shots, rng, wires):
        open_histories = [_History(state, share, [_Frame(schedule)])]
        while open_histories:
            history = open_histories.pop()
            if (qubit := _run_until_chance(history)) is None:
                memory += _read_out(history, flips, rng)
            else:
                open_histories += _split(history, qubit, flips, rng)
    return [memory[index] for index in rng.permutation(shots)]
