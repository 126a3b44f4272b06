"""The circuit matrix: one row per qubit, one column per layer (QPulseLib, section IV.A).

A cell is a whole number that names its gate exactly, and has a complex value for the convolution.
"""

from __future__ import annotations

import cmath
import math
import zlib

import numpy as np

EMPTY, BLOCKED = 0, -1
BETA = 10
# Values are fixed-point numbers, so that equal windows give exactly equal sums.
VALUE_SCALE = 2**20
GATE_SHIFT, ZERO_OFFSET = 32, 2**30


def gate_name(matrix: np.ndarray) -> bytes:
    """Equal for gates that are equal to 1e-11, global phase included."""
    return np.rint(matrix.ravel().view(float) * 2.0**36).astype(np.int64).tobytes()


def gate_value(matrix: np.ndarray) -> tuple[int, int]:
    """θ for RX(θ), iθ for RY(θ) and 0 for CZ, as in the paper. Other gates get a tag."""
    tag = zlib.crc32(gate_name(matrix))
    value = cmath.rect(7 + tag % 997 / 997, tag / 997)
    if len(matrix) == 2 and abs(matrix[0, 0] - matrix[1, 1]) + abs(matrix[0, 0].imag) < 1e-11:
        flip = 1j * complex(matrix[1, 0])
        if min(abs(flip.real), abs(flip.imag)) < 1e-11 < abs(flip):
            value = 2 * math.atan2(abs(flip), matrix[0, 0].real) * flip / abs(flip)
    elif len(matrix) == 4 and np.allclose(matrix, np.diag([1, 1, 1, -1]), atol=1e-11):
        value = 0j
    return round(value.real * VALUE_SCALE), round(value.imag * VALUE_SCALE)


def cell_codes(gates: np.ndarray, offsets: np.ndarray, role: np.ndarray) -> np.ndarray:
    """Cells of ``gates`` whose partner lies ``offsets`` rows up. Unknown gates are ``BLOCKED``."""
    return np.where(
        gates < 0, BLOCKED, (gates + 1) << GATE_SHIFT | (ZERO_OFFSET + offsets) << 1 | role
    )


def split_cell(code: int) -> tuple[int, int, int]:
    """The gate, the offset and the role."""
    return (code >> GATE_SHIFT) - 1, (code % 2**GATE_SHIFT >> 1) - ZERO_OFFSET, code & 1


def row_order(first: np.ndarray, second: np.ndarray, count: int) -> list[int]:
    """Qubits along paths of the busiest couplers, so that windows hold whole gates."""
    paths = {qubit: [qubit] for qubit in range(count)}
    pairs, uses = np.unique((first * count + second)[first < second], return_counts=True)
    for pair in pairs[np.argsort(-uses, kind="stable")].tolist():
        a, b = divmod(pair, count)
        if a in paths and b in paths and paths[a] is not paths[b]:
            left, right = paths.pop(a), paths.pop(b)
            joined = (left if left[-1] == a else left[::-1]) + (
                right if right[0] == b else right[::-1]
            )
            paths[joined[0]] = paths[joined[-1]] = joined
    return [qubit for end, path in sorted(paths.items()) if end == path[0] for qubit in path]
