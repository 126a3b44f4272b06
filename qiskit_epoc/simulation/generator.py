"""Linear equations of motion on a few subsystems, and their exact solution under samples."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import expm
from scipy.sparse import coo_array

from qiskit_epoc.control.kernels.compiler import kernel

# A matrix on some of the subsystems.
Part = tuple[np.ndarray, Sequence[int]]
_LONG_RUN, _MAX_DENSE = 64, 1024
_SAMPLES_PER_CALL = 2**22


@kernel
def _taylor(
    bounds: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    norms: np.ndarray,
    weights: np.ndarray,
    vectors: np.ndarray,
) -> None:
    term, product = np.empty_like(vectors), np.empty_like(vectors)
    flat, width = vectors.reshape(-1), vectors.shape[1]
    for weight in weights:
        steps = int(np.ceil(np.sum(np.abs(weight) * norms) / 3))
        for _ in range(steps):
            term[:] = vectors
            for order in range(1, 60):
                product[:] = 0
                for k in range(len(weight)):
                    for entry in range(bounds[k], bounds[k + 1] if weight[k] else 0):
                        factor = values[entry] * (weight[k] / (steps * order))
                        target, source = product[rows[entry]], term[columns[entry]]
                        for column in range(width):
                            target[column] += factor * source[column]
                term, product = product, term
                size = 0.0
                for index, value in enumerate(term.reshape(-1)):
                    flat[index] += value
                    size += value.real**2 + value.imag**2
                if size < 1e-26:
                    break


def spread(part: Part, levels: Sequence[int]) -> coo_array:
    matrix, positions = part
    indices = np.arange(math.prod(levels)).reshape(levels[::-1])
    axes = [len(levels) - 1 - position for position in reversed(positions)]
    indices = np.moveaxis(indices, axes, range(len(axes))).reshape(len(matrix), -1)
    rows, columns = np.nonzero(matrix)
    values = np.repeat(matrix[rows, columns], indices.shape[1]).astype(complex)
    return coo_array(
        (values, (indices[rows].ravel(), indices[columns].ravel())), (indices.size,) * 2
    )


class Generator:
    """dx/dt = Σ weight[k]·terms[k]·x, where each term is a sum of parts."""

    def __init__(self, terms: Sequence[Sequence[Part]], levels: Sequence[int]) -> None:
        self.size = math.prod(levels)
        empty = coo_array((self.size, self.size), dtype=complex)
        self._terms = [
            sum((spread(part, levels) for part in parts), empty).tocoo() for parts in terms
        ]
        self._arrays = (
            np.cumsum([0, *(term.nnz for term in self._terms)]),
            np.concatenate([term.row for term in self._terms]).astype(np.int64),
            np.concatenate([term.col for term in self._terms]).astype(np.int64),
            np.concatenate([term.data for term in self._terms]),
            np.array([abs(term).sum(axis=1).max() for term in self._terms], float),
        )

    def steady(self, weight: np.ndarray) -> np.ndarray:
        """The dense propagator of one step, whose ``weight`` includes its duration."""
        return np.asarray(
            expm(sum(w * term.toarray() for w, term in zip(weight, self._terms, strict=True)))
        )

    def evolve(self, weights: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Columns after the steps ``weights[step, term]``, which include their durations."""
        vectors = np.array(vectors, complex, order="C")
        changes = np.flatnonzero((weights[1:] != weights[:-1]).any(axis=1)) + 1
        starts = np.concatenate([[0], changes])
        lengths = np.diff(starts, append=len(weights))
        merged = weights[starts] * lengths[:, None]
        long: Any = (
            np.flatnonzero(lengths > max(_LONG_RUN, self.size)) if self.size <= _MAX_DENSE else []
        )
        # Short calls let Ctrl-C through.
        done, batch = 0, max(1, _SAMPLES_PER_CALL // (vectors.size * weights.shape[1]))
        for stop in (*long, len(merged)):
            for first in range(done, stop, batch):
                _taylor(*self._arrays, merged[first : min(first + batch, stop)], vectors)
            if stop < len(merged):
                vectors = self.steady(merged[stop]) @ vectors
            done = stop + 1
        return vectors
