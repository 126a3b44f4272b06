"""J·W·Jᵀ and its Cholesky factor, in float32 on matrices padded to whole vectors.

BLAS would do this, but its threads are process-wide state: they compete with the solver's own,
and their number changes the rounding, and so the samples.
"""

from __future__ import annotations

import numpy as np

from qiskit_epoc.control.kernels.compiler import inlined, routine
from qiskit_epoc.control.kernels.simd import (
    BAND_ROWS,
    LANES,
    accumulate,
    add_outer,
    at,
    band_like,
    dot,
    fma,
    load,
    scale,
    store,
    times,
)

# Rows of the Jacobian that are gathered at a time, so that they stay in the cache.
PANEL_ROWS = 72
_AFTER_DIAGONAL = np.repeat(np.array([0, 1], np.float32), LANES)


@routine
def row_stride(size: int) -> int:
    """An odd number of vectors, so that a column does not fall into a single cache set."""
    return (size // LANES | 1) * LANES


@inlined
def _add_products(
    result: np.ndarray, rows: np.ndarray, end: int, stride: int, top: int, left: int, factor: float
) -> None:
    """Add one tile of factor·rowsᵀ·rows to ``result``, for the rows before the offset ``end``."""
    tile, start = band_like(rows), 0
    while start < end:
        tile = add_outer(tile, rows, start + top, load(rows, start + left))
        start += stride
    accumulate(result, top * stride + left, stride, factor, tile)


@routine
def gram(
    jacobian: np.ndarray, weights: np.ndarray, size: int, panel: np.ndarray, result: np.ndarray
) -> None:
    """The upper triangle of Σ weights[v]·jacobian[v]·jacobian[v]ᵀ."""
    stride, end = row_stride(size), 0
    for offset in range(len(result)):
        result[offset] = 0
    for variable in range(len(weights)):
        root = np.sqrt(weights[variable])
        for lane in range(0, size, LANES):
            store(panel, end + lane, scale(root, load(jacobian, variable * size + lane)))
        end += stride * (root > 0)  # Without a branch, which could not be foreseen.
        if end == PANEL_ROWS * stride or variable == len(weights) - 1:
            for left in range(0, size, LANES):
                for top in range(0, left + LANES, BAND_ROWS):
                    _add_products(result, panel, end, stride, top, left, 1.0)
            end = 0


@routine
def factorise(matrix: np.ndarray, damping: float, size: int, factor: np.ndarray) -> None:
    """The upper Cholesky factor of matrix + damping. An extra row has its diagonal's inverse."""
    stride = row_stride(size)
    for top in range(0, size, BAND_ROWS):
        first = top & -LANES
        for left in range(first, size, LANES):
            for start in range(top * stride, (top + BAND_ROWS) * stride, stride):
                store(factor, start + left, load(matrix, start + left))
            _add_products(factor, factor, top * stride, stride, top, left, -1.0)
        for row in range(top, top + BAND_ROWS):
            start = row * stride
            # No pivot is below the damping, except through rounding.
            square = at(factor, start + row)
            inverse = 1 / np.sqrt((square if square > 0 else 0.0) + damping)
            factor[size * stride + row] = inverse
            for lane in range(first, size, LANES):
                line = scale(inverse, load(factor, start + lane))
                if lane == first:
                    line = times(line, load(_AFTER_DIAGONAL, LANES - 1 - (row - first)))
                store(factor, start + lane, line)
                for below in range(row + 1, top + BAND_ROWS):
                    offset = below * stride + lane
                    share = -at(factor, start + below)
                    store(factor, offset, fma(share, line, load(factor, offset)))


@routine
def substitute(factor: np.ndarray, size: int, vector: np.ndarray) -> None:
    """Replace ``vector`` by the solution of the factorised equations."""
    stride = row_stride(size)
    inverses = size * stride
    for row in range(size):
        solved = at(vector, row) * at(factor, inverses + row)
        for lane in range(row & -LANES, size, LANES):
            store(vector, lane, fma(-solved, load(factor, row * stride + lane), load(vector, lane)))
    for lane in range(0, size, LANES):
        store(vector, lane, times(load(vector, lane), load(factor, inverses + lane)))
    for row in range(size - 1, -1, -1):
        first = row & -LANES
        known = dot(factor, row * stride + first, vector, first, size - first)
        vector[row] = (at(vector, row) - known) * at(factor, inverses + row)
