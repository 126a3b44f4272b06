"""Following a target that moves a little, with the derivatives of an earlier step."""

from __future__ import annotations

import numpy as np

from qiskit_epoc.control.kernels.compiler import kernel
from qiskit_epoc.control.kernels.layout import System
from qiskit_epoc.control.kernels.linearisation import (
    Linear,
    allocate,
    damping_unit,
    fill_jacobian,
    steps_of,
    sweep_knots,
    take_step,
    weigh,
)
from qiskit_epoc.control.kernels.normal_equations import factorise, substitute
from qiskit_epoc.control.kernels.residual import (
    compare,
    fill_residual,
    new_comparison,
    new_residual,
    release_phases,
)
from qiskit_epoc.control.kernels.sweep import new_sweep


@kernel
def linearise(
    system: System,
    knots: np.ndarray,
    basis: np.ndarray,
    slots_ns: np.ndarray,
    inside: int,
    damping: float,
) -> Linear:
    steps_ns, residual = steps_of(slots_ns, system.max_step_ns), new_residual(system)
    linear, scratch = allocate(system, knots, basis)
    sweep, propagators = new_sweep(system.single, len(steps_ns)), linear.propagators
    sweep_knots(system.single, knots, basis, steps_ns, 1e-5, sweep, linear)
    fill_jacobian(system, knots, basis, steps_ns, sweep, scratch, linear.jacobian)
    weigh(system, knots, residual, linear, scratch)
    floor = release_phases(system, propagators, inside, new_comparison(system), scratch.matrix)
    shift = max(damping * damping_unit(slots_ns, knots, system.single.dimension), floor)
    factorise(scratch.matrix, shift, len(residual), linear.factor)
    return linear


@kernel
def follow(
    system: System,
    target: np.ndarray,
    knots: np.ndarray,
    basis: np.ndarray,
    slots_ns: np.ndarray,
    linear: Linear,
    goal: float,
    max_steps: int,
) -> tuple[float, int]:
    """Step until the infidelity is below ``goal``, at least once. Returns it, and the steps.

    ``linear.propagators`` must be those of ``knots``, and remain so. They are swept in float64.
    """
    steps_ns, residual = steps_of(slots_ns, system.max_step_ns), new_residual(system)
    sweep, comparison = new_sweep(system.double, np.int64(0)), new_comparison(system)
    tolerance, propagators = 1e-3 * np.sqrt(goal) / len(steps_ns), linear.propagators
    _, error = compare(system, propagators, target, comparison)
    steps = 0
    while steps < max_steps:
        fill_residual(system.derivatives, comparison, target.shape[1], residual)
        substitute(linear.factor, len(residual), residual)
        take_step(system.partners, linear, residual, knots, knots)
        sweep_knots(system.double, knots, basis, steps_ns, tolerance, sweep, linear)
        before, error = error, compare(system, propagators, target, comparison)[1]
        steps += 1
        if 2 * error < 0.99 * goal or error > 0.7 * before:
            break
    return error * (2 - error), steps


@kernel
def evaluate_formula(
    constants: np.ndarray, bits: np.ndarray, about_x: np.ndarray, angles: np.ndarray
) -> np.ndarray:
    """C_n·R_n ⋯ C_1·R_1·C_0, where R_k is an RX or RZ on the qubit with the mask ``bits[k]``."""
    total, size = constants[0].copy(), constants.shape[1]
    for index in range(len(angles)):
        bit, cosine, sine = bits[index], np.cos(angles[index] / 2), -1j * np.sin(angles[index] / 2)
        product = np.zeros_like(total)
        for inner in range(size):
            other = inner ^ bit if about_x[index] else inner
            sign = -1 if inner & bit and not about_x[index] else 1
            for column in range(size):
                turned = cosine * total[inner, column] + sign * sine * total[other, column]
                for row in range(size):
                    product[row, column] += constants[index + 1, row, inner] * turned
        total = product
    return total
