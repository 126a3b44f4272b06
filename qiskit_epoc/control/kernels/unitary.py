"""The nearest unitary to a matrix that is nearly one."""

from __future__ import annotations

import numpy as np

from qiskit_epoc.control.kernels.compiler import kernel

_EXACT = 1e-15
_ROUNDS = 3  # Each squares the deviation.


@kernel
def polish(matrix: np.ndarray) -> float:
    """Newton–Schulz steps in place. Returns how far U†U was from 1, in the Frobenius norm."""
    size, first = len(matrix), 0.0
    excess, line = np.empty((size, size), np.complex128), np.empty((1, size), np.complex128)
    for done in range(_ROUNDS):
        deviation = 0.0
        for a in range(size):
            for b in range(size):
                total = -1 + 0j if a == b else 0j
                for row in range(size):
                    total += matrix[row, a].conjugate() * matrix[row, b]
                excess[a, b] = total * (0.5 + 0j)
                deviation += total.real * total.real + total.imag * total.imag
        first = first if done else np.sqrt(deviation)
        if np.sqrt(deviation) < size * _EXACT:
            break
        for row in range(size):
            for a in range(size):
                line[0, a] = matrix[row, a]
            for a in range(size):
                for b in range(size):
                    matrix[row, b] -= line[0, a] * excess[a, b]
    return first
