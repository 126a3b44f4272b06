"""Shorter pulses for circuits that start in |0…0⟩ and end in measurements.

A circuit keeps its exact gates. Each relaxed one also holds a stand-in with its pulse, which plays
only after the circuit at hand has been found to leave it that much leeway.
"""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from qiskit_epoc.circuit.gates import CompiledGate, PulseGate, RelaxedGate
from qiskit_epoc.circuit.ops import Op, transform, walk
from qiskit_epoc.circuit.reach import COLLAPSING, Reach, phase_images, span, split
from qiskit_epoc.circuit.tape import Tape
from qiskit_epoc.control.estimate import is_predictable, predicted_ns
from qiskit_epoc.control.leeway import Leeway
from qiskit_epoc.library.supply import DEFAULT_EFFORT, Design, PulseSupply, Request
from qiskit_epoc.pulse.report import Ledger
from qiskit_epoc.scheduling.context import Context
from qiskit_epoc.variational.gate import ParametricGate

_WAITS = ("barrier", "delay")
# A relaxed pulse that takes this share of the exact one's predicted time may have lost to it.
_DOUBTFUL = 0.85


def _matrix(op: Op) -> np.ndarray | None:
    """A block that follows its parameters is unknown, so that every bind has the same leeway."""
    return None if op.formula or isinstance(op.operation, ParametricGate) else op.matrix


def _bits(qubits: Iterable[int], chosen: set[int]) -> int:
    return sum(1 << k for k, qubit in enumerate(qubits) if qubit in chosen)


def _in_layers(ops: list[Op]) -> list[int]:
    """An order that does not depend on how independent operations happen to be listed."""
    depths: defaultdict[int, int] = defaultdict(int)
    places = {}
    for number, op in enumerate(ops):
        if op.qubits and (op.matrix is not None or op.name not in _WAITS):
            depth = 1 + max(depths[qubit] for qubit in op.qubits)
            depths.update(dict.fromkeys(op.qubits, depth))
            places[number] = depth, min(op.qubits)
    return sorted(places, key=places.__getitem__)


class _Phases:
    """Stray phases are harmless on qubits that are then only permuted, and measured or reset."""

    def __init__(self, ops: list[Op], order: list[int]) -> None:
        self._images: dict[int, list[int | None]] = {}
        self.unseen_after: dict[int, int] = {}
        self.strayed: set[int] = set()  # Qubits on which earlier stand-ins may have left some.
        unseen: set[int] = set()
        for number in reversed(order):
            op = ops[number]
            after = self.unseen_after[number] = _bits(op.qubits, unseen)
            unseen.difference_update(op.qubits)
            if op.name in COLLAPSING and _matrix(op) is None:
                unseen.update(op.qubits)
            elif after:
                images = self._of(op)
                unseen.update(q for q, image in images if image is not None and not image & ~after)

    def _of(self, op: Op) -> Iterator[tuple[int, int | None]]:
        if (matrix := _matrix(op)) is not None:
            if id(matrix) not in self._images:
                self._images[id(matrix)] = phase_images(matrix)
            yield from zip(op.qubits, self._images[id(matrix)], strict=True)

    def follow(self, op: Op, added: int) -> None:
        if not self.strayed.isdisjoint(op.qubits):
            for qubit, image in self._of(op):
                added |= (image or 0) if qubit in self.strayed else 0
        self.strayed.difference_update(op.qubits)
        self.strayed.update(qubit for k, qubit in enumerate(op.qubits) if added >> k & 1)


def leeways(ops: list[Op], wanted: set[int], supply: PulseSupply) -> dict[int, Leeway]:
    """The leeway of the gates numbered ``wanted``, and of relaxed gates that have lost theirs."""
    order, reach, found = _in_layers(ops), Reach(), {}
    phases, last = _Phases(ops, order), {q: k for k in order for q in ops[k].qubits}
    for number in order:
        op, gate, added = ops[number], ops[number].operation, 0
        if number in wanted or isinstance(gate, RelaxedGate):
            inputs = reach.inputs(op.qubits)
            if strayed := _bits(op.qubits, phases.strayed):
                inputs = span(split(inputs, strayed))
            added = phases.unseen_after[number]
            if (
                isinstance(gate, RelaxedGate)
                and not gate.leeway.unseen & ~added
                and gate.leeway.covers(inputs)
                and supply.fits(gate.stand_in.design, op.qubits)
            ):
                added = gate.leeway.unseen
            else:
                found[number] = Leeway(inputs, added)
        phases.follow(op, added)
        if any(last[qubit] != number for qubit in op.qubits):
            reach.follow(op, _matrix(op))
    return found


