"""exp(−iH) on strips of states, by a Taylor series in Horner's form.

Both forms read the states at the offset ``now``, and write them ``stride`` further on.
"""

from __future__ import annotations

import numpy as np

from qiskit_epoc.control.kernels.compiler import routine
from qiskit_epoc.control.kernels.simd import (
    BAND_ROWS,
    HALF,
    LANES,
    add_gathered,
    add_outer,
    at,
    band_like,
    fma,
    half_zeros_like,
    load,
    load_half,
    store,
    tile_of,
    times_minus_i,
)


@routine
def strips_of(dimension: int) -> int:
    return (dimension + HALF - 1) // HALF


@routine
def room_for_series(dimension: int) -> int:
    side = strips_of(dimension) * HALF
    return 4 * (dimension + BAND_ROWS) * LANES + side * side


@routine
def advance_in_bands(
    dimension: int,
    starts: np.ndarray,
    sources: np.ndarray,
    matrix: np.ndarray,
    order: int,
    states: np.ndarray,
    now: int,
    stride: int,
    room: np.ndarray,
) -> None:
    strip = dimension * LANES
    old, new = room, room[2 * (strip + BAND_ROWS * LANES) :]
    for start in range(now, now + strips_of(dimension) * strip, strip):
        for row in range(0, strip, LANES):
            state = load(states, start + row)
            store(old, 2 * row, state)
            store(old, 2 * row + LANES, times_minus_i(state))
        for divisor in range(order, 0, -1):
            factor, top = 1 / divisor, 0
            while top < dimension:  # Several rows at a time hide the latency.
                band, index = band_like(matrix), top // BAND_ROWS
                entry, end = at(starts, index) + top % BAND_ROWS, at(starts, index + 1)
                while entry < end:
                    band = add_gathered(band, matrix, sources, entry, old)
                    entry += BAND_ROWS
                for line in range(len(band)):
                    row = (top + line) * LANES
                    state = fma(factor, band[line], load(states, start + row))
                    store(new, 2 * row, state)
                    store(new, 2 * row + LANES, times_minus_i(state))
                top += len(band)
            old, new = new, old
        for row in range(0, strip, LANES):
            store(states, start + stride + row, load(old, 2 * row))


@routine
def advance_whole(
    dimension: int,
    matrix: np.ndarray,
    order: int,
    states: np.ndarray,
    now: int,
    stride: int,
    room: np.ndarray,
) -> None:
    """For a real H, two terms at a time: Σ (−H²)^k/(2k)!·(X + Y/(2k + 1)), with Y = −iHX."""
    side, strip = strips_of(dimension) * HALF, dimension * LANES
    padded = strip + BAND_ROWS * LANES
    turned, old, new, square = 0, padded, 2 * padded, 3 * padded
    for top in range(0, side, HALF):
        for left in range(0, side, HALF):
            tile = tile_of(half_zeros_like(matrix))
            for k in range(dimension):
                tile = add_outer(tile, matrix, k * side + top, load_half(matrix, k * side + left))
            for line in range(HALF):
                store(room, square + (top + line) * side + left, tile[line])
    for start in range(now, now + side // HALF * strip, strip):
        share, top = 1 / (order | 1), 0
        while top < dimension:
            band = band_like(matrix)
            for k in range(dimension):
                band = add_outer(band, matrix, k * side + top, load(states, start + k * LANES))
            for line in range(len(band)):
                row, state = (top + line) * LANES, times_minus_i(band[line])
                store(room, turned + row, state)
                store(room, old + row, fma(share, state, load(states, start + row)))
            top += len(band)
        for power in range(order & -2, 0, -2):
            share, factor, top = 1 / (power - 1), -1 / (power * (power - 1)), 0
            while top < dimension:
                band = band_like(matrix)
                for k in range(dimension):
                    state = load(room, old + k * LANES)
                    band = add_outer(band, room, square + k * side + top, state)
                for line in range(len(band)):
                    row = (top + line) * LANES
                    state = fma(share, load(room, turned + row), load(states, start + row))
                    store(room, new + row, fma(factor, band[line], state))
                top += len(band)
            old, new = new, old
        for row in range(0, strip, LANES):
            store(states, start + stride + row, load(room, old + row))
