"""Any circuit as rotations about long Pauli strings, and then one Clifford operator.

The form takes polynomial time and space, so it also checks rewrites of any width.
"""

from __future__ import annotations

import cmath
import math
from typing import NamedTuple

from qiskit_epoc.rewriting.turns import QUARTER, Turn, X, Y, Z, inverse

Pauli = tuple[int, int, int]  # (x, z, k) is i^k·X^x·Z^z, with a bit for each qubit.
_POWERS_OF_I = (1, 1j, -1, -1j)


def _times(a: Pauli, b: Pauli, power_of_i: int = 0) -> Pauli:
    return a[0] ^ b[0], a[1] ^ b[1], (a[2] + b[2] + 2 * (a[1] & b[0]).bit_count() + power_of_i) & 3


def _anticommute(a: Pauli, b: Pauli) -> int:
    return ((a[0] & b[1]) ^ (a[1] & b[0])).bit_count() & 1


class Tableau:
    """A Clifford operator C up to phase, as the ``images`` C†XC and C†ZC of each qubit."""

    def __init__(self, width: int) -> None:
        self.images: list[list[Pauli]] = [[(1 << q, 0, 0), (0, 1 << q, 0)] for q in range(width)]

    def pull(self, qubits: tuple[int, ...], axes: tuple[int, ...]) -> Pauli:
        """C†PC, for the Pauli operator P with these axes."""
        total = None
        for qubit, axis in zip(qubits, axes, strict=True):
            x, z = self.images[qubit]
            factor = x if axis == X else z if axis == Z else _times(x, z, 1)
            total = factor if total is None else _times(total, factor)
        assert total is not None
        return total

    def append(self, turn: Turn) -> None:
        """Follow C with a Clifford turn."""
        assert turn.quarters is not None
        if not turn.axes:
            a, b = turn.qubits
            self.images[a], self.images[b] = self.images[b], self.images[a]
        elif quarters := turn.quarters % 4:
            factor = (0, 0, 0) if quarters == 2 else self.pull(turn.qubits, turn.axes)
            for qubit, axis in zip(turn.qubits, turn.axes, strict=True):
                images = self.images[qubit]
                if axis != X:
                    images[0] = _times(images[0], factor, -quarters)
                if axis != Z:
                    images[1] = _times(images[1], factor, -quarters)


class PauliForm(NamedTuple):
    """The ``rotations`` in turn, and then ``tableau``. ``turns`` is the circuit after merging."""

    rotations: list[tuple[Pauli, float]]
    tableau: Tableau
    turns: list[Turn]


def pauli_form(turns: list[Turn], width: int) -> PauliForm:
    """Rotations about one string merge, where all between them commute with it. That is exact."""
    tableau = Tableau(width)
    kept: list[Turn | None] = []
    rotations: dict[int, tuple[Pauli, float]] = {}  # By their places in ``kept``.
    places: dict[tuple[int, int], list[int]] = {}
    for turn in turns:
        if turn.quarters is None:
            pauli = tableau.pull(turn.qubits, turn.axes)
            twins = places.setdefault(pauli[:2], [])
            for place in reversed(rotations) if twins else ():
                other, angle = rotations[place]
                if place == twins[-1]:
                    angle = angle if other == pauli else -angle
                    turn = Turn.by(turn.qubits, turn.axes, turn.angle + angle)
                    kept[twins.pop()] = None
                    del rotations[place]
                    break
                if _anticommute(other, pauli):
                    break
            if turn.quarters is None:
                twins.append(len(kept))
                rotations[len(kept)] = pauli, turn.angle
        if turn.quarters is not None:
            tableau.append(turn)
        kept.append(turn if turn.quarters != 0 or not turn.axes else None)
    return PauliForm(list(rotations.values()), tableau, [turn for turn in kept if turn])


class _StabiliserState:
    """A state's stabilisers in echelon form, and the phase of one amplitude that is not zero."""

    def __init__(self, width: int) -> None:
        self._rows: list[Pauli] = [(0, 1 << qubit, 0) for qubit in range(width)]
        self._leading: dict[int, int] = {}  # The row whose flips have each length in bits.
        self._bits = 0
        self.phase: complex = 1

    def _reduced(self, pauli: Pauli) -> Pauli:
        """An operator that does the same to the state, and flips nothing if that can be."""
        while (row := self._leading.get(pauli[0].bit_length())) is not None:
            pauli = _times(pauli, self._rows[row])
        return pauli

    def _value(self, pauli: Pauli) -> complex:
        return _POWERS_OF_I[(pauli[2] + 2 * (pauli[1] & self._bits).bit_count()) & 3]

    def quarter_turn(self, pauli: Pauli) -> None:
        """Apply (1 − iP)/√2."""
        reduced, rows = self._reduced(pauli), self._rows
        ratio = 0 if reduced[0] else self._value(reduced)
        if not (factor := 1 - 1j * ratio):
            factor = self._value(pauli) * (ratio - 1j)
            self._bits ^= pauli[0]
        self.phase *= factor / abs(factor)
        if moved := [index for index, row in enumerate(rows) if _anticommute(row, pauli)]:
            least = min(moved, key=rows.__getitem__)
            for index in moved:
                if index != least:
                    rows[index] = _times(rows[index], rows[least])
            self._leading.pop(rows[least][0].bit_length(), None)
            rows[least] = self._reduced(_times(pauli, rows[least], 3))
            if rows[least][0]:
                self._leading[rows[least][0].bit_length()] = least


def _scalar(turns: list[Turn], width: int) -> complex:
    """The value of Clifford turns that are known to make a multiple of the identity."""
    state, plain, eighths = _StabiliserState(width), Tableau(width), 0
    for turn in turns:
        assert turn.quarters is not None
        if not turn.axes:
            eighths += 1
            for axis in (X, Y, Z):
                state.quarter_turn(plain.pull(turn.qubits, (axis, axis)))
            continue
        circles, quarters = divmod(turn.quarters + 1, 4)  # A full circle is −1.
        eighths += 4 * circles
        x, z, power = plain.pull(turn.qubits, turn.axes)
        for _ in range(abs(quarters - 1)):
            state.quarter_turn((x, z, power if quarters else power ^ 2))
    eighths += round(2 * cmath.phase(state.phase) / QUARTER)
    return cmath.exp(0.25j * math.pi * (eighths % 8))


def phase_between(original: list[Turn], candidate: list[Turn], width: int) -> complex | None:
    """The factor that makes ``candidate`` equal to ``original``, if there provably is one.

    The original and then the candidate's inverse must leave no rotation and no Clifford operator.
    """
    undone = inverse(pauli_form(candidate, width).turns)
    rotations, tableau, turns = pauli_form(original + undone, width)
    if rotations or tableau.images != Tableau(width).images:
        return None
    return _scalar(turns, width)
