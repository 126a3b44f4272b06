"""Circuits as turns about Pauli operators, exp(−iθP/2), on one or two qubits.

A turn by whole quarters is a Clifford gate. Reading and writing keep the global phase.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Mapping, Sequence
from functools import cache, lru_cache, reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from qiskit.circuit.library import CXGate, SwapGate
from qiskit.exceptions import QiskitError
from qiskit.synthesis import TwoQubitWeylDecomposition

from qiskit_epoc.circuit.ops import Op, unitary_of
from qiskit_epoc.rewriting.normal_form import local_factors
from qiskit_epoc.support.linalg import PAULIS

X, Z, Y = 1, 2, 3  # The low bit flips, and the high bit gives a sign.
QUARTER = math.pi / 2
_ROUNDING = 1e-10  # An angle this close to whole quarters is taken to be them.
_PAULI = {X: PAULIS[0], Y: PAULIS[1], Z: PAULIS[2]}
_IDENTITY = np.eye(2, dtype=complex)
_CX, _SWAP = CXGate(), SwapGate()
_CX_MATRIX, _SWAP_MATRIX = _CX.to_matrix(), _SWAP.to_matrix()


class Turn(NamedTuple):
    """Without ``axes`` it is a swap. ``quarters`` is the angle in those, if they are whole."""

    qubits: tuple[int, ...]
    axes: tuple[int, ...] = ()
    angle: float = 0.0
    quarters: int | None = 0

    @classmethod
    def by(cls, qubits: tuple[int, ...], axes: tuple[int, ...], angle: float) -> Turn:
        quarters = round(angle / QUARTER)
        if abs(angle - quarters * QUARTER) < _ROUNDING:
            return cls(qubits, axes, quarters * QUARTER, quarters)
        return cls(qubits, axes, angle, None)

    def on(self, places: Sequence[int] | Mapping[int, int]) -> Turn:
        return Turn(tuple([places[qubit] for qubit in self.qubits]), *self[1:])

    @property
    def wires(self) -> tuple[int, ...]:
        return self.qubits

    def matrix(self) -> np.ndarray:
        return _matrix(self.axes, self.angle) if self.axes else _SWAP_MATRIX


class Word(NamedTuple):
    """The operator ``phase`` times the ``turns``, of which the first acts first."""

    turns: list[Turn]
    phase: complex = 1


@lru_cache(maxsize=4096)
def _matrix(axes: tuple[int, ...], angle: float) -> np.ndarray:
    pauli = reduce(np.kron, [_PAULI[axis] for axis in reversed(axes)])
    return math.cos(angle / 2) * np.eye(len(pauli)) - 1j * math.sin(angle / 2) * pauli


def inverse(turns: list[Turn]) -> list[Turn]:
    return [Turn(t.qubits, t.axes, -t.angle, t.quarters and -t.quarters) for t in reversed(turns)]


def _rotations(turns: list[Turn]) -> int:
    return sum(turn.quarters is None for turn in turns)


def _product(turns: list[Turn]) -> np.ndarray:
    return reduce(lambda total, turn: turn.matrix() @ total, turns, _IDENTITY)


# Each takes the axes round, and Z to its key. The second number is where it takes Y.
_THIRD = [Turn.by((0,), (Y,), QUARTER), Turn.by((0,), (X,), QUARTER)]
_CYCLES = {Z: ([], Y), X: (_THIRD, Z), Y: (inverse(_THIRD), X)}
_FROM_Z = {axis: _product(turns) for axis, (turns, _) in _CYCLES.items()}


def _euler_turns(matrix: np.ndarray, first: int, middle: int) -> list[Turn]:
    (a, b), (c, d) = (_FROM_Z[first].conj().T @ matrix @ _FROM_Z[first]).tolist()
    scale = cmath.sqrt(a * d - b * c)
    total, difference = 2 * cmath.phase(d / scale), 2 * cmath.phase(c / scale)
    if abs(c) < _ROUNDING / 2:
        difference = -total
    elif abs(d) < _ROUNDING / 2:
        total = -difference
    angles = (total - difference) / 2, 2 * math.atan2(abs(c), abs(d)), (total + difference) / 2
    axes = first, middle, first
    turns = (Turn.by((0,), (axis,), angle) for axis, angle in zip(axes, angles, strict=True))
    return [turn for turn in turns if turn.quarters is None or turn.quarters % 4]


@lru_cache(maxsize=4096)
def _one_qubit_word(data: bytes) -> Word:
    """Of the nine ways to take Euler angles, the one with the fewest that are not Clifford."""
    matrix, best = np.frombuffer(data, complex).reshape(2, 2), None
    for last, first in product(_CYCLES, repeat=2):
        turns = _euler_turns(_FROM_Z[last].conj().T @ matrix, first, _CYCLES[first][1])
        turns += _CYCLES[last][0]
        best = turns if best is None or _rotations(turns) < _rotations(best) else best
        if _rotations(best) < 2:
            break
    assert best is not None
    return Word(best, complex(np.vdot(_product(best), matrix)) / 2)


def _single(matrix: np.ndarray) -> Word:
    return _one_qubit_word(np.asarray(matrix, complex).tobytes())


def _two_qubit_turns(matrix: np.ndarray) -> list[Turn]:
    def singles(*factors: np.ndarray) -> list[Turn]:
        return [t.on([q]) for q, factor in enumerate(factors) for t in _single(factor).turns]

    if np.array_equal(matrix, _SWAP_MATRIX):
        return [Turn((0, 1))]
    # The Weyl form is not unique, and would put needless rotations around a Clifford gate.
    for axes in product(_PAULI, repeat=2):
        turn = Turn.by((0, 1), axes, QUARTER)
        if factors := local_factors(Op((0, 1), matrix @ turn.matrix().conj().T)):
            return [turn, *singles(*(np.asarray(factor.matrix) for factor in factors))]
    weyl = TwoQubitWeylDecomposition(matrix, fidelity=None)
    core = [Turn.by((0, 1), (p, p), -2 * v) for p, v in ((X, weyl.a), (Y, weyl.b), (Z, weyl.c))]
    core = [turn for turn in core if turn.quarters != 0]
    return [*singles(weyl.K2r, weyl.K2l), *core, *singles(weyl.K1r, weyl.K1l)]


@lru_cache(maxsize=4096)
def _two_qubit_word(data: bytes) -> Word | None:
    matrix = np.frombuffer(data, complex).reshape(4, 4).copy()
    try:
        turns = _two_qubit_turns(matrix)
    except QiskitError:
        return None
    made = unitary_of([Op(turn.qubits, turn.matrix()) for turn in turns], (0, 1))
    phase = complex(np.vdot(made, matrix)) / 4
    return Word(turns, phase) if np.abs(phase * made - matrix).max() < 10 * _ROUNDING else None


def _word_of(op: Op) -> Word | None:
    if op.matrix is None or op.formula or not 0 < len(op.qubits) <= 2:
        return None
    read = _one_qubit_word if len(op.qubits) == 1 else _two_qubit_word
    return read(np.asarray(op.matrix, complex).tobytes())


def is_readable(op: Op) -> bool:
    return _word_of(op) is not None


def read(ops: list[Op]) -> Word:
    """The turns of gates that are all ``is_readable``."""
    turns: list[Turn] = []
    phases: list[complex] = []
    waiting: dict[int, list[np.ndarray]] = {}

    def add(word: Word | None, qubits: Sequence[int]) -> None:
        assert word is not None
        turns.extend([turn.on(qubits) for turn in word.turns])
        phases.append(word.phase)

    def flush(qubit: int) -> None:
        matrices = waiting.pop(qubit, [])
        words = list(map(_single, matrices))
        count = sum(_rotations(word.turns) for word in words)
        if len(words) > 1 and count != 1:
            fused = _single(reduce(np.matmul, reversed(matrices)))
            words = [fused] if _rotations(fused.turns) < max(count, 1) else words
        for word in words:
            add(word, [qubit])

    for op in ops:
        if len(op.qubits) == 1:
            waiting.setdefault(op.qubits[0], []).append(np.asarray(op.matrix))
            continue
        for qubit in op.qubits:
            flush(qubit)
        add(_word_of(op), op.qubits)
    for qubit in list(waiting):
        flush(qubit)
    return Word(turns, cmath.exp(1j * cmath.phase(math.prod(phases))))


@cache
def _onto(axis: int, goal: int) -> np.ndarray:
    return _FROM_Z[goal] @ _FROM_Z[axis].conj().T


def write(word: Word, anchor: int) -> list[Op]:
    """CX, swaps and one-qubit gates with a rotation each at most. ``anchor`` takes the phase."""
    ops: list[Op] = []
    waiting: dict[int, np.ndarray] = {}
    rotated: set[int] = set()
    phase = word.phase

    def flush(qubit: int) -> None:
        rotated.discard(qubit)
        if qubit in waiting:
            ops.append(Op((qubit,), waiting.pop(qubit)))

    def single(qubit: int, matrix: np.ndarray, is_rotation: bool = False) -> None:
        if is_rotation:
            if qubit in rotated:
                flush(qubit)
            rotated.add(qubit)
        waiting[qubit] = matrix @ waiting.get(qubit, _IDENTITY)

    def pair(qubits: tuple[int, ...], matrix: np.ndarray, gate: object) -> None:
        for qubit in qubits:
            flush(qubit)
        ops.append(Op(qubits, matrix, gate))

    for turn in word.turns:
        if not turn.axes:
            pair(turn.qubits, _SWAP_MATRIX, _SWAP)
            continue
        if len(turn.qubits) == 1:
            single(turn.qubits[0], turn.matrix(), turn.quarters is None)
            continue
        (a, b), is_cx = turn.qubits, turn.quarters is not None and turn.quarters % 2 == 1
        bases = _onto(turn.axes[0], Z), _onto(turn.axes[1], X if is_cx else Z)
        single(a, bases[0])
        single(b, bases[1])
        pair(turn.qubits, _CX_MATRIX, _CX)
        if is_cx:  # ZX = Z + X − 1 + (1 − Z)(1 − X), and an odd quarter turn about the last is CX.
            single(a, _matrix((Z,), turn.angle))
            single(b, _matrix((X,), turn.angle))
            phase *= cmath.exp(0.5j * turn.angle)
        else:
            single(b, _matrix((Z,), turn.angle), turn.quarters is None)
            pair(turn.qubits, _CX_MATRIX, _CX)
        single(a, bases[0].conj().T)
        single(b, bases[1].conj().T)
    single(anchor, phase * _IDENTITY)
    for qubit in list(waiting):
        flush(qubit)
    return ops
