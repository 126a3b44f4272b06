"""J·W·Jᵀ and its Cholesky factor, in float32 on matrices padded to whole vectors.

BLAS would do this, but its threads are process-wide state: they compete with the solver's own,
and their number changes the rounding, and so the samples.
"""

from __future__ import annotations

import numpy as np

from qiskit_epoc.control.kernels.compiler import routine
from qiskit_epoc.control.kernels.simd import (
    LANES,
    TILE_ROWS,
    accumulate,
    add_outer,
    at,
    dot,
    fma,
    load,
    scale,
    store,
    tile_of,
    zeros_like,
)

# Rows of the Jacobian that are gathered at a time, so that they stay in the cache.
PANEL_ROWS = 96


@routine
def row_stride(size: int) -> int:
    """An odd number of vectors, so that a column does not fall into a single cache set."""
    return (size // LANES | 1) * LANES


@routine
def _add_products(
    result: np.ndarray, rows: np.ndarray, count: int, size: int, top: int, factor: float
) -> None:
    """Add factor·rowsᵀ·rows to one band of the upper triangle of ``result``."""
    stride = row_stride(size)
    for left in range(top // LANES * LANES, size, LANES):
        tile = tile_of(zeros_like(rows))
        for start in range(0, count * stride, stride):
            tile = add_outer(tile, rows, start + top, load(rows, start + left))
        accumulate(result, top * stride + left, stride, factor, tile)


@routine
def gram(
    jacobian: np.ndarray, weights: np.ndarray, size: int, panel: np.ndarray, result: np.ndarray
) -> None:
    """The upper triangle of Σ weights[v]·jacobian[v]·jacobian[v]ᵀ."""
    stride = row_stride(size)
    result[:] = 0
    count = 0
    for variable in range(len(weights)):
        if weights[variable] > 0:
            root = np.sqrt(weights[variable])
            for lane in range(0, size, LANES):
                row = load(jacobian, variable * size + lane)
                store(panel, count * stride + lane, scale(root, row))
            count += 1
        if count == PANEL_ROWS or variable == len(weights) - 1:
            for top in range(0, size, TILE_ROWS):
                _add_products(result, panel, count, size, top, 1.0)
            count = 0


@routine
def factorise(matrix: np.ndarray, damping: float, size: int, factor: np.ndarray) -> None:
    """The upper Cholesky factor of matrix + damping, with its diagonal moved to an extra row."""
    stride = row_stride(size)
    for offset in range(0, size * stride, LANES):
        store(factor, offset, load(matrix, offset))
    for row in range(size):
        top, first, start = row // TILE_ROWS * TILE_ROWS, row // LANES * LANES, row * stride
        if row == top:
            _add_products(factor, factor, top, size, top, -1.0)
        for lane in range(first, size, LANES):
            total = load(factor, start + lane)
            for above in range(top * stride, start, stride):
                total = fma(-at(factor, above + row), load(factor, above + lane), total)
            store(factor, start + lane, total)
        # No pivot is below the damping, except through rounding.
        pivot = np.sqrt(max(at(factor, start + row), 0) + damping)
        for lane in range(first, size, LANES):
            store(factor, start + lane, scale(1 / pivot, load(factor, start + lane)))
        for column in range(first, row + 1):
            factor[start + column] = 0
        factor[size * stride + row] = pivot


@routine
def substitute(factor: np.ndarray, size: int, vector: np.ndarray) -> None:
    """Replace ``vector`` by the solution of the factorised equations."""
    stride = row_stride(size)
    for row in range(size):
        solved = at(vector, row) / at(factor, size * stride + row)
        for lane in range(row // LANES * LANES, size, LANES):
            store(vector, lane, fma(-solved, load(factor, row * stride + lane), load(vector, lane)))
        vector[row] = solved
    for row in range(size - 1, -1, -1):
        first = row // LANES * LANES
        known = dot(factor, row * stride + first, vector, first, size - first)
        vector[row] = (at(vector, row) - known) / at(factor, size * stride + row)
