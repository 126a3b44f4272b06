"""From a circuit whose gates have pulses to its schedule on a chip."""

from __future__ import annotations

import math
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from qiskit_epoc.circuit.gates import PulseGate
from qiskit_epoc.circuit.ops import Op, walk
from qiskit_epoc.library.workers import progress_bar
from qiskit_epoc.pulse import fidelity
from qiskit_epoc.pulse.events import Branch, Event, Marker, Play
from qiskit_epoc.pulse.report import Ledger, Report
from qiskit_epoc.pulse.schedule import Schedule
from qiskit_epoc.scheduling.branches import Variables, branching, storing
from qiskit_epoc.scheduling.chips.budget import ERRORS, SENSITIVITIES, Budget, worst
from qiskit_epoc.scheduling.chips.order import Queue
from qiskit_epoc.scheduling.chips.pulses import FLIP, Placed, Pulses
from qiskit_epoc.scheduling.chips.timeline import ECHO, Timeline
from qiskit_epoc.scheduling.context import Context, cannot_play
from qiskit_epoc.scheduling.timing import length_of
from qiskit_epoc.support.errors import EpocError

# A pulse waits for one beside it if together they would lose this many times block_infidelity.
# Waiting costs decay and idle ZZ, which for a usual block is about as much.
_MOST_CROSSTALK, _LEAST_GOAL = 10.0, 1e-4
_PARTS_OF_A_WAIT = 4  # It ends after any of them that leaves under half of that loss.
_NOTABLE_ERROR = 0.01  # A pulse that loses more to its neighbours gets a warning.
_WAITS = ("barrier", "delay")


class _Builder:
    """``events`` and their ``Budget`` for one body, or for the whole circuit."""

    def __init__(self, circuit: _Circuit, phases: Mapping[int, float], *, is_whole: bool) -> None:
        self._circuit, self._pulses, self._is_whole = circuit, circuit.pulses, is_whole
        self.line, self.end = Timeline(circuit.pulses, phases), 0
        self._to_come: Counter[int] = Counter()

    def _resume(self, qubit: int, time: int, free_from: int) -> None:
        """Once nothing more will change a qubit, a circuit that measures cannot see its phase."""
        matters = not (self._is_whole and self._circuit.measures) or self._to_come[qubit] > 0
        self.line.resume(qubit, time, free_from if matters else math.inf, matters=matters)

    def _clear_start(self, placed: Placed, time: int) -> int:
        """``time``, or a later one if the pulse and one beside it would disturb each other."""
        most = _MOST_CROSSTALK * max(self._pulses.supply.block_infidelity, _LEAST_GOAL)
        stops = [slot.stop for error, slot in self.line.clashes(placed, time) if error > most]
        grid, stop = self._pulses.chip.limits.granularity, min(stops, default=time)
        for part in range(1, _PARTS_OF_A_WAIT if stops else 0):
            start = time + (stop - time) * part // _PARTS_OF_A_WAIT // grid * grid
            if sum(error for error, _ in self.line.clashes(placed, start)) < most / 2:
                return start
        return stop

    def _gate(self, op: Op, time: int) -> tuple[int, bool]:
        gate = op.operation
        placed = self._pulses.placed(gate.design, gate.unitary, op.qubits)
        if not placed.length:
            if any(placed.pulse.virtual_z):
                self.line.add(placed.pulse, time, gate.label)
            return time, True
        if (start := self._clear_start(placed, time)) > time:
            return start, False
        end = self.line.play(placed, time, gate.label)
        self._to_come.subtract(op.qubits)
        for qubit in op.qubits:
            self._resume(qubit, end, end)
        self._circuit.progress.update(len(op.qubits) > 1)
        return end, True

    def _marker(self, op: Op, time: int, length: int) -> None:
        if op.name not in ("measure", "reset"):
            raise cannot_play(op.name, op.qubits)
        self.line.close(op.qubits, time)
        self.line.events.append(Marker(time, length, op.name, op.qubits, op.clbits))
        self._resume(op.qubits[0], time, time + length)

    def _run(self, ops: list[Op]) -> None:
        lengths = [length_of(op, self._circuit.context) for op in ops]
        queue = Queue(ops, lengths, self.end)
        while queue:
            index, time = queue.take()
            op, end, is_done = ops[index], time + lengths[index], True
            if isinstance(op.operation, PulseGate):
                end, is_done = self._gate(op, time)
            elif op.name not in _WAITS:
                self._marker(op, time, lengths[index])
            (queue.finish if is_done else queue.put_off)(index, end)
        self.end = queue.end

    def _branch(self, op: Op) -> None:
        circuit, qubits = self._circuit, list(self._pulses.zz)
        if op.name == "store":
            self.line.events.append(storing(op, circuit.variables)._replace(start=self.end))
            return
        if not op.bodies:
            raise EpocError(
                f"A chip cannot play {op.name}, which would leave its qubits out of step. "
                "Put the rest of the loop's body under a condition instead."
            )
        kind, condition, cases = branching(op, circuit.variables)
        gaps = self.line.close(qubits, self.end)
        phases = {qubit: self.line.phase(qubit, self.end) for qubit in qubits}
        bodies, budgets = zip(*(circuit.body(body, phases) for body in op.bodies), strict=True)
        length = (sum if kind == "for" else max)(body.num_samples for body in bodies)
        self.line.events.append(Branch(self.end, length, kind, bodies, condition, cases))
        totals = [budget.totals() for budget in budgets]
        for each in totals if kind == "for" else [worst(totals)]:
            self.line.budget.add(each)
        self.line.skip(self.end, length)
        self.end += length
        self._to_come.subtract(qubits)
        for gap in gaps:
            self._resume(gap.qubit, self.end, self.end)

    def run(self, ops: list[Op]) -> _Builder:
        for op in ops:
            if op.bodies or (isinstance(op.operation, PulseGate) and op.operation.num_samples):
                self._to_come.update(list(self._pulses.zz) if op.bodies else op.qubits)
        for is_plain, run in groupby(ops, lambda op: op.scope is None):
            if is_plain:
                self._run([op for op in run if op.wires])
            else:
                for op in run:
                    self._branch(op)
        self.line.close(list(self._pulses.zz), self.end)
        self.line.count_idling()
        return self


