"""Ordering a batch so that each pulse starts from a similar one, as AccQOC does."""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

# Beyond this infidelity between two targets, the pulse of one is no help with the other.
MAX_DISTANCE = 0.05
ROOT = -1


def distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The infidelity between each pair of flattened unitaries."""
    return np.maximum(1 - np.abs(first.conj() @ second.T) ** 2 / first.shape[1], 0)


def spanning_parents(targets: np.ndarray, to_stored: np.ndarray) -> np.ndarray:
    """Each target's parent in the minimum spanning tree of similarity, or ``ROOT``.

    The root stands for the library, ``to_stored`` away, or for a start from nothing.
    """
    graph = np.zeros((len(targets) + 1,) * 2)
    between = np.triu(distances(targets, targets) + 1e-6, 1)
    graph[1:, 1:] = np.where(between < MAX_DISTANCE, between, 0)
    graph[0, 1:] = np.minimum(to_stored, MAX_DISTANCE) + 5e-7
    _, parents = breadth_first_order(minimum_spanning_tree(graph), 0, directed=False)
    return np.asarray(parents[1:] - 1)
