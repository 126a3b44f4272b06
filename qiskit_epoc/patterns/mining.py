"""Finding frequent windows, and kernel weights that tell them apart (QPulseLib, IV.B and V.A)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from qiskit_epoc.patterns.convolution import cell_values
from qiskit_epoc.patterns.matrix import BLOCKED, split_cell

# The paper's weights from 1 to 10, in steps of 1/256.
_WEIGHTS = (256, 2561)
_POPULATION, _GENERATIONS, _PATIENCE = 16, 100, 8


def gates_in(window: np.ndarray) -> list[tuple[int, tuple[int, ...]]]:
    """Each gate of ``window[row, layer]`` with its rows, in order. A row may lie outside."""
    gates: list[tuple[int, tuple[int, ...]]] = []
    for layer in window.T.tolist():
        for row, code in enumerate(layer):
            gate, offset, role = split_cell(code)
            if code and not (role and 0 <= row - offset < len(layer)):
                rows = (row, row - offset) if offset else (row,)
                gates.append((gate, rows[::-1] if role else rows))
    return gates


def is_closed(window: np.ndarray) -> bool:
    """Whether all gates lie inside, and link all rows. Such a window is one unitary."""
    links = [set(rows) for _, rows in gates_in(window)]
    reached = {0}
    for _ in window:
        reached = reached.union(*(rows for rows in links if rows & reached))
    return reached == set(range(len(window)))


def count_windows(
    matrices: Sequence[np.ndarray], shape: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct windows ``[k, row, layer]`` with gates on all four sides, and their counts."""
    views = [sliding_window_view(matrix.T, shape).reshape(-1, *shape) for matrix in matrices]
    windows = np.concatenate(views)
    sides = windows[:, 0], windows[:, -1], windows[:, :, 0], windows[:, :, -1]
    tight = np.all([side.any(axis=1) for side in sides], axis=0)
    return np.unique(
        windows[tight & (windows != BLOCKED).all(axis=(1, 2))], axis=0, return_counts=True
    )


def convolve(windows: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    cells = cell_values(windows.flatten(), values).reshape(len(windows), weights.size)
    return np.asarray(cells @ weights.ravel())


def choose_weights(windows: np.ndarray, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Random weights, evolved for as long as different ``windows`` share a convolution."""

    def collisions(weights: np.ndarray) -> int:
        return len(windows) - len(np.unique(convolve(windows, values, weights)))

    population = list(rng.integers(*_WEIGHTS, (_POPULATION, *windows.shape[1:])))
    history = [collisions(population[0])]
    while history[-1] and len(history) < _GENERATIONS and history.count(history[-1]) < _PATIENCE:
        population = sorted(population, key=collisions)[: _POPULATION // 2]
        history.append(collisions(population[0]))
        for first, second in rng.integers(len(population), size=(_POPULATION // 2, 2)):
            draw = rng.random(windows.shape[1:])
            child = np.where(draw < 0.5, population[first], population[second])
            population.append(
                np.where(abs(draw - 0.5) < 0.1, rng.integers(*_WEIGHTS, draw.shape), child)
            )
    return population[0]
