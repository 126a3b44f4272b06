"""How far propagators are from a target, once everything that is free has been chosen."""

from __future__ import annotations

import numpy as np

from qiskit_epoc.control.kernels.compiler import kernel, routine
from qiskit_epoc.control.kernels.layout import System
from qiskit_epoc.control.kernels.normal_equations import row_stride
from qiskit_epoc.control.kernels.simd import HALF
from qiskit_epoc.control.kernels.sweep import strips_of


@routine
def _unit(value: complex) -> complex:
    return value / abs(value) if value else 1 + 0j


@kernel
def free_phases(
    propagators: np.ndarray, target: np.ndarray, frames: int, unseen: int
) -> np.ndarray:
    """``phases[variant, row]``, such that phases·target is nearest to each propagator.

    Each variant has its own phase for each pattern of the ``unseen`` bits, and so a global one.
    All share a Z rotation on each of ``frames`` qubits.
    """
    variants, rows = len(propagators), len(target)
    overlaps = np.zeros((variants, rows), np.complex128)
    phases = np.ones((variants, rows), np.complex128)
    for variant in range(variants):
        for row in range(rows):
            for column in range(target.shape[1]):
                overlaps[variant, row] += (
                    propagators[variant, row, column] * target[row, column].conjugate()
                )
    for _ in range(5 if frames else 1):
        for qubit in range(frames):
            pull = 0j
            for variant in range(variants):
                for pattern in range(unseen + 1):
                    low, high = 0j, 0j
                    for row in range(rows):
                        if row & unseen == pattern:
                            term = overlaps[variant, row] * phases[variant, row].conjugate()
                            is_set = row >> qubit & 1
                            low, high = (low, high + term) if is_set else (low + term, high)
                    pull += high * low.conjugate()
            for variant in range(variants):
                for row in range(rows):
                    phases[variant, row] *= _unit(pull) if row >> qubit & 1 else 1
    for variant in range(variants):
        traces = np.zeros(unseen + 1, np.complex128)
        for row in range(rows):
            traces[row & unseen] += overlaps[variant, row] * phases[variant, row].conjugate()
        for row in range(rows):
            phases[variant, row] *= _unit(traces[row & unseen])
    return phases


@routine
def _pack(system: System, generator: np.ndarray, packed: np.ndarray) -> None:
    side = strips_of(len(generator)) * HALF
    for index, offset in enumerate(system.derivatives.gather):
        entry = generator[offset // side, offset % side]
        packed[index] = system.derivatives.weights[index] * (entry.real + entry.imag)


@routine
def residuals(
    system: System, propagators: np.ndarray, target: np.ndarray, residual: np.ndarray
) -> tuple[float, float]:
    """Pack the generators that turn ``propagators`` toward ``target``.

    Returns the mean and the worst of 1 − |Tr(V†U)|/d, as sums of squares, which keep their
    accuracy where the trace would round to d.
    """
    dimension, inside = propagators.shape[1], target.shape[1]
    phases = free_phases(propagators, target, system.frames, system.unseen)
    mean, worst = 0.0, 0.0
    for variant in range(len(propagators)):
        overlap = np.zeros((dimension, dimension), np.complex128)
        for inner in range(len(target)):
            for row in range(dimension):
                factor = propagators[variant, inner, row].conjugate() * phases[variant, inner]
                for column in range(inside):
                    overlap[row, column] += factor * target[inner, column]
        generator, distance = np.zeros_like(overlap), 0.0
        for row in range(dimension):
            for column in range(inside):
                error = overlap[row, column] - (row == column)
                distance += (error.real**2 + error.imag**2) / (2 * inside)
                share = 0.5j * error if row < inside else 1j * error
                generator[row, column] += share
                generator[column, row] += share.conjugate()
        _pack(system, generator, residual[variant * system.derivatives.size :])
        mean, worst = mean + distance / len(propagators), max(worst, distance)
    return mean, worst


@routine
def release_phases(
    system: System, propagators: np.ndarray, inside: int, matrix: np.ndarray
) -> float:
    """Make the free phases cost next to nothing in ``matrix``. Returns its largest entry before."""
    variants, dimension, size = len(propagators), propagators.shape[1], system.derivatives.size
    stride, largest = row_stride(variants * size), 1e-30
    for index in range(variants * size):
        largest = max(largest, matrix[index * (stride + 1)])
    qubit_states, turns = system.qubit_states, variants + system.frames
    # After the global phases and the frames come the unseen patterns, but for that of zeros.
    for free in range(turns + variants * system.unseen):
        pattern, owner = (free - turns) // variants + 1, (free - turns) % variants
        if free >= turns and pattern & ~system.unseen:
            continue
        direction = np.zeros(variants * size, np.float32)
        for variant in range(variants):
            generator = np.zeros((dimension, dimension), np.complex128)
            for row in range(qubit_states):
                if free < turns:
                    is_turned = free >= variants and row >> (free - variants) & 1 == 1
                else:
                    is_turned = variant == owner and row & system.unseen == pattern
                if free == variant and row < inside:
                    generator[row, row] = 1
                elif is_turned:
                    line = propagators[variant, row]
                    for a in range(dimension):
                        for b in range(dimension):
                            generator[a, b] += line[a].conjugate() * line[b]
            _pack(system, generator, direction[variant * size :])
        for row in range(len(direction)):
            factor = np.float32(4 * largest * direction[row])
            for column in range(row, len(direction) if factor else 0):
                matrix[np.uintp(row * stride + column)] += factor * direction[np.uintp(column)]
    return largest
