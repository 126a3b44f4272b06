"""From plays to gates, their keys, and what two jobs have in common.

Samples come as ``planes``: one row of real parts and, on a device with I/Q channels, one more.
"""

from __future__ import annotations

import math

import numpy as np

from qiskit_epoc.control.kernels.compiler import inlined, kernel

# The columns of a table of rows. A table of gates has them too, and goes on.
LINE, OFFSET, LENGTH, ROW, START, LAYER = range(6)
# Shapes count as equal in steps of this share of their peak: far above rounding, far below a code.
SHAPE_STEP = 1e-9
NEVER = 2**62


@inlined
def _is_silent(planes: np.ndarray, offset: int, length: int) -> bool:
    for part in range(len(planes)):
        for t in range(offset, offset + length):
            if planes[part, t]:
                return False
    return True


@kernel
def list_rows(planes: np.ndarray, shapes: np.ndarray, lines: np.ndarray) -> tuple[np.ndarray, ...]:
    """The rows that are not silent, and where each pulse's rows and qubits begin.

    ``shapes`` has each pulse's numbers of qubits, channels and samples.
    """
    rows, firsts = np.empty((len(lines), 3), np.int64), np.zeros((len(shapes) + 1, 2), np.int64)
    count = channel = offset = 0
    for pulse in range(len(shapes)):
        length = shapes[pulse, 2]
        for _ in range(shapes[pulse, 1]):
            if not _is_silent(planes, offset, length):
                rows[count, LINE], rows[count, OFFSET] = lines[channel], offset
                rows[count, LENGTH] = length
                count += 1
            channel, offset = channel + 1, offset + length
        firsts[pulse + 1, 0], firsts[pulse + 1, 1] = count, firsts[pulse, 1] + shapes[pulse, 0]
    return rows[:count], firsts


@kernel
def list_gates(
    rows: np.ndarray,
    firsts: np.ndarray,
    qubits: np.ndarray,
    angles: np.ndarray,
    are_frames: bool,
    indices: np.ndarray,
    starts: np.ndarray,
    charges: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, int]:
    """The gates, the factors by which the frames turn them, and the number of layers.

    ``angles`` go with ``qubits``. They are a pulse's frames, or else what it adds to them.
    """
    count = layers = 0
    for pulse in indices:
        count += firsts[pulse + 1, 0] - firsts[pulse, 0]
    gates, turns = np.empty((count, 6), np.int64), np.empty(count, np.complex128)
    frames, depths = np.zeros(charges.shape[1]), np.zeros(charges.shape[1], np.int64)
    count = 0
    for play in range(len(indices)):
        pulse, layer = indices[play], 0
        low, high = firsts[pulse, 1], firsts[pulse + 1, 1]
        for k in range(low, high):
            layer = max(layer, depths[qubits[k]])
            if are_frames:
                frames[qubits[k]] = angles[k]
        for row in range(firsts[pulse, 0], firsts[pulse + 1, 0]):
            phase, layers = 0.0, max(layers, layer + 1)
            for k in range(low, high):
                phase += charges[rows[row, LINE], qubits[k]] * frames[qubits[k]]
                depths[qubits[k]] = layer + 1
            for column in range(ROW):
                gates[count, column] = rows[row, column]
            gates[count, ROW], gates[count, START], gates[count, LAYER] = row, starts[play], layer
            turns[count] = complex(math.cos(phase), -math.sin(phase)) if phase else 1.0
            count += 1
        for k in range(low, high):
            frames[qubits[k]] = (frames[qubits[k]] + angles[k]) % (2 * np.pi)
    return gates, turns, layers


@inlined
def _power(sample: complex) -> float:
    return sample.real * sample.real + sample.imag * sample.imag


@inlined
def _stirred(digest: np.uint64, value: float) -> np.uint64:
    """SplitMix64's finaliser, in which every bit reaches every other."""
    x = digest + np.uint64(np.int64(np.rint(value)))
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@kernel
def describe(
    planes: np.ndarray, rows: np.ndarray, turns_per_area: np.ndarray, is_xy: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's key and peak.

    A key has the area as an angle, in 32-bit fixed point over one turn; the line whose
    predistortion the row takes, if any; and 128 bits for its shape.
    """
    keys, peaks = np.empty((len(rows), 4), np.uint64), np.empty(len(rows), np.complex128)
    is_complex = len(planes) > 1
    for row in range(len(rows)):
        line, low, length = rows[row, LINE], rows[row, OFFSET], rows[row, LENGTH]
        area, peak = 0.0, 0j
        for t in range(low, low + length):
            sample = complex(planes[0, t], planes[1, t] if is_complex else 0.0)
            area += sample.real
            if _power(sample) > _power(peak) or peak == 0:
                peak = sample
        first, second, scale = np.uint64(length), ~np.uint64(length), 1 / peak / SHAPE_STEP
        for t in range(low, low + length):
            step = scale * complex(planes[0, t], planes[1, t] if is_complex else 0.0)
            first, second = _stirred(first, step.real), _stirred(second, step.real)
            if is_complex:
                first, second = _stirred(first, step.imag), _stirred(second, step.imag)
        keys[row, 0] = np.int64(np.rint(area * turns_per_area[line] * 2.0**32)) & 0xFFFFFFFF
        keys[row, 1], keys[row, 2], keys[row, 3] = (line + 1) * is_xy[line], first, second
        peaks[row] = peak
    return keys, peaks


@inlined
def _are_equal(samples: np.ndarray, others: np.ndarray) -> bool:
    differences = 0
    for t in range(len(samples)):
        differences += samples[t] != others[t]
    return differences == 0


@kernel
def first_difference(
    rows: int,
    planes: np.ndarray,
    gates: np.ndarray,
    turns: np.ndarray,
    other_planes: np.ndarray,
    other_gates: np.ndarray,
    other_turns: np.ndarray,
) -> int:
    """A sample before which two jobs play exactly the same. It is ``NEVER`` if they always do."""
    partners, k = np.zeros(rows, np.int64), 0  # 1 + the other row that each was found to equal
    while k < min(len(gates), len(other_gates)):
        same = turns[k] == other_turns[k]
        for column in (LINE, LENGTH, START):
            same &= gates[k, column] == other_gates[k, column]
        if same and partners[gates[k, ROW]] != other_gates[k, ROW] + 1:
            a, b, length = gates[k, OFFSET], other_gates[k, OFFSET], gates[k, LENGTH]
            for part in range(len(planes)):
                same &= _are_equal(planes[part, a : a + length], other_planes[part, b : b + length])
            partners[gates[k, ROW]] = other_gates[k, ROW] + 1
        if not same:
            break
        k += 1
    earliest = NEVER
    for rest in (gates, other_gates):
        for later in range(k, len(rest)):
            earliest = min(earliest, rest[later, START])
    return earliest


@kernel
def number_windows(
    gates: np.ndarray, layers: int, lines: int, height: int, width: int
) -> np.ndarray:
    """Each gate's window of ``height`` lines and ``width`` layers, counting only those in use."""
    numbers = np.zeros((layers // width + 1, lines // height + 1), np.int64)
    windows, count = np.empty(len(gates), np.int64), 0
    for k in range(len(gates)):
        column, band = gates[k, LAYER] // width, gates[k, LINE] // height
        if not numbers[column, band]:
            count += 1
            numbers[column, band] = count
        windows[k] = numbers[column, band] - 1
    return windows
