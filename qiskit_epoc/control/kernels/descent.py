"""GRAPE with a Levenberg–Marquardt step, after de Fouquieres, arXiv:1202.2530.

U(u) = V is solved as a least-squares problem. It has far fewer equations than unknowns, so each
step is the shortest that cancels the residual: δu = W·Jᵀ·(J·W·Jᵀ + λ)⁻¹·r.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qiskit_epoc.control.kernels.compiler import kernel, routine
from qiskit_epoc.control.kernels.knots import confine
from qiskit_epoc.control.kernels.layout import System
from qiskit_epoc.control.kernels.linearisation import (
    Linear,
    Scratch,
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
    Comparison,
    compare,
    fill_residual,
    new_comparison,
    new_residual,
    release_phases,
    straighten,
)
from qiskit_epoc.control.kernels.simd import dot
from qiskit_epoc.control.kernels.sweep import Sweep, new_sweep

_PROGRESS_WINDOW = 4
_TRIALS_PER_STEP = 6
_MAX_CARRIED_DAMPING = 3.0
_FAR = 0.05  # Below this error, the angles that are left are near enough to their sines.


class _Room(NamedTuple):
    """All that steps write to. Since they allocate nothing, they count no references."""

    linear: Linear
    scratch: Scratch
    comparison: Comparison
    residual: np.ndarray
    multipliers: np.ndarray
    trial: np.ndarray
    errors: np.ndarray


@routine
def _take_steps(
    system: System,
    target: np.ndarray,
    knots: np.ndarray,
    basis: np.ndarray,
    steps_ns: np.ndarray,
    until: tuple[float, int, float, bool],
    damping: float,
    cancelled: np.ndarray,
    sweep: Sweep,
    room: _Room,
) -> tuple[float, float, int]:
    goal, max_steps, patience, is_direct = until
    linear, scratch, comparison, residual, multipliers, trial, errors = room
    size, inside, propagators = len(residual), target.shape[1], linear.propagators
    enough, unit = 1 - np.sqrt(1 - goal), damping_unit(steps_ns, knots, system.single.dimension)
    tolerance = min(1e-4, 0.05 * np.sqrt(goal) / len(steps_ns))

    # Each round judges one trial, of which the first is the start itself.
    error, worst, shift, floor, steps, failures = 0.0, 0.0, 0.0, 0.0, 0, 0
    while True:
        latest = trial if steps else knots
        sweep_knots(system.single, latest, basis, steps_ns, tolerance, sweep, linear)
        trial_error, trial_worst = compare(system, propagators, target, comparison)
        if steps and not trial_error < error:
            damping, failures = 4 * shift / (np.sqrt(error) * unit), failures + 1
            if failures == _TRIALS_PER_STEP:
                break
        else:
            if steps:
                # The linear model leaves the residual shift·multipliers.
                whole = dot(residual, 0, residual, 0, size)
                promised = whole - shift * shift * dot(multipliers, 0, multipliers, 0, size)
                if is_direct and error > _FAR:
                    gain = (1 - trial_error / error) * whole / promised
                else:
                    gain = (error - trial_error) * 2 * inside * len(system.gains) / promised
                damping *= 0.5 if gain > 0.5 else 1.5 if gain < 0.2 else 1.0
                for knot in range(len(knots)):
                    for k in range(knots.shape[1]):
                        knots[knot, k] = trial[knot, k]
            error, worst, errors[steps] = trial_error, trial_worst, trial_error
            if not worst > enough or steps >= max_steps or cancelled[0]:
                break
            if steps >= _PROGRESS_WINDOW:
                rate = np.log(errors[steps - _PROGRESS_WINDOW] / error) / _PROGRESS_WINDOW
                if rate * patience < np.log(worst / enough):
                    break
            if is_direct and error > _FAR:
                straighten(comparison.errors, inside)
            fill_residual(system.derivatives, comparison, inside, residual)
            fill_jacobian(system, knots, basis, steps_ns, sweep, scratch, linear.jacobian)
            # The last step's multipliers foretell this one's direction better than the gradient.
            weigh(system, knots, multipliers if steps else residual, linear, scratch)
            floor = release_phases(system, propagators, inside, comparison, scratch.matrix)
            steps, failures = steps + 1, 0
        shift = max(damping * np.sqrt(error) * unit, floor)
        for index in range(size):
            multipliers[index] = residual[index]
        factorise(scratch.matrix, shift, size, linear.factor)
        substitute(linear.factor, size, multipliers)
        take_step(system.partners, linear, multipliers, knots, trial)
    worst = min(worst, 1.0)
    return worst * (2 - worst), min(damping, _MAX_CARRIED_DAMPING), steps


@kernel
def descend(
    system: System,
    target: np.ndarray,
    knots: np.ndarray,
    basis: np.ndarray,
    slots_ns: np.ndarray,
    longest_ns: float,
    until: tuple[float, int, float, bool],
    slide: tuple[int, float, float],
    infidelity: float,
    damping: float,
    cancelled: np.ndarray,
) -> tuple[float, float, int]:
    """Improve ``knots`` in place. Returns their new infidelity, the damping and the steps taken.

    Slots are cut into steps of at most ``longest_ns``.

    ``until`` is the infidelity at which to stop, the most steps, the most further steps that
    recent progress may foretell, and whether to head straight for the target. Setting
    ``cancelled[0]`` stops it too.

    ``slide`` is a number of rounds, a level and the target's size. Each round first scales
    ``slots_ns`` in place, toward the duration at which the infidelity is that level. Looping here
    keeps the GIL free.
    """
    (rounds, level, size), steps = slide, 0
    linear, scratch = allocate(system, knots, basis)
    room = _Room(
        linear, scratch, new_comparison(system), new_residual(system), new_residual(system),
        np.empty(knots.shape), np.empty(until[1] + 1),
    )  # fmt: skip
    for _ in range(rounds or 1):
        if rounds:
            growth = 1.5 * (np.sqrt(infidelity) - np.sqrt(level)) / size
            factor = 1 + min(max(growth, -0.2 if size == 1 else -0.3), 0.1)
            for slot in range(len(slots_ns)):
                slots_ns[slot] *= factor
            for knot in range(len(knots)):
                for k in range(knots.shape[1]):
                    knots[knot, k] /= factor
            confine(system.partners, knots)
        steps_ns = steps_of(slots_ns, longest_ns)
        sweep = new_sweep(system.single, len(steps_ns))
        infidelity, damping, taken = _take_steps(
            system, target, knots, basis, steps_ns, until, damping, cancelled, sweep, room
        )
        steps += taken
    return infidelity, damping, steps
