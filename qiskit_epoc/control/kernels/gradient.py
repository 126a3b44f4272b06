"""First derivatives alone, for objectives that are not least squares."""

from __future__ import annotations

import numpy as np

from qiskit_epoc.control.kernels.compiler import kernel
from qiskit_epoc.control.kernels.layout import System
from qiskit_epoc.control.kernels.linearisation import (
    allocate,
    fill_jacobian,
    new_residual,
    steps_of,
    sweep_all,
)
from qiskit_epoc.control.kernels.residual import residuals
from qiskit_epoc.control.kernels.simd import dot


@kernel
def infidelity_and_gradient(
    system: System, target: np.ndarray, knots: np.ndarray, basis: np.ndarray, slots_ns: np.ndarray
) -> tuple[float, np.ndarray]:
    steps_ns, residual = steps_of(system, slots_ns), new_residual(system)
    linear, scratch = allocate(system, knots, basis, len(steps_ns))
    records = scratch.history, scratch.angles, linear.propagators
    sweep_all(system.single, knots, basis, steps_ns, 1e-8, *records)
    error, _ = residuals(system, linear.propagators, target, residual)
    fill_jacobian(system, knots, basis, steps_ns, scratch, linear.jacobian)
    gradient, size = np.empty(knots.size), len(residual)
    factor = -2 * (1 - error) / (target.shape[1] * len(system.gains))
    for variable in range(knots.size):
        gradient[variable] = factor * dot(linear.jacobian, variable * size, residual, 0, size)
    return error * (2 - error), gradient.reshape(knots.shape)
