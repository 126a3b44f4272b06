"""Placing wires so that those that interact are close."""

from __future__ import annotations

import numpy as np

from qiskit_epoc.control.kernels.compiler import kernel


@kernel
def anneal(
    weights: np.ndarray, gaps: np.ndarray, sites: np.ndarray, pairs: np.ndarray, slack: np.ndarray
) -> None:
    """Lower Σ weights[a, b]·gaps[sites[a], sites[b]] in place.

    Step k exchanges the two wires of ``pairs[k]`` unless that costs more than ``slack[k]``.
    """
    for step in range(len(pairs)):
        a, b = pairs[step, 0], pairs[step, 1]
        change = 0.0
        for other in range(len(sites)):
            pull = weights[a, other] - weights[b, other]
            if pull and other != a and other != b:
                change += pull * (gaps[sites[b], sites[other]] - gaps[sites[a], sites[other]])
        if change <= slack[step]:
            sites[a], sites[b] = sites[b], sites[a]
