"""What a block does to each qubit's Pauli operators, as inputs to the duration estimate."""

from __future__ import annotations

import numpy as np

from qiskit_epoc.control.kernels.compiler import kernel, routine


@routine
def _singular_values(block: np.ndarray, out: np.ndarray) -> None:
    """Of a 3×3 matrix, largest first, from the roots of a cubic."""
    gram = np.zeros((3, 3))
    for i in range(3):
        for j in range(3):
            for k in range(3):
                gram[i, j] += block[i, k] * block[j, k]
    mean = (gram[0, 0] + gram[1, 1] + gram[2, 2]) / 3
    a, b, c = gram[0, 0] - mean, gram[1, 1] - mean, gram[2, 2] - mean
    x, y, z = gram[0, 1], gram[0, 2], gram[1, 2]
    spread = np.sqrt((a * a + b * b + c * c + 2 * (x * x + y * y + z * z)) / 6) + 1e-30
    determinant = a * b * c + 2 * x * y * z - a * z * z - b * y * y - c * x * x
    angle = np.arccos(min(max(determinant / (2 * spread**3), -1.0), 1.0)) / 3
    for k in range(3):
        out[k] = np.sqrt(max(mean + 2 * spread * np.cos(angle - 2 * np.pi * k / 3), 0.0))


@routine
def _pauli_image(unitary: np.ndarray, qubit: int, axis: int, image: np.ndarray) -> None:
    """``image[x, z]`` is the weight of the Pauli string with those bit masks in U·σ·U†."""
    size, bit = len(unitary), 1 << qubit
    work = np.zeros((size, size), np.complex128)
    for k in range(size):
        sign = -1 if k & bit else 1
        source = k if axis == 2 else k ^ bit
        factor = 1 + 0j if axis == 0 else 1j * sign if axis == 1 else sign + 0j
        for row in range(size):
            left = factor * unitary[row, source]
            for column in range(row + 1):
                work[row ^ column, row] += left * unitary[column, k].conjugate()
    for x in range(size):
        for row in range(size):
            if row ^ x > row:
                work[x, row] = work[x, row ^ x].conjugate()
        half = 1
        while half < size:
            for low in range(size):
                if not low & half:
                    a, b = work[x, low], work[x, low | half]
                    work[x, low], work[x, low | half] = a + b, a - b
            half *= 2
        for z in range(size):
            image[x, z] = (work[x, z].real + work[x, z].imag) / size


@kernel
def features_of(unitary: np.ndarray) -> np.ndarray:
    """Features that Z rotations before and after the block do not change.

    First ``[direction, qubit, input, pattern]``: how much of X and Y (input 0) or Z (input 1) ends
    in strings of each pattern of I, X or Y, and Z, under U and under U†. Input 2 is the part
    of Z that ends in Z strings with its sign flipped. Then
    ``[from, to, 3]``: the singular values of the map between two qubits' Bloch vectors.
    """
    size = len(unitary)
    qubits = 2 if size == 4 else 3
    patterns = 3**qubits
    features = np.zeros(6 * qubits * patterns + 3 * qubits * qubits)
    image, blocks = np.empty((size, size)), np.empty((qubits, 3, 3))
    inverse = np.empty_like(unitary)
    pattern_of = np.zeros((size, size), np.int64)
    for x in range(size):
        for z in range(size):
            inverse[x, z] = unitary[z, x].conjugate()
            for q in range(qubits - 1, -1, -1):
                pattern_of[x, z] = 3 * pattern_of[x, z] + (1 if x >> q & 1 else 2 * (z >> q & 1))
    for direction in range(2):
        for qubit in range(qubits):
            for axis in range(3):
                _pauli_image(inverse if direction else unitary, qubit, axis, image)
                start = ((direction * qubits + qubit) * 3 + axis // 2) * patterns
                share = 1.0 if axis == 2 else 0.5
                for x in range(size):
                    for z in range(size):
                        features[start + pattern_of[x, z]] += share * image[x, z] ** 2
                for z in range(size if axis == 2 else 0):
                    features[start + patterns + pattern_of[0, z]] = min(image[0, z], 0) ** 2
                for to in range(qubits):
                    bit = 1 << to
                    blocks[to, axis, 0] = image[bit, 0]
                    blocks[to, axis, 1] = image[bit, bit]
                    blocks[to, axis, 2] = image[0, bit]
            for to in range(0 if direction else qubits):
                _singular_values(
                    blocks[to], features[6 * qubits * patterns + 3 * (qubit * qubits + to) :]
                )
    for index in range(6 * qubits * patterns):
        features[index] = np.sqrt(features[index])
    return features


@kernel
def interaction_of(features: np.ndarray) -> float:
    """The sum of a two-qubit gate's KAK coordinates, in units of a CX's.

    The singular values are products of the coordinates' cosines, and of their sines, in pairs.
    """
    stay, cross = features[-12:-9], features[-9:-6]
    total = 0.0
    for k in range(3):
        total += np.arccos(min(max(stay[2 - k] - cross[k], -1.0), 1.0))
    return total / np.pi