class _Circuit:
    """What all the bodies of a circuit share."""

    def __init__(
        self, ops: list[Op], context: Context, inputs: Sequence[int], progress: Any
    ) -> None:
        acting = [op for op in walk(ops) if op.scope is None and op.name not in _WAITS]
        self.context, self.progress = context, progress
        self.measures = any(op.name == "measure" for op in acting)
        used = {qubit for op in acting for qubit in op.qubits}
        # In a job, a qubit without a gate stays in |0⟩. An operator must keep any state of it.
        is_job = self.measures or context.settings.from_ground_state
        self.pulses = Pulses(context.supply, used if is_job else used.union(inputs))
        self.variables: Variables = {}
        self._joined = sorted({qubit for op in acting if len(op.qubits) > 1 for qubit in op.qubits})

    def schedule(self, events: list[Event], end: int) -> Schedule:
        events = sorted(events, key=lambda event: event.start)
        numbers: dict[Any, int] = {}
        templates: list[Event] = []
        indices: list[int] = []
        for event in events:
            same = (event.pulse, event.label) if isinstance(event, Play) else len(indices)
            indices.append(numbers.setdefault(same, len(templates)))
            if indices[-1] == len(templates):
                templates.append(event._replace(start=0))
        return Schedule(
            device=self.context.device,
            num_samples=end,
            templates=tuple(templates),
            indices=np.array(indices, np.int64),
            starts=np.array([event.start for event in events], np.int64),
            noise=self.context.settings.noise,
        )

    def body(self, ops: list[Op], phases: Mapping[int, float]) -> tuple[Schedule, Budget]:
        """A body that leaves each carrier and frame, together, where it found them.

        Then what follows does not depend on which bodies ran. X·Z(a)·X·Z(a) does nothing to a
        qubit, but turns its frame by 2a.
        """
        flips = {qubit: self.pulses.flip(qubit) for qubit in self._joined if ops}
        closing = [
            Op((q,), FLIP, PulseGate(FLIP, f.design, Ledger(), ECHO)) for q, f in flips.items()
        ]
        built = _Builder(self, phases, is_whole=False).run(ops + closing + closing)
        events = built.line.events
        for qubit, flip in flips.items():
            half = (phases[qubit] - built.line.phase(qubit, built.end)) % math.tau / 2
            own = [
                k
                for k, e in enumerate(events)
                if isinstance(e, Play) and e.pulse.qubits == (qubit,) and e.label == ECHO
            ]
            closers = own[-2:]
            for index in reversed(closers):
                turn = Play(events[index].start + flip.length, self.pulses.turn(qubit, half), ECHO)
                events.insert(index + 1, turn)
        return self.schedule(events, built.end), built.line.budget


def _warn_of_neighbours(budget: Budget, pulses: Pulses) -> None:
    for placed in budget.plays:
        errors = pulses.neighbour_errors(placed).items()
        other, error = max(errors, key=lambda entry: entry[1], default=(0, 0.0))
        if error > _NOTABLE_ERROR:
            warnings.warn(
                f"A pulse on the qubits {sorted(placed.qubits)} loses {error:.1e} to their "
                f"neighbour {other}, whose frequency is too close. Choose other qubits with "
                "initial_layout.",
                stacklevel=6,
            )
            return


def build_on_chip(
    ops: list[Op], context: Context, report: Report, inputs: Sequence[int]
) -> Schedule:
    blocks = sum(op.matrix is not None and len(op.qubits) > 1 for op in walk(ops))
    with progress_bar(blocks, "Solving for the frames") as progress:
        circuit = _Circuit(ops, context, inputs, progress)
        built = _Builder(circuit, dict.fromkeys(circuit.pulses.zz, 0.0), is_whole=True).run(ops)
    schedule, budget = circuit.schedule(built.line.events, built.end), built.line.budget
    _warn_of_neighbours(budget, circuit.pulses)
    plays = [
        (e.pulse, n) for e, n in schedule.tally() if isinstance(e, Play) and e.pulse.num_samples
    ]
    pulses = max(report.pulses, sum(count for _, count in plays))
    runs = report.solver_runs + circuit.pulses.solver_runs
    report = replace(
        report,
        pulses=pulses,
        distinct_pulses=max(report.distinct_pulses, len({pulse for pulse, _ in plays})),
        solver_runs=runs,
        reuse_rate=max(0.0, 1 - runs / pulses) if pulses else 0.0,
        joint_infidelity=0.0,
        errors=budget.infidelities(ERRORS) | {"decay": 1 - fidelity.decay(schedule)},
        sensitivity=budget.infidelities(SENSITIVITIES),
    )
    return replace(schedule, compilation=report)
