"""EO-GRAPE: descent on w_f·infidelity + w_e·normalised energy (Fauquenot et al., equation 20)."""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize

from qiskit_epoc.control.attempt import Attempt, Problem
from qiskit_epoc.control.grid import Grid, aligned_grid
from qiskit_epoc.control.kernels.gradient import infidelity_and_gradient
from qiskit_epoc.device.energy import cost_and_gradient, full_norm, overlaps

_ITERATIONS = 400


def objective(
    problem: Problem, grid: Grid, knots: np.ndarray, w_f: float, w_e: float, drift: bool
) -> tuple[float, np.ndarray]:
    """The weighted cost, and its gradient by ``knots``."""
    gram = overlaps(problem.model, drift=drift)
    infidelity, slope = infidelity_and_gradient(
        problem.system, problem.target, knots, grid.basis, grid.slots_ns
    )
    energy, pull = cost_and_gradient(gram, grid.amplitudes(knots), grid.slots_ns)
    pull = np.einsum("sk,sc->kc", grid.basis, pull) if len(grid.basis) else pull
    w_e /= grid.slots_ns.sum() * full_norm(gram)
    problem.spend(1)
    return w_f * infidelity + w_e * energy, w_f * slope + w_e * pull


def first_attempt(problem: Problem, samples: int, seed: int) -> Attempt:
    """Weak noise, taken to the target by fidelity alone, as far as that goes."""
    rng, grid = np.random.default_rng(seed), aligned_grid(problem.model, samples, 1)
    attempts = []
    for scale in (0.2, 1.0, 1.0):
        attempts.append(attempt := Attempt.random(problem, grid, rng, 0.6, 0.3))
        attempt.knots *= scale
        if attempt.improve(problem.goal, 100, patience=100):
            break
    return min(attempts, key=lambda each: each.infidelity)


def descend_weighted(start: Attempt, w_f: float, w_e: float, drift: bool) -> tuple[Attempt, str]:
    """L-BFGS-B from ``start``, and why it stopped.

    It knows only boxes, so I and Q each stay within 1/√2.
    """
    problem, shape = start.problem, start.knots.shape
    bounds = np.broadcast_to(np.where(problem.system.partners, 0.5**0.5, 1.0), shape).ravel()

    def flat(values: np.ndarray) -> tuple[float, np.ndarray]:
        cost, gradient = objective(
            problem, start.grid, np.array(values).reshape(shape), w_f, w_e, drift
        )
        return cost, gradient.ravel()

    result = minimize(
        flat, np.clip(start.knots.ravel(), -bounds, bounds), jac=True, method="L-BFGS-B",
        bounds=np.column_stack([-bounds, bounds]),
        options={"maxiter": _ITERATIONS, "ftol": 1e-12, "gtol": 1e-10},
    )  # fmt: skip
    reason = "was still falling at the last step" if result.status == 1 else "stopped falling"
    return Attempt(problem, result.x.reshape(shape), start.grid), f"the weighted cost {reason}"
