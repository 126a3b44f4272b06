"""How far propagators are from a target, once everything that is free has been chosen."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qiskit_epoc.control.kernels.compiler import aligned_zeros, kernel, routine
from qiskit_epoc.control.kernels.layout import Derivatives, System
from qiskit_epoc.control.kernels.normal_equations import row_stride
from qiskit_epoc.control.kernels.series import strips_of
from qiskit_epoc.control.kernels.simd import HALF, LANES, at, fma, load, store

# With this ρ, −Im (1 + ρ)²/ρ/(1 + ρ·exp(iθ)) is within a sixth of θ up to 2.6 rad.
_STRAIGHTENING = 0.5


class Comparison(NamedTuple):
    """Room for comparing propagators with a target."""

    overlaps: np.ndarray
    phases: np.ndarray
    errors: np.ndarray  # U†V − 1 for each variant, on the columns that count.
    generator: np.ndarray  # A square matrix, padded to whole strips.
    direction: np.ndarray


@routine
def new_residual(system: System) -> np.ndarray:
    return aligned_zeros(len(system.gains) * system.derivatives.size, system.single.values)


@routine
def new_comparison(system: System) -> Comparison:
    shape, dimension = (len(system.gains), system.qubit_states), system.single.dimension
    side = strips_of(dimension) * HALF
    return Comparison(
        np.empty(shape, np.complex128),
        np.empty(shape, np.complex128),
        np.empty((shape[0], dimension, shape[1]), np.complex128),
        np.empty((side, side), np.complex128),
        new_residual(system),
    )


@routine
def _unit(value: complex) -> complex:
    size = np.sqrt(value.real * value.real + value.imag * value.imag)
    return complex(value.real / size, value.imag / size) if size else 1 + 0j


@routine
def _choose_phases(
    propagators: np.ndarray,
    target: np.ndarray,
    frames: int,
    unseen: int,
    overlaps: np.ndarray,
    phases: np.ndarray,
) -> None:
    variants, rows = len(propagators), len(target)
    for variant in range(variants):
        for row in range(rows):
            total = 0j
            for column in range(target.shape[1]):
                total += propagators[variant, row, column] * target[row, column].conjugate()
            overlaps[variant, row], phases[variant, row] = total, 1
    for turn in range(5 * frames):
        bit, pull = 1 << turn % frames, 0j
        for variant in range(variants):
            for pattern in range(unseen + 1):
                low, high = 0j, 0j
                for row in range(rows):
                    if row & unseen == pattern:
                        term = overlaps[variant, row] * phases[variant, row].conjugate()
                        low, high = (low, high + term) if row & bit else (low + term, high)
                pull += high * low.conjugate()
        pull = _unit(pull)
        for variant in range(variants):
            for row in range(rows):
                if row & bit:
                    phases[variant, row] *= pull
    for variant in range(variants):
        for pattern in range(unseen + 1):
            trace = 0j
            for row in range(rows):
                if row & unseen == pattern:
                    trace += overlaps[variant, row] * phases[variant, row].conjugate()
            trace = _unit(trace)
            for row in range(rows):
                if row & unseen == pattern:
                    phases[variant, row] *= trace


@kernel
def free_phases(
    propagators: np.ndarray, target: np.ndarray, frames: int, unseen: int
) -> np.ndarray:
    """``phases[variant, row]``, such that phases·target is nearest to each propagator.

    Each variant has its own phase for each pattern of the ``unseen`` bits, and so a global one.
    All share a Z rotation on each of ``frames`` qubits.
    """
    shape = len(propagators), len(target)
    overlaps, phases = np.empty(shape, np.complex128), np.empty(shape, np.complex128)
    _choose_phases(propagators, target, frames, unseen, overlaps, phases)
    return phases


@kernel
def verdict(propagators: np.ndarray, target: np.ndarray, turns: np.ndarray) -> tuple[float, float]:
    """The worst infidelity over the variants, and the first one's leakage.

    ``turns`` receives the final Z rotations, if it has room for them.
    """
    size, worst, leaked = len(target), 0.0, 0.0
    shape = len(propagators), size
    overlaps, phases = np.empty(shape, np.complex128), np.empty(shape, np.complex128)
    _choose_phases(propagators, target, len(turns), np.int64(0), overlaps, phases)
    for qubit in range(len(turns)):
        ratio = phases[0, 0] * phases[0, 1 << qubit].conjugate()
        turns[qubit] = math.atan2(ratio.imag, ratio.real)
    for variant in range(len(propagators)):
        trace = 0j
        for row in range(size):
            trace += overlaps[variant, row] * (phases[0, row].conjugate() if len(turns) else 1 + 0j)
        error = 1 - (trace.real * trace.real + trace.imag * trace.imag) / (size * size)
        worst = worst if error <= worst else error
    for row in range(size, propagators.shape[1]):
        for column in range(size):
            value = propagators[0, row, column]
            leaked += value.real * value.real + value.imag * value.imag
    return worst, leaked / size


@routine
def _clear(generator: np.ndarray, dimension: int) -> None:
    for row in range(dimension):
        for column in range(dimension):
            generator[row, column] = 0


@routine
def _pack(derivatives: Derivatives, generator: np.ndarray, packed: np.ndarray, part: int) -> None:
    for index in range(len(derivatives.gather)):
        entry = at(generator, derivatives.gather[index])
        value = derivatives.weights[index] * (entry.real + entry.imag)
        packed[part * derivatives.size + index] = value


@routine
def compare(
    system: System, propagators: np.ndarray, target: np.ndarray, comparison: Comparison
) -> tuple[float, float]:
    """Fill the errors, and return the mean and the worst of 1 − |Tr(V†U)|/d.

    Those are sums of squares, which keep their accuracy where the trace would round to d.
    """
    dimension, inside = propagators.shape[1], target.shape[1]
    overlaps, phases, errors = comparison.overlaps, comparison.phases, comparison.errors
    _choose_phases(propagators, target, system.frames, system.unseen, overlaps, phases)
    mean, worst = 0.0, 0.0
    for variant in range(len(propagators)):
        distance = 0.0
        for row in range(dimension):
            for inner in range(len(target)):
                factor = propagators[variant, inner, row].conjugate() * phases[variant, inner]
                overlaps[variant, inner] = factor
            for column in range(inside):
                total = -1 + 0j if row == column else 0j
                for inner in range(len(target)):
                    total += overlaps[variant, inner] * target[inner, column]
                errors[variant, row, column] = total
                distance += total.real * total.real + total.imag * total.imag
        distance /= 2 * inside
        mean, worst = mean + distance / len(propagators), max(worst, distance)
    return mean, worst


@routine
def straighten(errors: np.ndarray, inside: int) -> None:
    """Make the errors point along the shortest path to the target, as a logarithm would.

    As they are, they give the sine of each angle that is left, which fades for the widest. A
    Möbius map is near enough. Its matrix has a positive Hermitian part, and needs no pivoting.
    """
    rho = _STRAIGHTENING
    for variant in range(len(errors)):
        matrix, trace = errors[variant], 0.0
        for row in range(inside):
            matrix[row, row] += (1 + rho) / rho
        for pivot in range(inside):
            value, matrix[pivot, pivot] = matrix[pivot, pivot], 1
            size = value.real * value.real + value.imag * value.imag
            for column in range(inside):
                matrix[pivot, column] *= complex(value.real / size, -value.imag / size)
            for row in range(inside):
                if row != pivot:
                    factor, matrix[row, pivot] = matrix[row, pivot], 0
                    for column in range(inside):
                        matrix[row, column] -= factor * matrix[pivot, column]
        for row in range(inside):
            for column in range(inside):
                matrix[row, column] *= complex(-(1 + rho) * (1 + rho) / (rho * rho))
            trace += matrix[row, row].imag
        for row in range(inside):
            matrix[row, row] -= complex(0, trace / inside)


@routine
def fill_residual(
    derivatives: Derivatives, comparison: Comparison, inside: int, residual: np.ndarray
) -> None:
    """Pack the generators that would undo the errors."""
    errors, generator = comparison.errors, comparison.generator
    for variant in range(len(errors)):
        _clear(generator, errors.shape[1])
        for row in range(errors.shape[1]):
            share = 0.5j if row < inside else 1j
            for column in range(inside):
                part = share * errors[variant, row, column]
                generator[row, column] += part
                generator[column, row] += part.conjugate()
        _pack(derivatives, generator, residual, variant)


@routine
def release_phases(
    system: System, propagators: np.ndarray, inside: int, comparison: Comparison, matrix: np.ndarray
) -> float:
    """Make the free phases cost next to nothing in ``matrix``.

    Returns the least damping that float32 allows.
    """
    variants, dimension = len(propagators), propagators.shape[1]
    generator, direction = comparison.generator, comparison.direction
    size, largest = len(direction), 1e-30
    stride, turns = row_stride(size), variants + system.frames
    for index in range(size):
        largest = max(largest, float(matrix[index * (stride + 1)]))
    # After the global phases and the frames come the unseen patterns, but for that of zeros.
    for free in range(turns + variants * system.unseen):
        pattern, owner = (free - turns) // variants + 1, (free - turns) % variants
        if free >= turns and pattern & ~system.unseen:
            continue
        for variant in range(variants):
            _clear(generator, dimension)
            for row in range(system.qubit_states):
                if free < turns:
                    is_turned = free >= variants and row >> (free - variants) & 1 == 1
                else:
                    is_turned = variant == owner and row & system.unseen == pattern
                if free == variant and row < inside:
                    generator[row, row] = 1
                elif is_turned:
                    for a in range(dimension):
                        bra = propagators[variant, row, a].conjugate()
                        for b in range(dimension if a < inside else inside):
                            generator[a, b] += bra * propagators[variant, row, b]
            _pack(system.derivatives, generator, direction, variant)
        for row in range(size):
            factor = 4 * largest * direction[row]
            for lane in range(row & -LANES, size if factor else 0, LANES):
                total = fma(factor, load(direction, lane), load(matrix, row * stride + lane))
                store(matrix, row * stride + lane, total)
    return 2e-6 * largest
