"""Propagation through a pulse, and the derivatives of the result by every amplitude."""

from __future__ import annotations

import numpy as np

from qiskit_epoc.control.kernels.compiler import aligned_zeros, kernel, routine
from qiskit_epoc.control.kernels.layout import Derivatives, Sparse
from qiskit_epoc.control.kernels.simd import (
    HALF,
    LANES,
    accumulate,
    add_outer,
    at,
    fma,
    half_zeros_like,
    load,
    load_half,
    scale,
    store,
    tile_of,
    times_minus_i,
)


@routine
def strips_of(dimension: int) -> int:
    return (dimension + HALF - 1) // HALF


@kernel
def propagate(
    hamiltonian: Sparse,
    variant: int,
    amplitudes: np.ndarray,
    steps_ns: np.ndarray,
    tolerance: float,
    history: np.ndarray,
    angles: np.ndarray,
) -> np.ndarray:
    """The propagator of ``amplitudes[slot, control]`` times ``initial``, up to global phase.

    Every slot lasts for the same number of ``steps_ns``.
    Each step is a Taylor series in Horner's form, cut where a term falls below ``tolerance``.
    If ``history`` is not empty it receives the propagator before and after every step, and
    ``angles`` receives the diagonal of H·step/2.
    """
    dimension, width, sources, variants, initial = hamiltonian
    values = variants[variant]
    entries, controls = len(sources), amplitudes.shape[1]
    strips, strip = strips_of(dimension), dimension * LANES
    record, substeps = len(history) > 0, len(steps_ns) // len(amplitudes)
    states = history if record else aligned_zeros(strips * strip, values)
    stride = strips * strip if record else 0
    states[: strips * strip] = 0
    for row in range(dimension):
        for column in range(dimension):
            offset = column // HALF * strip + row * LANES + column % HALF
            states[offset] = initial[row, column].real
            states[offset + HALF] = initial[row, column].imag
    matrix = aligned_zeros(entries, values)
    terms = aligned_zeros(4 * strip, values)

    for step in range(len(steps_ns)):
        for entry in range(0, entries, LANES):
            total = load(values, controls * entries + entry)
            for k in range(controls):
                total = fma(
                    amplitudes[step // substeps, k], load(values, k * entries + entry), total
                )
            store(matrix, entry, scale(steps_ns[step], total))
        norm = 0.0
        for row in range(dimension):
            row_sum = 0.0
            for entry in range(row * width, (row + 1) * width):
                row_sum += abs(at(matrix, entry))
            norm = max(norm, row_sum)
            if record:
                angles[step * dimension + row] = at(matrix, row * width) / 2
        order, power, allowed = 1, norm * norm, 2 * tolerance
        while power > allowed:
            order += 1
            power *= norm
            allowed *= order + 1

        for start in range(step * stride, step * stride + strips * strip, strip):
            old, new = 0, 2 * strip
            for row in range(0, strip, LANES):
                state = load(states, start + row)
                store(terms, row, state)
                store(terms, strip + row, times_minus_i(state))
            for divisor in range(order, 0, -1):
                factor = 1 / divisor
                # Two rows at a time hide the latency of the multiply-adds.
                for upper in range(0, dimension, 2):
                    lower = min(upper + 1, dimension - 1)
                    a, b = upper * width, lower * width
                    first = scale(at(matrix, a), load(terms, old + at(sources, a)))
                    second = scale(at(matrix, b), load(terms, old + at(sources, b)))
                    for k in range(1, width):
                        first = fma(at(matrix, a + k), load(terms, old + at(sources, a + k)), first)
                        second = fma(
                            at(matrix, b + k), load(terms, old + at(sources, b + k)), second
                        )
                    first = fma(factor, first, load(states, start + upper * LANES))
                    second = fma(factor, second, load(states, start + lower * LANES))
                    store(terms, new + upper * LANES, first)
                    store(terms, new + lower * LANES, second)
                    store(terms, new + strip + upper * LANES, times_minus_i(first))
                    store(terms, new + strip + lower * LANES, times_minus_i(second))
                old, new = new, old
            for row in range(0, strip, LANES):
                store(states, start + stride + row, load(terms, old + row))

    result = np.empty((dimension, dimension), np.complex128)
    for row in range(dimension):
        for column in range(dimension):
            offset = len(steps_ns) * stride + column // HALF * strip + row * LANES + column % HALF
            result[row, column] = complex(at(states, offset), at(states, offset + HALF))
    return result


@routine
def _sinc(x: float) -> float:
    """sin(x)/x, to 1e-4 for |x| ≤ 2."""
    s = x * x
    return 1 + s * (-1 / 6 + s * (1 / 120 + s * (-1 / 5040 + s * (1 / 362880))))


@kernel
def differentiate(
    derivatives: Derivatives,
    dimension: int,
    steps_ns: np.ndarray,
    substeps: int,
    history: np.ndarray,
    angles: np.ndarray,
    jacobian: np.ndarray,
) -> None:
    """Fill ``jacobian[slot, control]`` with G = ∫ M†H_kM dt over the slot, so that dU = −i·U·G·du.

    M is taken in the middle of each step, in the frame that turns with the diagonal of H. That
    frame contributes a sinc to each entry, which keeps long steps accurate under strong Z controls.
    """
    starts, rows, columns, imaginary, values, gather, weights, size = derivatives
    controls, strips, strip = len(starts) - 1, strips_of(dimension), dimension * LANES
    side = strips * HALF
    wanted = strips_of(gather[-1] % side + 1)  # Tiles among leaked states are not needed.
    packed_in_place = len(gather) == side * side
    middle = aligned_zeros(strips * strip, values)
    mixed = aligned_zeros(2 * strips * strip, values)
    square = aligned_zeros(side * side, values)
    factors = np.empty_like(values)
    jacobian[: len(steps_ns) // substeps * controls * size] = 0

    for step in range(len(steps_ns)):
        before = step * strips * strip
        for row in range(dimension):
            half = at(angles, step * dimension + row) / 2
            sine, cosine = half * _sinc(half), 1 - half * half * _sinc(half / 2) ** 2 / 2
            for offset in range(row * LANES, strips * strip, strip):
                early = load(history, before + offset)
                late = load(history, before + strips * strip + offset)
                turned = scale(sine * cosine, times_minus_i(fma(-1, late, early)))
                state = fma(0.5 - sine * sine, fma(1, late, early), turned)
                store(middle, offset, state)
                # [Re + Im | Im − Re] of the row, and of i times the row.
                packed = fma(1, times_minus_i(state), state)
                store(mixed, offset, packed)
                store(mixed, strips * strip + offset, scale(-1, times_minus_i(packed)))
        for entry in range(len(values)):
            gap = at(angles, step * dimension + at(rows, entry))
            gap -= at(angles, step * dimension + at(columns, entry))
            factors[entry] = at(values, entry) * _sinc(gap)

        for k in range(controls):
            target = (step // substeps * controls + k) * size
            for left in range(strips):
                for right in range(strips if left < wanted else wanted):
                    tile = tile_of(half_zeros_like(values))
                    for entry in range(at(starts, k), at(starts, k + 1)):
                        source = (at(imaginary, entry) * strips + right) * strip
                        source += at(columns, entry) * LANES
                        row = left * strip + at(rows, entry) * LANES
                        factor = at(factors, entry)
                        tile = add_outer(tile, middle, row, scale(factor, load_half(mixed, source)))
                        other = scale(factor, load_half(mixed, source + HALF))
                        tile = add_outer(tile, middle, row + HALF, other)
                    corner = (left * side + right) * HALF
                    if packed_in_place:
                        accumulate(jacobian, target + corner, side, steps_ns[step], tile)
                    else:
                        for line in range(HALF):
                            store(square, corner + line * side, scale(steps_ns[step], tile[line]))
            if not packed_in_place:
                for index in range(len(gather)):
                    change = at(weights, index) * at(square, at(gather, index))
                    jacobian[np.uintp(target + index)] += change
