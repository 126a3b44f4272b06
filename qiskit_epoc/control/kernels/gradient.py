"""First derivatives alone, for objectives that are not least squares."""

from __future__ import annotations

import numpy as np

from qiskit_epoc.control.kernels.compiler import kernel
from qiskit_epoc.control.kernels.layout import System
from qiskit_epoc.control.kernels.linearisation import (
    allocate,
    fill_jacobian,
    steps_of,
    sweep_knots,
)
from qiskit_epoc.control.kernels.residual import (
    compare,
    fill_residual,
    new_comparison,
    new_residual,
)
from qiskit_epoc.control.kernels.simd import dot
from qiskit_epoc.control.kernels.sweep import new_sweep


@kernel
def infidelity_and_gradient(
    system: System, target: np.ndarray, knots: np.ndarray, basis: np.ndarray, slots_ns: np.ndarray
) -> tuple[float, np.ndarray]:
    steps_ns, residual = steps_of(slots_ns, system.max_step_ns), new_residual(system)
    linear, scratch = allocate(system, knots, basis)
    sweep = new_sweep(system.single, len(steps_ns))
    sweep_knots(system.single, knots, basis, steps_ns, 1e-8, sweep, linear)
    comparison = new_comparison(system)
    error, _ = compare(system, linear.propagators, target, comparison)
    fill_residual(system.derivatives, comparison, target.shape[1], residual)
    fill_jacobian(system, knots, basis, steps_ns, sweep, scratch, linear.jacobian)
    gradient, size = np.empty(knots.size), len(residual)
    factor = -2 * (1 - error) / (target.shape[1] * len(system.gains))
    for variable in range(knots.size):
        gradient[variable] = factor * dot(linear.jacobian, variable * size, residual, 0, size)
    return error * (2 - error), gradient.reshape(knots.shape)
