"""Small changes to ``knots[knot, control]``, for which NumPy would take longer than a step."""

from __future__ import annotations

import numpy as np

from qiskit_epoc.control.kernels.compiler import kernel, routine

# The noise of a start turns by at most this angle in a knot's time, and has at most this amplitude.
_NOISE_RAD, _MOST_NOISE = 0.3, 0.4


@kernel
def confine(partners: np.ndarray, knots: np.ndarray) -> None:
    for knot in range(len(knots)):
        for k in range(knots.shape[1]):
            value = knots[knot, k]
            if partners[k] > 0:
                other = knots[knot, k + 1]
                # The margin keeps the magnitude within 1 through later rounding.
                excess = np.sqrt(value * value + other * other) * (1 + 1e-12)
                if excess > 1:
                    knots[knot, k], knots[knot, k + 1] = value / excess, other / excess
            else:
                value = value if value < 1 else 1.0
                knots[knot, k] = value if value > -1 else -1.0


@kernel
def spread_areas(
    knots: np.ndarray, before: np.ndarray, after: np.ndarray, result: np.ndarray
) -> None:
    """Add to ``result``, whose knots span the times ``after``, the areas that ``knots`` have."""
    old_total, new_total = 0.0, 0.0
    for old in range(len(before)):
        old_total += before[old]
    for new in range(len(after)):
        new_total += after[new]
    old, left = 0, before[0]
    for new in range(len(after)):
        wanted = after[new] * old_total / new_total
        while wanted > 0:
            is_last = old == len(before) - 1
            taken = wanted if is_last or wanted < left else left
            for k in range(knots.shape[1]):
                result[new, k] += taken / after[new] * knots[old, k]
            wanted, left = wanted - taken, left - taken
            if left <= 0 and not is_last:
                old, left = old + 1, before[old + 1]


@routine
def _draw(key: int, index: int) -> float:
    """A number in [0, 1), by SplitMix64. Seeding NumPy's generator takes as long as five steps."""
    bits = np.uint64(key) + np.uint64(index + 1) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return (bits >> np.uint64(11)) / 2.0**53


@kernel
def fill_noise(
    strengths: np.ndarray,
    entangling: np.ndarray,
    partners: np.ndarray,
    knot_ns: float,
    steady: tuple[float, float],
    key: int,
    knots: np.ndarray,
) -> None:
    """Noise around a ``steady`` coupling, and a steady drive of either sign."""
    (coupling, drive), controls = steady, knots.shape[1]
    for k in range(controls):
        spread = _NOISE_RAD / (strengths[k] * knot_ns)
        bias = 0.0 if spread < _MOST_NOISE else drive if _draw(key, k) < 0.5 else -drive
        bias = 0.0 if partners[k] < 0 else coupling if entangling[k] else bias
        spread = spread if spread < _MOST_NOISE else _MOST_NOISE
        for knot in range(len(knots)):
            knots[knot, k] = bias + spread * (2 * _draw(key, (knot + 1) * controls + k) - 1)
