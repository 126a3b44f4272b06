"""Lowering a pulse's energy while holding its infidelity.

Each round shrinks the pulse and lets the solver restore it. The solver's steps are weighted by
each moment's ‖H‖, which makes the pair a step of reweighted least squares on ∫‖H‖dt.
"""

from __future__ import annotations

import numpy as np

from qiskit_epoc.control.attempt import Attempt, Problem
from qiskit_epoc.control.evaluate import Solution
from qiskit_epoc.control.grid import aligned_grid
from qiskit_epoc.device.energy import norms, overlaps
from qiskit_epoc.device.model import LocalModel

LEAN = "reached the infidelity; its energy stopped falling"
_ROUNDS = 60
# The share that a round takes off. It grows while rounds succeed, and falls faster when one fails.
_FIRST_SHRINK, _LEAST_SHRINK, _MOST_SHRINK, _BOLDER, _WARIER = 0.2, 0.004, 0.5, 1.3, 2.5
_STALLED = 0.998  # Of the energy four successes earlier.


def energy_of(model: LocalModel, amplitudes: np.ndarray) -> float:
    """Of the controls alone, which is the part that a pulse can save."""
    return float(norms(overlaps(model), amplitudes)[0].sum()) * model.dt_ns


def _shrink(attempt: Attempt, goal: float) -> Attempt:
    problem, usual = attempt.problem, attempt.problem.system
    gram, shrink = overlaps(problem.model), _FIRST_SHRINK
    energies = [energy_of(problem.model, attempt.samples())]
    for _ in range(_ROUNDS):
        sizes = norms(gram, attempt.knots)[0][:, None]
        problem.system = usual._replace(
            mobilities=(sizes / (sizes.mean() + 1e-30) + 0.02) / np.diag(gram)[:-1]
        )
        trial = Attempt(problem, (1 - shrink) * attempt.knots, attempt.grid)
        trial.damping = 0.03
        if (
            trial.improve(goal, 8, patience=4)
            and (energy := energy_of(problem.model, trial.samples())) < energies[-1]
        ):
            attempt, shrink = trial, min(_BOLDER * shrink, _MOST_SHRINK)
            energies.append(energy)
        else:
            shrink /= _WARIER
        if shrink < _LEAST_SHRINK or (len(energies) > 5 and energies[-1] > _STALLED * energies[-5]):
            break
    problem.system = usual
    return attempt


def lower_energy(
    problem: Problem, start: np.ndarray, samples: int, restarts: int, seed: int
) -> Solution | None:
    """The leanest pulse of ``samples`` found from the pulse ``start``, and from weak noise."""
    model, rng = problem.model, np.random.default_rng(seed)
    padded = np.pad(start, ((0, samples - len(start)), (0, 0)))
    found = [problem.accept(padded, LEAN)]
    attempts = []
    for width in dict.fromkeys([problem.coarsest_width, 1] if len(start) else []):
        attempt = Attempt.from_samples(problem, start)
        attempt.align(samples, width)
        if attempt.improve(problem.goal, 12, patience=6):
            attempts.append(attempt)
            break
    for _ in range(restarts if samples else 0):
        attempt = Attempt.random(
            problem, aligned_grid(model, samples, problem.coarsest_width), rng, 0.3, 0.3
        )
        attempt.knots *= 0.2
        if attempt.improve(problem.goal, 60, patience=40):
            attempts.append(attempt)
    for attempt in attempts:
        # With room to spare it aims lower, so that the saving is not just a rotation cut short.
        goal = problem.goal / 10 if attempt.improve(problem.goal / 10, 5) else problem.goal
        found.append(_shrink(attempt, goal).solution(LEAN))
    return min(
        filter(None, found), key=lambda each: energy_of(model, each.amplitudes), default=None
    )
