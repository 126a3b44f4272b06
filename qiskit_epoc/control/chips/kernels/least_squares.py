"""The damped least-squares step, on a float32 matrix whose sides are whole vectors."""

from __future__ import annotations

import numpy as np

from qiskit_epoc.control.kernels.compiler import aligned_zeros, kernel
from qiskit_epoc.control.kernels.normal_equations import (
    PANEL_ROWS,
    factorise,
    gram,
    row_stride,
    substitute,
)
from qiskit_epoc.control.kernels.simd import LANES, dot, fma, load, store


@kernel
def transposed(matrix: np.ndarray) -> np.ndarray:
    """By tiles that stay in the cache, which NumPy's copy does not."""
    count, size = matrix.shape
    result = np.empty((size, count), np.float32)
    for top in range(0, count, LANES):
        for column in range(size):
            for row in range(LANES):
                result[column, np.uint64(top + row)] = matrix[np.uint64(top + row), column]
    return result


@kernel
def square(matrix: np.ndarray) -> np.ndarray:
    """matrixᵀ·matrix."""
    size, flat = matrix.shape[1], matrix.ravel()
    result = aligned_zeros(size * row_stride(size), flat)
    panel = aligned_zeros(PANEL_ROWS * row_stride(size), flat)
    gram(flat, np.ones(len(matrix), np.float32), size, panel, result)
    return result


@kernel
def damped_factor(squared: np.ndarray, damping: float, size: int) -> np.ndarray:
    factor = aligned_zeros((size + 1) * row_stride(size), squared)
    factorise(squared, damping, size, factor)
    return factor


@kernel
def solved(factor: np.ndarray, vector: np.ndarray) -> np.ndarray:
    result = vector.copy()
    substitute(factor, len(vector), result)
    return result


@kernel
def product(matrix: np.ndarray, vector: np.ndarray, is_transposed: bool) -> np.ndarray:
    """matrix·vector, or matrixᵀ·vector."""
    (count, size), flat = matrix.shape, matrix.ravel()
    result = np.zeros(size if is_transposed else count, np.float32)
    for row in range(count):
        if is_transposed:
            for lane in range(0, size, LANES):
                total = fma(vector[row], load(flat, row * size + lane), load(result, lane))
                store(result, lane, total)
        else:
            result[row] = dot(flat, row * size, vector, 0, size)
    return result
