"""How final states miss their aims. The matrices are too small for NumPy's calls to pay."""

from __future__ import annotations

import numpy as np

from qiskit_epoc.control.kernels.compiler import inlined, kernel, routine
from qiskit_epoc.control.kernels.simd import HALF, LANES

_PHASE_SWEEPS = 4
_PRIOR = 1e-3  # An exit that nothing takes yet ranks as one with this amplitude.


@inlined
def _square(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@inlined
def _unit(value: complex) -> complex:
    return value * (1 / np.sqrt(_square(value))) if _square(value) > 1e-200 else 1 + 0j


@routine
def _zeros(rows: int, columns: int) -> np.ndarray:
    result = np.empty((rows, columns), np.complex128)
    for row in range(rows):
        for column in range(columns):
            result[row, column] = 0
    return result


@kernel
def on_qubits(basis: np.ndarray, states: np.ndarray) -> np.ndarray:
    """basisᵀ·states, for a real basis that is mostly zero."""
    result = _zeros(basis.shape[1], states.shape[1])
    for state in range(len(basis)):
        for row in range(len(result)):
            if basis[state, row]:
                for column in range(states.shape[1]):
                    result[row, column] += basis[state, row] * states[state, column]
    return result


@kernel
def read_out(basis: np.ndarray, frame: np.ndarray, states: np.ndarray) -> np.ndarray:
    """The operator in ``frame``. It first gives the states back the norm that rounding took."""
    for column in range(states.shape[1]):
        total = 0.0
        for state in range(len(states)):
            total += _square(states[state, column])
        for state in range(len(states)):
            states[state, column] *= 1 / np.sqrt(total)
    operator = on_qubits(basis, states)
    for row in range(len(operator)):
        for column in range(states.shape[1]):
            operator[row, column] *= frame[row]
    return operator


@kernel
def align(
    blocks: np.ndarray, target: np.ndarray, weights: np.ndarray, qubits: int
) -> tuple[np.ndarray, np.ndarray]:
    """The Z rotations that bring all ``blocks`` nearest to ``target``, each at its best phase.

    They come as a factor for each qubit, and with those phases as one for each block and row.
    """
    count, size = len(blocks), len(target)
    overlaps, turns = _zeros(count, size), np.empty(qubits, np.complex128)
    for block in range(count):
        for row in range(size):
            for column in range(size):
                overlaps[block, row] += blocks[block, row, column] * np.conj(target[row, column])
    phases = _zeros(count, size)
    for row in range(size):
        phases[0, row] = 1
    for sweep in range(1 + _PHASE_SWEEPS):
        for qubit in range(qubits):
            bit, total = 1 << qubit, 0j
            for block in range(count):
                ones = zeros = 0j
                for row in range(size):
                    if row & bit:
                        one = overlaps[block, row] * phases[0, row]
                        zero = overlaps[block, row - bit] * phases[0, row - bit]
                        ones, zeros = ones + one, zeros + zero
                        if sweep == 0:  # Neighbours tell an angle whatever the others are.
                            total += weights[block] * np.conj(one) * zero
                if sweep:
                    total += weights[block] * np.conj(ones) * zeros
            turns[qubit] = _unit(total) * (turns[qubit] if sweep else 1)
            for row in range(size):
                phases[0, row] *= _unit(total) if row & bit else 1
    for block in range(count - 1, -1, -1):
        total = 0j
        for row in range(size):
            total += overlaps[block, row] * phases[0, row]
        for row in range(size):
            phases[block, row] = phases[0, row] * np.conj(_unit(total))
    return turns, phases


@kernel
def missed(
    basis: np.ndarray, frame: np.ndarray, states: np.ndarray, target: np.ndarray, phases: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The aim, in the frame of the states; what they miss of it; and its square per column."""
    size, aim, miss = len(target), _zeros(len(frame), len(frame)), states.copy()
    for row in range(len(frame)):
        undone, first = np.conj(phases[row // size, row % size] * frame[row]), row // size * size
        for column in range(size):
            aim[row, first + column] = undone * target[row % size, column]
        for state in range(len(basis)):
            if basis[state, row]:
                for column in range(first, first + size):
                    miss[state, column] -= basis[state, row] * aim[row, column]
    total = 0.0
    for state in range(len(miss)):
        for column in range(len(frame)):
            total += _square(miss[state, column])
    return aim, miss, total / len(frame)


@inlined
def _take_out(vectors: np.ndarray, unit: int, other: int) -> float:
    """Make the row ``other`` orthogonal to the row ``unit``, and give its squared length."""
    overlap, total = 0j, 0.0
    for state in range(vectors.shape[1]):
        overlap += np.conj(vectors[unit, state]) * vectors[other, state]
    for state in range(vectors.shape[1]):
        vectors[other, state] -= overlap * vectors[unit, state]
        total += _square(vectors[other, state])
    return total


@kernel
def watched(states: np.ndarray, miss: np.ndarray, exits: np.ndarray) -> np.ndarray:
    """The states, then a direction beside them for each exit: where they miss, or easily could."""
    (size, kets), count = states.shape, len(exits)
    vectors, squares = _zeros(2 * kets + count, size), np.empty(2 * kets + count, np.float64)
    for ket in range(kets):
        for state in range(size):
            vectors[ket, state], vectors[kets + ket, state] = states[state, ket], miss[state, ket]
    for index in range(count):
        vectors[2 * kets + index, exits[index]] = _PRIOR * (1 - index / count / 2)
    for other in range(kets, len(vectors)):
        for sweep in range(kets * (2 if other < 2 * kets else 1)):  # They are only float32.
            squares[other] = _take_out(vectors, sweep % kets, other)
    for unit in range(kets, kets + count):
        longest = unit
        for other in range(unit, len(vectors)):
            longest = other if squares[other] > squares[longest] else longest
        factor = 1 / np.sqrt(squares[longest] + 1e-14)
        for state in range(size):
            chosen, vectors[longest, state] = vectors[longest, state], vectors[unit, state]
            vectors[unit, state] = factor * chosen
        for other in range(unit + 1, len(vectors)):
            squares[other] = _take_out(vectors, unit, other)
    bras = _zeros(size, kets + count)
    for state in range(size):
        for bra in range(kets + count):
            bras[state, bra] = vectors[bra, state]
    return bras


@kernel
def project(
    bras: np.ndarray, stack: np.ndarray, factor: complex, rows: np.ndarray, first: int
) -> None:
    """Put factor·bras†·stack[k] into ``rows[k, first:]``, in the order of the Jacobian's rows.

    Among the kets, which are the first bras, only the Hermitian part can move.
    """
    count, kets = bras.shape[1], stack.shape[2]
    folded = kets // HALF * kets * HALF
    for k in range(len(stack)):
        elements = _zeros(kets, count)
        for state in range(len(bras)):
            for ket in range(kets):
                entry = np.conj(factor * stack[k, state, ket])
                if _square(entry) > 0:
                    for bra in range(count):
                        elements[ket, bra] += entry * bras[state, bra]
        for bra in range(count):
            for ket in range(kets):
                value, vector = np.conj(elements[ket, bra]), bra // HALF * kets + ket
                if bra < kets:
                    value = (value + elements[bra, ket]) * 0.5
                if vector * HALF < folded:
                    rows[k, first + vector * HALF + bra % HALF] = value.real + value.imag
                else:
                    offset = first + vector * LANES - folded + bra % HALF
                    rows[k, offset], rows[k, offset + HALF] = value.real, value.imag
