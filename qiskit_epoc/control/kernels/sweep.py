"""Propagation through a pulse, and the derivatives of the result by every amplitude."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qiskit_epoc.control.kernels.compiler import aligned_empty, aligned_zeros, kernel, routine
from qiskit_epoc.control.kernels.layout import Derivatives, Sparse
from qiskit_epoc.control.kernels.series import (
    advance_in_bands,
    advance_whole,
    room_for_series,
    strips_of,
)
from qiskit_epoc.control.kernels.simd import (
    BAND_ROWS,
    HALF,
    LANES,
    accumulate,
    add_outer,
    at,
    fma,
    half_zeros_like,
    load,
    load_half,
    polynomial,
    scale,
    store,
    tile_of,
    times,
    times_minus_i,
    zeros_like,
)

# sin(x)/x and cos(x) as series in x², to 1e-4 for |x| ≤ 8.
_SINC = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(13, -1, -1))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(13, -1, -1))


class Sweep(NamedTuple):
    """The propagator before and after each of ``recorded`` steps, and the diagonal of H·step/2.

    Each variant has a record of its own. With none recorded, the steps overwrite one another.
    """

    recorded: int
    history: np.ndarray
    angles: np.ndarray
    turns: np.ndarray  # Room for their sines, and then their cosines.
    spare: np.ndarray


@routine
def new_sweep(hamiltonian: Sparse, recorded: int) -> Sweep:
    dimension, like = hamiltonian.dimension, hamiltonian.values
    states = len(like) * (recorded + 1)
    return Sweep(
        recorded,
        # A band of rows, or a vector of angles, may reach past the end.
        aligned_empty((states * strips_of(dimension) * dimension + BAND_ROWS) * LANES, like),
        aligned_zeros(states * dimension + LANES, like),
        aligned_empty(2 * (recorded * dimension + LANES), like),
        aligned_empty(like.shape[1] // len(hamiltonian.norms) + room_for_series(dimension), like),
    )


@routine
def propagate(
    hamiltonian: Sparse,
    amplitudes: np.ndarray,
    steps_ns: np.ndarray,
    tolerance: float,
    sweep: Sweep,
    propagators: np.ndarray,
) -> None:
    """Fill ``propagators[variant]`` for ``amplitudes[slot, control]``, up to global phase.

    Every slot lasts for the same number of ``steps_ns``.
    Each step is a Taylor series, cut where a term falls below ``tolerance``.
    """
    dimension, diagonals, starts, sources, variants, norms, initial = hamiltonian
    recorded, states, angles, _, matrix = sweep
    entries, controls = variants.shape[1] // len(norms), amplitudes.shape[1]
    strip, substeps = dimension * LANES, len(steps_ns) // len(amplitudes)
    whole = strips_of(dimension) * strip
    stride, turn = (whole, dimension) if recorded else (0, 0)
    room = matrix[entries:]
    for variant in range(len(propagators)):
        values, now = variants[variant], variant * (recorded + 1) * whole
        angle, slot, left = variant * (recorded + 1) * dimension, 0, substeps
        for offset in range(whole):
            states[now + offset] = 0
        for row in range(dimension):
            for column in range(dimension):
                offset = now + column // HALF * strip + row * LANES + column % HALF
                states[offset] = initial[row, column].real
                states[offset + HALF] = initial[row, column].imag

        for step in range(len(steps_ns)):
            step_ns, first = at(steps_ns, step), slot * controls
            for entry in range(0, entries, LANES):
                total = load(values, controls * entries + entry)
                for k in range(controls):
                    total = fma(at(amplitudes, first + k), load(values, k * entries + entry), total)
                store(matrix, entry, scale(step_ns, total))
            mixing, largest = at(norms, controls), 0.0
            for k in range(controls):
                mixing += abs(at(amplitudes, first + k)) * at(norms, k)
            for row in range(dimension):
                diagonal = at(matrix, at(diagonals, row))
                angles[np.uintp(angle + row)] = diagonal / 2
                largest = abs(diagonal) if abs(diagonal) > largest else largest
            norm = largest + mixing * step_ns
            order, power, allowed = 1, norm * norm, 2 * tolerance
            while power > allowed:
                order += 1
                power *= norm
                allowed *= order + 1

            if len(starts):
                advance_in_bands(
                    dimension, starts, sources, matrix, order, states, now, stride, room
                )
            else:
                advance_whole(dimension, matrix, order, states, now, stride, room)
            now, angle, left = now + stride, angle + turn, left - 1
            if not left:
                slot, left = slot + 1, substeps

        for row in range(dimension):
            for column in range(dimension):
                offset = now + column // HALF * strip + row * LANES + column % HALF
                value = complex(at(states, offset), at(states, offset + HALF))
                propagators[variant, row, column] = value


@kernel
def play(
    hamiltonian: Sparse, samples: np.ndarray, dt_ns: float, longest_ns: float, result: np.ndarray
) -> None:
    """Fill ``result`` with each variant's propagator for ``samples[sample, control]``, exactly."""
    substeps, (count, controls) = math.ceil(dt_ns / longest_ns), samples.shape
    amplitudes, steps_ns = np.empty((count, controls)), np.empty(count * substeps)
    slots, slot_ns = 0, 0.0
    for sample in range(count):
        is_same = sample > 0 and slot_ns + dt_ns <= longest_ns  # A run of equals is one slot.
        for k in range(controls):
            amplitudes[slots, k] = samples[sample, k]
            is_same = is_same and samples[sample, k] == samples[sample - 1, k]
        slots, slot_ns = (slots, slot_ns + dt_ns) if is_same else (slots + 1, dt_ns)
        for step in range((slots - 1) * substeps, slots * substeps):
            steps_ns[step] = slot_ns / substeps
    sweep = new_sweep(hamiltonian, np.int64(0))
    propagate(hamiltonian, amplitudes[:slots], steps_ns[: slots * substeps], 1e-14, sweep, result)


