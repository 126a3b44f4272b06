"""Circuits as plain lists of operations on numbered bits, which is what the passes work on."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from qiskit_epoc.circuit.formula import Formula
from qiskit_epoc.support.linalg import apply, embed

# A wire that keeps everything classical in order, whichever variables it touches.
CLASSICAL_ORDER = -1
_WIDEST_DENSE = 4  # Up to here, a product of whole matrices is quicker than moving axes.


@dataclass(frozen=True, slots=True, eq=False)
class Op:
    """A gate with a ``matrix``, or any other Qiskit ``operation``.

    A gate that was made here has no ``operation``. Control flow has ``bodies``, in the numbering
    of the outermost circuit, and ``scope`` numbers the classical bits that it can see. A gate
    with a ``formula`` has unbound angles, and its matrix is that at typical values.
    """

    qubits: tuple[int, ...]
    matrix: np.ndarray | None = None
    operation: Any = None
    clbits: tuple[int, ...] = ()
    bodies: tuple[list[Op], ...] = ()
    scope: Mapping[Any, int] | None = None
    formula: Formula | None = None

    @property
    def name(self) -> str:
        return "block" if self.operation is None else self.operation.name

    @property
    def wires(self) -> tuple[int, ...]:
        """Qubits as themselves and classical bits as negative numbers."""
        if self.scope is None and not self.clbits:
            return self.qubits
        if self.scope is None:
            return self.qubits + tuple(-2 - clbit for clbit in self.clbits)
        return (*self.qubits, CLASSICAL_ORDER, *(-2 - clbit for clbit in self.scope.values()))

    def on(self, places: Sequence[int] | Mapping[int, int]) -> Op:
        """The same operation with each qubit q moved to ``places[q]``."""
        bodies = self.bodies and tuple([op.on(places) for op in body] for body in self.bodies)
        qubits = tuple([places[qubit] for qubit in self.qubits])
        return Op(
            qubits, self.matrix, self.operation, self.clbits, bodies, self.scope, self.formula
        )


@cache
def _embedding(positions: tuple[int, ...], width: int) -> tuple[np.ndarray, np.ndarray]:
    """Which of a gate's entries each entry of a wider matrix is, and whether it is one at all."""
    size = 2 ** len(positions)
    numbers = embed(np.arange(1, size * size + 1).reshape(size, size), positions, (2,) * width)
    return numbers.real.astype(np.intp) - 1, (numbers != 0).astype(complex)


def unitary_of(ops: Iterable[Op], qubits: Sequence[int]) -> np.ndarray:
    width, total = len(qubits), None
    for op in ops:
        assert op.matrix is not None
        positions = tuple([qubits.index(qubit) for qubit in op.qubits])
        if width > _WIDEST_DENSE:
            states = np.eye(2**width, dtype=complex) if total is None else total
            total = apply(op.matrix, positions, states, (2,) * width)
            continue
        entries, mask = _embedding(positions, width)
        whole = op.matrix.take(entries) * mask
        total = whole if total is None else whole.dot(total)
    return np.eye(2**width, dtype=complex) if total is None else total + 0.0  # With no −0.


def _formula_of(ops: Iterable[Op], qubits: Sequence[int]) -> Formula:
    runs: list[list[Op]] = [[]]
    positions: list[int] = []
    about_x: list[bool] = []
    angles: list[Any] = []
    for op in ops:
        if op.formula is None:
            runs[-1].append(op)
            continue
        runs[-1].append(Op(op.qubits, op.formula.constants[0]))
        runs += ([Op(op.qubits, constant)] for constant in op.formula.constants[1:])
        positions += (qubits.index(op.qubits[position]) for position in op.formula.positions)
        about_x += op.formula.about_x
        angles += op.formula.angles
    constants = np.array([unitary_of(run, qubits) for run in runs])
    return Formula(constants, tuple(positions), tuple(about_x), tuple(angles))


def fuse(ops: Sequence[Op], qubits: Sequence[int] | None = None) -> Op:
    """One gate that does what the gates ``ops`` do in turn."""
    if qubits is None:
        if len(ops) == 1:
            return ops[0]
        qubits = sorted({qubit for op in ops for qubit in op.qubits})
    formula = _formula_of(ops, qubits) if any(op.formula for op in ops) else None
    return Op(tuple(qubits), unitary_of(ops, qubits), formula=formula)


def walk(ops: Iterable[Op]) -> Iterator[Op]:
    """Every operation, those in bodies too."""
    for op in ops:
        yield op
        for body in op.bodies:
            yield from walk(body)


def transform(ops: list[Op], change: Callable[[list[Op]], list[Op]]) -> list[Op]:
    """Apply ``change`` to the circuit and to every body in it."""
    return change(
        [
            replace(op, bodies=tuple(transform(body, change) for body in op.bodies))
            if op.bodies
            else op
            for op in ops
        ]
    )