def _exact(op: Op) -> Op:
    return Op(op.qubits, op.matrix) if isinstance(op.operation, RelaxedGate) else op


def _warn(cause: str) -> None:
    warnings.warn(
        f"This circuit was compiled with from_ground_state=True, but {cause}. The pulses that "
        "relied on it are solved again. To avoid that, transpile the whole circuit for this "
        "backend.",
        stacklevel=2,
    )


def _is_doubtful(request: Request, design: Design, supply: PulseSupply) -> bool:
    model, _ = supply.device.hamiltonian.local(request.qubits)
    if not (samples := len(design.solution.amplitudes)) or supply.device.figures is not None:
        return False  # A chip's second solve would be too dear.
    if len(request.qubits) == 1 or not is_predictable(model):
        return True
    return samples * model.dt_ns > _DOUBTFUL * predicted_ns(model, request.unitary)


def _gates(requests: list[Request], supply: PulseSupply, ledger: Ledger) -> list[CompiledGate]:
    """A relaxed gate for each request, or an exact one where that is no longer."""
    designs, runs = supply.obtain(requests)
    doubts = [k for k, each in enumerate(requests) if _is_doubtful(each, designs[k], supply)]
    exact, more = supply.obtain(
        [requests[k]._replace(leeway=None, goal=designs[k].goal) for k in doubts]
    )
    ledger.solver_runs += runs + more
    rivals, gates = dict(zip(doubts, exact, strict=True)), list[CompiledGate]()
    for number, (request, design) in enumerate(zip(requests, designs, strict=True)):
        rival, name = rivals.get(number), request.name
        assert request.leeway is not None
        if rival and len(rival.solution.amplitudes) <= len(design.solution.amplitudes):
            gates.append(PulseGate(request.unitary, rival, ledger, name))
        else:
            played = PulseGate(supply.stand_in(request, design), design, ledger, name)
            gates.append(RelaxedGate(request.unitary, request.leeway, played))
    return gates


def _lacking_pulses(ops: list[Op], ledger: Ledger) -> set[int]:
    """Gates that were added to a compiled circuit stay exact, so a bind needs no search."""
    if ledger.is_late and any(isinstance(op.operation, CompiledGate) for op in walk(ops)):
        return set()
    return {
        number
        for number, op in enumerate(ops)
        if _matrix(op) is not None and not isinstance(op.operation, CompiledGate)
    }


def relax(tape: Tape, context: Context, ledger: Ledger, efforts: Mapping[int, int]) -> Tape:
    """``tape`` with relaxed gates wherever they are right and shorter, and nowhere else."""
    has_relaxed = any(isinstance(op.operation, RelaxedGate) for op in walk(tape.kinds))
    if not context.settings.from_ground_state:
        if has_relaxed:
            _warn("this backend lacks the option")
            return Tape.of(transform(tape.ops(), lambda body: list(map(_exact, body))))
        return tape
    ops, supply = tape.ops(), context.supply
    wanted = _lacking_pulses(ops, ledger)
    if not wanted and not has_relaxed:
        return tape
    found = leeways(ops, wanted, supply)
    nested = {
        number
        for number, op in enumerate(ops)
        if op.bodies and any(isinstance(inner.operation, RelaxedGate) for inner in walk([op]))
    }
    if nested or found.keys() - wanted:
        _warn("its start, its measurements or its device have changed since")
    for number in nested:
        (ops[number],) = transform([ops[number]], lambda body: list(map(_exact, body)))
    requests = {}
    for number, leeway in found.items():
        op = ops[number]
        assert op.matrix is not None
        ops[number], effort = _exact(op), efforts.get(id(op.matrix), DEFAULT_EFFORT)
        if not leeway.is_none:
            name = getattr(op.operation, "label", None) or op.name
            requests[number] = Request(op.matrix, op.qubits, effort, name=name, leeway=leeway)
    gates = _gates(list(requests.values()), supply, ledger)
    for (number, request), gate in zip(requests.items(), gates, strict=True):
        ops[number] = Op(request.qubits, request.unitary, gate)
    return Tape.of(ops)


def as_played(tape: Tape) -> Tape:
    """``tape``, which ``relax`` has seen, with each relaxed gate's stand-in in its place."""
    kinds = [
        Op(op.qubits, gate.stand_in.unitary, gate.stand_in)
        if isinstance(gate := op.operation, RelaxedGate)
        else op
        for op in tape.kinds
    ]
    return Tape(kinds, tape.places, tape.kind_ids, tape.place_ids)
