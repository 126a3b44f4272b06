"""Optimisers by name, from the entry points ``qiskit_epoc.optimizers``.

An optimiser is a function from a ``PulseTask`` to ``amplitudes[sample, control]``. Whatever it
returns is checked against the device's limits and the target before it is used.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from qiskit_epoc.control import search, weighted
from qiskit_epoc.control.attempt import Problem
from qiskit_epoc.control.evaluate import Solution
from qiskit_epoc.support.errors import UnreachableTargetError
from qiskit_epoc.support.extensions import load_extension

DEFAULT = "grape"
FELL_BACK = "fell back"  # How the stop reason of such a pulse begins.
_ROOM = 1.5  # At its shortest length a pulse is at full amplitude, and has no energy to give up.


@dataclass(frozen=True, eq=False, kw_only=True)
class PulseTask:
    """Find u such that H = drift + Σ u[sample, k]·controls[k], in rad/ns, performs ``unitary``.

    Each u is in [−1, 1]. For k in ``pairs``, u_k and u_{k+1} are I and Q of one channel, and have
    a magnitude of at most 1. ``unitary`` is on the two lowest of each qubit's ``levels``.
    ``samples`` is the length, or ``None`` if the optimiser is to choose it. An optimiser that
    returns another method's pulse adds a phrase to ``fallbacks``, such as "to GRAPE, since ...".
    """

    unitary: np.ndarray
    drift: np.ndarray
    controls: np.ndarray
    pairs: tuple[int, ...]
    levels: tuple[int, ...]
    dt_ns: float
    samples: int | None
    infidelity: float
    seed: int
    problem: Problem = field(repr=False)  # The same task, as the built-in solvers take it.
    fallbacks: list[str] = field(default_factory=list, repr=False)


def grape(task: PulseTask) -> np.ndarray:
    if task.samples is None:
        return search.shortest(task.problem, task.seed, effort=2).amplitudes
    return search.at_duration(task.problem, task.samples, task.seed).amplitudes


def roomy_length(task: PulseTask) -> int:
    """The task's length; by default half as much again as the shortest."""
    return task.samples or task.problem.model.playable_length(_ROOM * len(grape(task)))


def eo_grape(task: PulseTask) -> np.ndarray:
    """The weighted descent, and then solver steps that win back the infidelity it gave up."""
    start = weighted.first_attempt(task.problem, roomy_length(task), task.seed)
    lean, _ = weighted.descend_weighted(start, w_f=0.9, w_e=0.1, drift=False)
    if lean.improve(task.infidelity, 50):
        return lean.samples()
    task.fallbacks.append("to plain GRAPE, since the leaner pulse missed the infidelity")
    return start.samples()


def warn_of_fallback(solution: Solution) -> None:
    if solution.stop_reason.startswith(FELL_BACK):
        warnings.warn(f"A pulse {solution.stop_reason}.", stacklevel=1)


@cache
def find_optimizer(name: str) -> Callable[[PulseTask], np.ndarray]:
    return load_extension("qiskit_epoc.optimizers", name)


def solve_with(name: str, problem: Problem, samples: int | None, seed: int) -> Solution:
    model = problem.model
    task = PulseTask(
        unitary=problem.target.copy(), drift=model.drift.copy(), controls=model.controls.copy(),
        pairs=model.pairs, levels=model.levels, dt_ns=model.dt_ns, samples=samples,
        infidelity=problem.goal, seed=seed, problem=problem,
    )  # fmt: skip
    amplitudes = np.array(find_optimizer(name)(task), float, ndmin=2, order="C")
    shaped = amplitudes.shape[1:] == (len(model.controls),) and samples in (None, len(amplitudes))
    if not shaped or not model.allows(amplitudes):
        raise UnreachableTargetError(
            f"The optimizer {name!r} returned samples that the device cannot play, of shape "
            f"{amplitudes.shape}. Check their number and bounds, or use {DEFAULT!r}."
        )
    reason = f"returned by the optimizer {name!r}"
    if task.fallbacks:
        reason = f"{FELL_BACK} from {name!r} {', and '.join(reversed(task.fallbacks))}"
    found = problem.assess(amplitudes, reason)
    if found.infidelity > problem.goal:
        raise UnreachableTargetError(
            f"The optimizer {name!r} reached infidelity {found.infidelity:.2g}, not "
            f"{problem.goal:g}. Allow a higher infidelity, or use {DEFAULT!r}."
        )
    warn_of_fallback(found)
    return found