@routine
def spare_for_derivatives(derivatives: Derivatives, dimension: int) -> np.ndarray:
    side, like = strips_of(dimension) * HALF, derivatives.values
    return aligned_zeros(7 * side * side + len(like), like)


@routine
def differentiate(
    derivatives: Derivatives,
    dimension: int,
    steps_ns: np.ndarray,
    substeps: int,
    sweep: Sweep,
    variant: int,
    spare: np.ndarray,
    jacobian: np.ndarray,
) -> None:
    """Fill ``jacobian[slot, control]`` with G = ∫ M†H_kM dt over the slot, so that dU = −i·U·G·du.

    M is taken in the middle of each step, in the frame that turns with the diagonal of H. That
    frame contributes a sinc to each entry, which keeps long steps accurate under strong Z controls.
    """
    starts, places, values, gather, weights, size = derivatives
    history, angles = sweep.history, sweep.angles
    controls, strips, strip = len(starts) - 1, strips_of(dimension), dimension * LANES
    side, whole = strips * HALF, strips * strip
    wanted = strips_of(gather[-1] % side + 1)  # Tiles among leaked states are not needed.
    is_square = len(gather) == side * side
    middle, mixed, square = spare, spare[whole:], spare[3 * whole :]
    factors, slot, substep = square[side * side :], 0, 0
    sines, cosines = sweep.turns, sweep.turns[len(sweep.turns) // 2 :]
    for index in range(0, len(steps_ns) * dimension, LANES):
        turns = load(angles, variant * (sweep.recorded + 1) * dimension + index)
        squares = times(turns, turns)
        store(sines, index, times(turns, polynomial(_SINC, squares)))
        store(cosines, index, polynomial(_COSINE, squares))

    for step in range(len(steps_ns)):
        record = variant * (sweep.recorded + 1) + step
        before, angle = record * whole, record * dimension
        for left in range(0, whole, strip):
            for row in range(dimension):
                offset = left + row * LANES
                early, late = load(history, before + offset), load(history, before + whole + offset)
                sine = at(sines, step * dimension + row)
                cosine = at(cosines, step * dimension + row)
                turned = scale(sine, times_minus_i(fma(-1, late, early)))
                state = scale(0.5, fma(cosine, fma(1, late, early), turned))
                store(middle, offset, state)
                # [Re + Im | Im − Re] of the row, and of i times the row.
                packed = fma(1, times_minus_i(state), state)
                store(mixed, offset, packed)
                store(mixed, whole + offset, scale(-1, times_minus_i(packed)))
        for entry in range(at(starts, controls)):
            gap = at(angles, angle + at(places, 3 * entry))
            factors[entry] = gap - at(angles, angle + at(places, 3 * entry + 1))
        for entry in range(0, len(values), LANES):
            gaps = load(factors, entry)
            sincs = scale(at(steps_ns, step), polynomial(_SINC, times(gaps, gaps)))
            store(factors, entry, times(load(values, entry), sincs))

        for k in range(controls):
            target = (slot * controls + k) * size
            for left in range(strips):
                for right in range(strips if left < wanted else wanted):
                    tile = tile_of(half_zeros_like(values))
                    for entry in range(at(starts, k), at(starts, k + 1)):
                        source = at(places, 3 * entry + 2) * whole + right * strip
                        source += at(places, 3 * entry + 1) * LANES
                        row = left * strip + at(places, 3 * entry) * LANES
                        factor = at(factors, entry)
                        tile = add_outer(tile, middle, row, scale(factor, load_half(mixed, source)))
                        other = scale(factor, load_half(mixed, source + HALF))
                        tile = add_outer(tile, middle, row + HALF, other)
                    corner = (left * side + right) * HALF
                    if is_square and substep:
                        accumulate(jacobian, target + corner, side, 1, tile)
                    elif is_square:
                        for line in range(HALF):
                            store(jacobian, target + corner + line * side, tile[line])
                    else:
                        for line in range(HALF):
                            store(square, corner + line * side, tile[line])
            if not is_square:
                for lane in range(0, 0 if substep else size, LANES):
                    store(jacobian, target + lane, zeros_like(values))
                for index in range(len(gather)):
                    change = at(weights, index) * at(square, at(gather, index))
                    jacobian[np.uintp(target + index)] += change
        slot, substep = (slot + 1, 0) if substep + 1 == substeps else (slot, substep + 1)
