"""Sliding a kernel over the circuit matrix (QPulseLib, Algorithm 1)."""

from __future__ import annotations

import numpy as np

from qiskit_epoc.control.kernels.compiler import kernel
from qiskit_epoc.patterns.matrix import BETA, BLOCKED, EMPTY, GATE_SHIFT, VALUE_SCALE, ZERO_OFFSET

# Rows by layers, in the order in which they are tried.
SHAPES = ((3, 3), (4, 2), (2, 4), (3, 2), (2, 3), (2, 2), (1, 2))
_ANCHOR_SLOTS = 8191
_IMAGINARY_UNIT = 0x9E3779B97F4A7  # Folds a complex sum into one integer.


@kernel
def cell_values(codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A two-qubit gate's cells hold β·(n − n′), the second one times i."""
    result = np.zeros(len(codes), np.int64)
    for index in range(len(codes)):
        code = codes[index]
        if code > 0:
            gate, offset = (code >> GATE_SHIFT) - 1, (code & 2**GATE_SHIFT - 1) // 2 - ZERO_OFFSET
            real, imaginary = values[gate, 0], values[gate, 1]
            if code & 1:
                real, imaginary = -imaginary, real - BETA * VALUE_SCALE * offset
            else:
                real += BETA * VALUE_SCALE * offset
            result[index] = real + _IMAGINARY_UNIT * imaginary
    return result


def anchor_slots(codes: np.ndarray, next_codes: np.ndarray) -> np.ndarray:
    """A hash of a cell and the one after it, which rules out most windows at once."""
    return ((codes + 0x9E3779B1 * next_codes) % _ANCHOR_SLOTS).astype(np.int16)


def anchor_table(windows: np.ndarray) -> np.ndarray:
    """By slot, the rows at which such a cell is the first of some window, as bits."""
    table = np.zeros(_ANCHOR_SLOTS, np.uint8)
    rows = (windows[:, :, 0] != EMPTY).argmax(axis=1)
    first = windows[np.arange(len(windows)), rows]
    np.bitwise_or.at(table, anchor_slots(first[:, 0], first[:, 1]), (1 << rows).astype(np.uint8))
    return table


@kernel
def match(
    matrix: np.ndarray,
    order: np.ndarray,
    layers: np.ndarray,
    rows: np.ndarray,
    codes: np.ndarray,
    values: np.ndarray,
    slots: np.ndarray,
    anchors: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
    windows: np.ndarray,
) -> np.ndarray:
    """Set the ``codes`` of every window that equals one of ``windows[k, row, layer]`` to blocked.

    ``matrix[layer, order[row]]`` numbers a cell, and cell 0 stands for all empty ones. The margins
    must be empty. ``sums`` are the windows' sorted convolutions. Returns (k, layer, row) for each.
    """
    height, width = weights.shape
    found, count = np.empty((len(codes) // 2 + 1, 3), np.int64), 0
    for cell in range(1, len(codes)):
        possible = anchors[slots[cell]]
        if not possible:
            continue
        layer = layers[cell]
        # A window is tried from the topmost gate of its first layer.
        for above in range(height):
            top = rows[cell] - above
            if codes[cell] == BLOCKED or (above and matrix[layer, order[top]]):
                break
            if not possible >> above & 1:
                continue
            total, lowest = 0, 0
            for across in range(width):
                for down in range(height):
                    other = matrix[layer + across, order[top + down]]
                    total += weights[down, across] * values[other]
                    lowest = min(lowest, codes[other])
                if lowest == BLOCKED:
                    break
            index, span = 0, 0 if lowest == BLOCKED else len(sums)
            while span > 1:
                index += span // 2 * (sums[index + span // 2 - 1] < total)
                span -= span // 2
            while span and index < len(sums) and sums[index] == total:
                equal = True
                for down, across in np.ndindex(height, width):
                    code = codes[matrix[layer + across, order[top + down]]]
                    equal &= code == windows[index, down, across]
                if equal:
                    for down, across in np.ndindex(height, width):
                        codes[matrix[layer + across, order[top + down]]] = BLOCKED
                    codes[0] = EMPTY
                    found[count, 0], found[count, 1], found[count, 2] = index, layer, top
                    count += 1
                    break
                index += 1
    return found[:count]
