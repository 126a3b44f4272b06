"""From the unknowns to the lines. Amplitudes bend towards full scale, so no step can break it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qiskit_epoc.control.kernels.compiler import inlined, kernel
from qiskit_epoc.control.kernels.simd import at

SATURATION = 8  # The p of u/(1 + |u|^p)^(1/p), which three square roots undo.
CEILING = 1 - 1e-9


class Basis(NamedTuple):
    """The map from the unknowns to every control at some times, as a sparse matrix."""

    starts: np.ndarray
    unknowns: np.ndarray
    weights: np.ndarray
    drives: int
    forbidden: np.ndarray  # For each flux, the sign that it cannot have, or 0.


@inlined
def _wanted(basis: Basis, unknowns: np.ndarray, row: int) -> float:
    total = 0.0
    for entry in range(at(basis.starts, row), at(basis.starts, row + 1)):
        total += at(basis.weights, entry) * at(unknowns, at(basis.unknowns, entry))
    return total


@inlined
def _gain(square: float) -> tuple[float, float]:
    """The factor that saturation applies, and how much less a change of magnitude gets."""
    power = (square * square) * (square * square)
    return CEILING / np.sqrt(np.sqrt(np.sqrt(1 + power))), power / (1 + power)


@kernel
def lines_of(basis: Basis, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The drives and the fluxes, by time and line."""
    controls = 2 * basis.drives + len(basis.forbidden)
    times = (len(basis.starts) - 1) // controls
    drives = np.empty((times, basis.drives), np.complex128)
    fluxes = np.empty((times, len(basis.forbidden)), np.float64)
    for time in range(times):
        for line in range(basis.drives):
            row = time * controls + 2 * line
            x, y = _wanted(basis, unknowns, row), _wanted(basis, unknowns, row + 1)
            gain = _gain(x * x + y * y)[0]
            drives[time, line] = complex(gain * x, gain * y)
        for line in range(len(basis.forbidden)):
            z = _wanted(basis, unknowns, time * controls + 2 * basis.drives + line)
            fluxes[time, line] = z * _gain(z * z)[0] if z * basis.forbidden[line] <= 0 else 0.0
    return drives, fluxes


@kernel
def slopes_of(basis: Basis, unknowns: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """How each line's complex value moves with its controls, times ``factors[time, control]``."""
    slopes, controls = factors.copy(), factors.shape[1]
    for time in range(len(slopes)):
        for control in range(0, 2 * basis.drives, 2):
            row = time * controls + control
            x, y = _wanted(basis, unknowns, row), _wanted(basis, unknowns, row + 1)
            gain, bend = _gain(x * x + y * y)
            along = complex(x, y) * (bend / (x * x + y * y + 1e-30))
            slopes[time, control] *= gain * (1 - along * x)
            slopes[time, control + 1] *= gain * (1j - along * y)
        for line in range(len(basis.forbidden)):
            control = 2 * basis.drives + line
            z = _wanted(basis, unknowns, time * controls + control)
            gain, bend = _gain(z * z)
            slopes[time, control] *= gain * (1 - bend) if z * basis.forbidden[line] <= 0 else 0.0
    return slopes
