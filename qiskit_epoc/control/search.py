"""The search for a pulse: the shortest, or one of a given length.

Near the shortest duration T*, the square root of the best infidelity falls about linearly to zero
at T*. So an attempt is held at a small, fixed infidelity and slides to the duration that allows
it. Several attempts race that way on a coarse grid, and only the winner is finished on samples.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from qiskit_epoc.control.attempt import Attempt, Problem
from qiskit_epoc.control.evaluate import Solution
from qiskit_epoc.control.grid import aligned_grid, free_grid
from qiskit_epoc.control.kernels.layout import system_of
from qiskit_epoc.device.model import LocalModel
from qiskit_epoc.support.errors import UnreachableTargetError

MAX_QUBITS = 5  # Only the windows of level 3 have so many, and only on two levels.
MAX_BLOCK_QUBITS = 4
MAX_PULSE_SAMPLES = 20_000
MIN_INFIDELITY = 1e-9

_SHORTEST = "reached the infidelity; no shorter pulse did"
_AT_DURATION = "reached the infidelity at the given duration"
_RACE_INFIDELITY = 0.04  # Reached in a few steps, yet close enough to rank the attempts.
_SETTLED, _RUNAWAY = 0.03, 2.5  # The winner slides until it moves this little, or grows this much.
# Lengthening adds a share of the error left, within bounds. The least step rises, so that it ends.
_GROWTH_PER_ERROR, _LEAST_GROWTH, _LEAST_GROWTH_RISE, _MOST_GROWTH = 0.6, 0.003, 1.6, 0.15
# This far past its promised duration, a race's winner or a neighbour's pulse is given up.
_OVERRUN, _NEIGHBOUR_OVERRUN = 1.25, 1.15
_LAST_RESORTS = (1.5, 3, 6, 12)  # Times the usual duration: with room, noise seldom gets stuck.
# Beyond those the duration doubles, until the samples times the entries of a propagator reach
# this, or a smooth pulse, whose basis is a dense matrix, has this many samples.
_MOST_WORK, _MOST_SMOOTH_SAMPLES = 1_500_000, 4000
# The mean coupling and drive, and the gain on the whole, of the starts from noise. A steady drive
# averages a weak drift away, so a gate that needs the drift is found from the quiet ones.
_NOISES = ((0.8, 0.6, 1.0), (0.0, 0.0, 1.0), (0.3, 0.0, 0.2))
_RESONANT = len(_NOISES)  # The last kind of start.
_ROOMY_DAMPING = 0.5  # With time to spare, the first steps can be bolder than in a race.
# A rough start has at least so many unknowns. Longer slots than these would take more steps.
_UNKNOWNS_PER_EQUATION, _MOST_SUBSTEPS = 2.5, 2
_BLIND_STEPS = 40  # What a resonant start takes before its progress is judged.
EVERY_START = (*range(len(_NOISES)), _RESONANT)
# By number of qubits: where a race starts, in `time_scale_ns`, and its attempts at effort 1.
_FIRST_DURATION = {1: 0.8, 2: 1.8, 3: 3.5, 4: 6.5, 5: 9.0}
# Attempts differ in their share of that duration, and their mean coupling and drive: a rotation by
# π, for one, can come from a drive or from a coupler, and each way is a valley of its own.
_STARTS = ((1.0, 0.8, 0.0), (1.0, 0.8, 0.8), (1.0, 0.3, 0.8), (0.8, 0.5, 0.5))
_ATTEMPTS = {1: 1, 2: 5, 3: 6, 4: 6, 5: 2}
_SMOOTH_ATTEMPTS = {1: 1, 2: 4, 3: 4, 4: 4, 5: 2}  # Their ramps keep the race's slots short.


def time_scale_ns(model: LocalModel) -> float:
    """The longer of a π rotation on the weakest drive, and a CX's worth of the weakest coupler."""
    system = system_of(model)
    times = np.where(system.entangling, np.pi / 4, np.pi / 2) / system.strengths
    static = model.static_coupling if not system.entangling.any() else 0.0
    return float(max(times.max(), np.pi / 2 / static if static else 0.0))


