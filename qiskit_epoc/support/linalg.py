"""Operators on a few subsystems, the first of which is the least significant."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

PAULIS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def act(
    change: Callable[[np.ndarray], np.ndarray],
    positions: Sequence[int],
    states: np.ndarray,
    levels: Sequence[int],
) -> np.ndarray:
    """``change`` on the subsystems at ``positions``, along the first axis of ``states``.

    It gets and returns a matrix with one row for each state of those subsystems.
    """
    axes = [len(levels) - 1 - position for position in reversed(positions)]
    order = axes + [axis for axis in range(len(levels) + 1) if axis not in axes]
    moved = states.reshape(*levels[::-1], -1).transpose(order)
    result = change(moved.reshape(math.prod(moved.shape[: len(axes)]), -1)).reshape(moved.shape)
    return result.transpose(sorted(range(len(order)), key=order.__getitem__)).reshape(states.shape)


def apply(
    operator: np.ndarray, positions: Sequence[int], states: np.ndarray, levels: Sequence[int]
) -> np.ndarray:
    return act(operator.__matmul__, positions, states, levels)


def embed(operator: np.ndarray, positions: Sequence[int], levels: Sequence[int]) -> np.ndarray:
    """``operator`` at ``positions`` and the identity elsewhere."""
    return apply(operator, positions, np.eye(math.prod(levels), dtype=complex), levels)


def reorder(unitary: np.ndarray, order: Sequence[int]) -> np.ndarray:
    """The same gate, written so that its qubit ``k`` is the former qubit ``order[k]``."""
    count = len(order)
    axes = [count - 1 - qubit for qubit in reversed(order)]
    tensor = unitary.reshape((2,) * (2 * count))
    return tensor.transpose(axes + [count + axis for axis in axes]).reshape(unitary.shape)


def qubit_states(levels: Sequence[int]) -> np.ndarray:
    """Indices of the basis states in which every subsystem is in level 0 or 1, in binary order."""
    indices = np.arange(math.prod(levels)).reshape(levels[::-1])
    return indices[(slice(2),) * len(levels)].ravel()


def infidelity(target: np.ndarray, actual: np.ndarray) -> float:
    """1 − |Tr(V†U)|²/d²."""
    return max(0.0, 1 - abs(np.vdot(target, actual)) ** 2 / len(target) ** 2)


def frozen(array: np.ndarray) -> np.ndarray:
    """``array``, made read-only."""
    array.flags.writeable = False
    return array


def nearest_unitary(matrix: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(matrix)
    return left @ right
