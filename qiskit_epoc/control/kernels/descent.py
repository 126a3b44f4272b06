"""GRAPE with a Levenberg–Marquardt step, after de Fouquieres, arXiv:1202.2530.

U(u) = V is solved as a least-squares problem. It has far fewer equations than unknowns, so each
step is the shortest that cancels the residual: δu = W·Jᵀ·(J·W·Jᵀ + λ)⁻¹·r.
"""

from __future__ import annotations

import numpy as np

from qiskit_epoc.control.kernels.compiler import kernel
from qiskit_epoc.control.kernels.layout import System
from qiskit_epoc.control.kernels.linearisation import (
    allocate,
    confine,
    damping_unit,
    fill_jacobian,
    new_residual,
    steps_of,
    sweep_all,
    take_step,
    weigh,
)
from qiskit_epoc.control.kernels.normal_equations import factorise, substitute
from qiskit_epoc.control.kernels.residual import residuals
from qiskit_epoc.control.kernels.simd import dot

_PROGRESS_WINDOW = 4
_TRIALS_PER_STEP = 6
_MAX_CARRIED_DAMPING = 3.0


@kernel
def descend(
    system: System,
    target: np.ndarray,
    knots: np.ndarray,
    basis: np.ndarray,
    slots_ns: np.ndarray,
    goal: float,
    max_steps: int,
    patience: float,
    damping: float,
    cancelled: np.ndarray,
) -> tuple[float, float, int]:
    """Improve ``knots`` in place. Returns the infidelity, the damping and the steps taken.

    It stops at the infidelity ``goal``, after ``max_steps``, when ``cancelled[0]`` is set, or when
    recent progress would need over ``patience`` further steps.
    """
    steps_ns = steps_of(system, slots_ns)
    linear, scratch = allocate(system, knots, basis, len(steps_ns))
    sweeping = basis, steps_ns, min(1e-4, 0.05 * np.sqrt(goal) / len(steps_ns))
    records = scratch.history, scratch.angles, linear.propagators
    residual, trial_residual, multipliers = (
        new_residual(system),
        new_residual(system),
        new_residual(system),
    )
    size, trial, errors = len(residual), knots.copy(), np.empty(max_steps + 1)
    enough, unit = 1 - np.sqrt(1 - goal), damping_unit(system, slots_ns, knots)

    sweep_all(system.single, knots, *sweeping, *records)
    error, worst = residuals(system, linear.propagators, target, residual)
    errors[0], steps = error, 0
    while worst > enough and steps < max_steps and not cancelled[0]:
        fill_jacobian(system, knots, basis, steps_ns, scratch, linear.jacobian)
        # The last step's multipliers foretell this one's direction better than the gradient does.
        floor = weigh(
            system, knots, multipliers if steps else residual, linear, scratch, target.shape[1]
        )
        steps += 1
        trial_error, trial_worst, shift = error, worst, floor
        for _ in range(_TRIALS_PER_STEP):
            shift = max(damping * np.sqrt(error) * unit, floor)
            for index in range(size):
                multipliers[index] = residual[index]
            factorise(scratch.matrix, shift, size, linear.factor)
            substitute(linear.factor, size, multipliers)
            take_step(system, linear, multipliers, knots, trial)
            sweep_all(system.single, trial, *sweeping, *records)
            trial_error, trial_worst = residuals(system, linear.propagators, target, trial_residual)
            if trial_error < error:
                break
            damping = 4 * shift / (np.sqrt(error) * unit)
        if not trial_error < error:
            break

        # The linear model leaves the residual shift·multipliers.
        promised = dot(residual, 0, residual, 0, size)
        promised -= shift**2 * dot(multipliers, 0, multipliers, 0, size)
        gain = (error - trial_error) * 2 * target.shape[1] * len(system.gains) / promised
        damping *= 0.5 if gain > 0.5 else 1.5 if gain < 0.2 else 1.0
        for knot, k in np.ndindex(knots.shape):
            knots[knot, k] = trial[knot, k]
        residual, trial_residual = trial_residual, residual
        error, worst, errors[steps] = trial_error, trial_worst, trial_error
        if steps >= _PROGRESS_WINDOW:
            rate = np.log(errors[steps - _PROGRESS_WINDOW] / error) / _PROGRESS_WINDOW
            if rate * patience < np.log(worst / enough):
                break
    worst = min(worst, 1.0)
    return worst * (2 - worst), min(damping, _MAX_CARRIED_DAMPING), steps


@kernel
def slide(
    system: System,
    target: np.ndarray,
    knots: np.ndarray,
    basis: np.ndarray,
    duration_ns: float,
    infidelity: float,
    level: float,
    size: float,
    rounds: int,
    damping: float,
    cancelled: np.ndarray,
) -> tuple[float, float, float, int]:
    """Move toward the duration at which the infidelity is ``level``, on equal slots.

    Returns the duration, and then what ``descend`` does. Looping here keeps the GIL free.
    """
    slots_ns, steps = np.empty(len(basis) or len(knots)), 0
    for _ in range(rounds):
        growth = 1.5 * (np.sqrt(infidelity) - np.sqrt(level)) / size
        factor = 1 + min(max(growth, -0.2 if size == 1 else -0.3), 0.1)
        duration_ns *= factor
        slots_ns[:] = duration_ns / len(slots_ns)
        for knot, k in np.ndindex(knots.shape):
            knots[knot, k] /= factor
        confine(system.partners, knots)
        most = np.int64(3 if size > 0.1 else 5)
        infidelity, damping, taken = descend(
            system, target, knots, basis, slots_ns, level / 4, most, 1e9, damping, cancelled
        )
        steps += taken
    return duration_ns, infidelity, damping, steps