def _size_of(error: float) -> float:
    """1 for most targets. It is less where an infidelity of only ``error`` is left to remove."""
    return min(1.0, 2 * math.sqrt(error))


def _promise_ns(attempt: Attempt, size: float) -> float:
    """Roughly the duration at which an attempt would be exact."""
    error = math.sqrt(attempt.infidelity) / size
    return attempt.duration_ns * (1 + 0.8 * error + 2 * error**2)


def _race(
    problem: Problem, first_ns: float, size: float, effort: int, rng: np.random.Generator
) -> Attempt:
    field, level = [], _RACE_INFIDELITY * size**2
    attempts = _SMOOTH_ATTEMPTS if problem.model.limits.ramp_ns else _ATTEMPTS
    for index in range(effort * attempts[len(problem.model.levels)]):
        share, coupling, drive = _STARTS[index % len(_STARTS)]
        duration_ns = share * first_ns
        duration_ns = max(duration_ns, problem.model.playable_length(1) * problem.model.dt_ns)
        grid = free_grid(problem.model, duration_ns, 0.9 * problem.system.rough_step_ns)
        field.append(Attempt.random(problem, grid, rng, coupling, drive))
        field[-1].step_ns = problem.system.rough_step_ns
        field[-1].improve(level / 4, 6 if size > 0.1 else 12)
    rounds = 2
    while len(field) > 1:
        for attempt in field:
            attempt.slide(level, size, rounds)
        field = sorted(field, key=lambda attempt: _promise_ns(attempt, size))[: len(field) // 2]
        rounds += 2
    (winner,) = field
    for _ in range(8):
        before = winner.duration_ns
        winner.slide(level, size, 3)
        if (
            abs(winner.duration_ns / before - 1) < _SETTLED
            or winner.duration_ns > _RUNAWAY * first_ns
        ):
            break
    return winner


def _lengthen(attempt: Attempt, size: float, most_ns: float) -> Solution | None:
    """Add samples until the attempt reaches the goal, or is longer than ``most_ns``."""
    problem = attempt.problem
    width, least_growth = max(1, problem.coarsest_width // 2), _LEAST_GROWTH
    model = problem.model
    samples = model.playable_length(attempt.duration_ns / model.dt_ns - 0.5)
    while samples <= model.playable_length(most_ns / model.dt_ns) + model.limits.granularity:
        attempt.align(samples, width)
        if attempt.improve(problem.goal, 10, patience=4) and (found := attempt.solution(_SHORTEST)):
            return found
        excess = (math.sqrt(attempt.infidelity) - math.sqrt(problem.goal)) / size
        growth = min(max(_GROWTH_PER_ERROR * excess, least_growth), _MOST_GROWTH)
        samples = model.playable_length(samples + max(1, round(samples * growth)))
        least_growth *= _LEAST_GROWTH_RISE
    return None


def _from_noise(problem: Problem, samples: int, rng: np.random.Generator, kind: int) -> Attempt:
    grid = aligned_grid(problem.model, samples, problem.coarsest_width)
    if kind == _RESONANT:
        attempt = Attempt.resonant(problem, grid, rng)
        # Progress is slow at first, as on the plateau between every local gate and a SWAP.
        attempt.improve(problem.goal, _BLIND_STEPS)
        attempt.improve(problem.goal, 200, patience=1000)
        return attempt
    coupling, drive, gain = _NOISES[kind]
    attempt = Attempt.random(problem, grid, rng, coupling, drive)
    attempt.knots *= gain
    attempt.improve(problem.goal, 100, patience=60)
    return attempt


def most_samples(model: LocalModel) -> int:
    """The length at which a search that has found nothing gives up."""
    most = _MOST_SMOOTH_SAMPLES if model.limits.ramp_ns else MAX_PULSE_SAMPLES
    return min(most, _MOST_WORK // model.drift.size)


def _last_resorts(model: LocalModel) -> Iterator[tuple[int, int]]:
    """Lengths and kinds of noise. A weak drift, or two controls that barely differ, can make a
    gate any number of times slower than the channels' strengths suggest.
    """
    usual = first_guess_ns(model) / model.dt_ns
    lengths = [model.playable_length(factor * usual) for factor in _LAST_RESORTS]
    yield from ((samples, 0) for samples in lengths)
    yield from ((samples, kind) for samples in lengths for kind in EVERY_START[1:])
    samples, most = lengths[-1], most_samples(model)
    while samples < most:
        samples = model.playable_length(min(2 * samples, most))
        yield from ((samples, kind) for kind in EVERY_START)


def _trim(problem: Problem, best: Solution, patience: int) -> Solution:
    """Take away samples for as long as the goal stays within reach."""
    step, least = problem.model.limits.granularity, problem.model.playable_length(1)
    cut = 1
    while cut := min(cut, (len(best.amplitudes) - least) // step):
        attempt = Attempt.from_samples(problem, best.amplitudes)
        attempt.align(len(best.amplitudes) - cut * step, 1)
        reached = attempt.improve(problem.goal, 3 * patience, patience)
        if reached and (shorter := attempt.solution(_SHORTEST)):
            best, cut = shorter, min(2 * cut, len(shorter.amplitudes) // (2 * step) or 1)
        else:
            cut //= 2
    return replace(best, steps=problem.steps)


@contextmanager
def naming(gate: str, qubits: tuple[int, ...]) -> Iterator[None]:
    """Say which gate it was, if the search within fails."""
    try:
        yield
    except UnreachableTargetError as error:
        what = f"The gate {gate!r}" if gate else "The unitary"
        raise UnreachableTargetError(f"{what} on qubits {list(qubits)}: {error}") from None


def first_guess_ns(model: LocalModel) -> float:
    return time_scale_ns(model) * _FIRST_DURATION[len(model.levels)] + model.limits.ramp_ns


def _no_pulse(problem: Problem) -> Solution:
    return problem.assess(np.zeros((0, len(problem.model.controls))), "needs no samples")


def shortest(problem: Problem, seed: int, effort: int = 1, guess_ns: float = 0.0) -> Solution:
    """The shortest pulse that the search finds. Time and attempts grow with ``effort``."""
    if (left := _no_pulse(problem).infidelity) < 1e-14:
        return _no_pulse(problem)
    rng, usual_ns = np.random.default_rng(seed), first_guess_ns(problem.model)
    first_ns, patience = guess_ns or usual_ns, 3 + 3 * effort
    for _ in range(4):
        size = _size_of(max(left, problem.goal))
        attempt = _race(problem, first_ns, size, effort, rng)
        if attempt.infidelity > 3 * _RACE_INFIDELITY * size**2:
            first_ns = max(1.5 * first_ns, usual_ns)
        elif found := _lengthen(attempt, size, _OVERRUN * _promise_ns(attempt, size)):
            return _trim(problem, found, patience)
        else:
            # A small part of the target takes long, and the race was too coarse to see it.
            left, first_ns = min(left / 4, attempt.infidelity), max(first_ns, usual_ns)
    closest = attempt.infidelity
    for samples, kind in _last_resorts(problem.model):
        attempt = _from_noise(problem, samples, rng, kind)
        if found := attempt.solution(_SHORTEST):
            return _trim(problem, found, patience)
        closest = min(closest, attempt.infidelity)
    raise UnreachableTargetError(
        f"No pulse reaches infidelity {problem.goal:g}: the best of up to "
        f"{attempt.duration_ns:.0f} ns reached {closest:.2g}. The channels on these qubits may be "
        "unable to perform this unitary. Check the device, or allow a higher infidelity."
    )


def from_neighbour(problem: Problem, amplitudes: np.ndarray, effort: int) -> Solution | None:
    """The shortest pulse near one for a similar target, if that leads anywhere."""
    if not len(amplitudes) or _no_pulse(problem).infidelity < 1e-14:
        return None
    attempt = Attempt.from_samples(problem, amplitudes)
    found = attempt.solution(_SHORTEST) if attempt.improve(problem.goal, 6, patience=4) else None
    if attempt.infidelity > _RACE_INFIDELITY / 4:
        attempt.slide(_RACE_INFIDELITY, 1.0, 3)
    found = found or _lengthen(attempt, 1.0, _NEIGHBOUR_OVERRUN * _promise_ns(attempt, 1.0))
    return found and _trim(problem, found, 3 + 3 * effort)


def estimate_ns(problem: Problem, seed: int, guess_ns: float) -> float:
    """The shortest duration, to within a few per cent, from the coarse race alone."""
    return _promise_ns(_race(problem, guess_ns, 1.0, 1, np.random.default_rng(seed)), 1.0)


def rough_start(problem: Problem, samples: int, seed: int) -> Attempt:
    """Noise on few and long slots, which are enough where there is time to spare."""
    system, model = problem.system, problem.model
    width = max(1, int(system.rough_step_ns / model.dt_ns))
    slots = _UNKNOWNS_PER_EQUATION * system.derivatives.size / len(system.strengths)
    width *= max(1, min(int(samples / width / slots), _MOST_SUBSTEPS))
    coupling, drive, _ = _NOISES[0]
    attempt = Attempt.seeded(problem, aligned_grid(model, samples, width), seed, coupling, drive)
    attempt.step_ns, attempt.damping = system.rough_step_ns, _ROOMY_DAMPING
    return attempt


def from_noise(
    problem: Problem, samples: int, seed: int, kinds: tuple[int, ...] = (0, 0, 0)
) -> Solution | float:
    """A pulse of ``samples`` samples from random starts, or else the least infidelity reached."""
    rng, closest = np.random.default_rng(seed), 1.0
    for kind in kinds if samples else ():
        attempt = _from_noise(problem, samples, rng, kind)
        if found := attempt.solution(_AT_DURATION):
            return found
        closest = min(closest, attempt.infidelity)
    return closest


def at_duration(problem: Problem, samples: int, seed: int) -> Solution:
    """A pulse of exactly ``samples`` samples."""
    if samples:
        attempt = rough_start(problem, samples, seed)
        reached = attempt.improve(problem.goal, 40, patience=30, direct=True)
        if reached and (found := attempt.solution(_AT_DURATION)):
            return found
    closest, dt_ns = from_noise(problem, samples, seed), problem.model.dt_ns
    if isinstance(closest, Solution):
        return closest
    # Close to the limit random starts fail, while the shortest pulse can still be stretched.
    quickest = shortest(problem, seed, effort=8).amplitudes
    if len(quickest) <= samples:
        padded = np.pad(quickest, ((0, samples - len(quickest)), (0, 0)))
        if found := problem.accept(padded, _AT_DURATION):
            return found
        closest = min(closest, problem.assess(padded).infidelity)
    if samples and len(quickest):
        attempt = Attempt.from_samples(problem, quickest)
        attempt.align(samples, 1)
        if attempt.improve(problem.goal, 200, 200) and (found := attempt.solution(_AT_DURATION)):
            return found
        closest = min(closest, attempt.infidelity)
    other = from_noise(problem, samples, seed + 1, 3 * EVERY_START)
    if isinstance(other, Solution):
        return other
    closest = min(closest, other)
    raise UnreachableTargetError(
        f"No pulse of {samples * dt_ns:g} ns reaches infidelity {problem.goal:g}; the best reached "
        f"{closest:.2g}. The shortest that does takes {len(quickest) * dt_ns:g} ns. "
        "Use that duration, or leave duration_ns out."
    )
