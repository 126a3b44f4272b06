"""One block's pulse, following its target from bind to bind."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from qiskit_epoc.control.attempt import Attempt, Problem
from qiskit_epoc.control.estimate import is_predictable, predicted_ns
from qiskit_epoc.control.evaluate import Solution, judge
from qiskit_epoc.control.kernels.linearisation import Linear
from qiskit_epoc.control.kernels.tracking import follow, linearise
from qiskit_epoc.device.model import LocalModel
from qiskit_epoc.library.batch import solve_from
from qiskit_epoc.library.similarity import distances
from qiskit_epoc.pickling import stable
from qiskit_epoc.support.linalg import frozen, infidelity

_FOLLOWED = "followed its parameters"
# Infidelities between targets: beyond these a bind is a jump, the duration is reconsidered, and
# an anchor is of no use.
_JUMP, _RETIME, _OUT_OF_REACH = 0.05, 0.01, 0.4
_MAX_CHEAP_STEPS = 4
# A new length costs full steps, so it is kept within this band, and never shrinks faster than this.
_KEPT_FROM, _KEPT_TO, _FASTEST_SHRINK = 0.96, 1.03, 0.85
_PACE_DECAY = 0.99  # A pulse that had to grow slowly tries to be as short again as it first was.
_GROWTHS = (1, 1.04, 1.1, 1.2)  # Lengths to try in turn, before a full search.
_STRAYED = 1.2  # This much slower than after its search, a pulse is searched for again.
_STEPS_PER_MARGIN = 30  # In tuning, one more step per bind is as bad as a thirtieth more length.


@stable
class Tuning(NamedTuple):
    """How much longer than the shortest a pulse is kept, and the damping of its cheap steps."""

    margin: float = 0.04
    damping: float = 3e-3


_TUNINGS = [Tuning(*pair) for pair in product((0.02, 0.04, 0.07), (1e-3, 1e-2))]


@stable
@dataclass(frozen=True, eq=False)
class Family:
    """What was computed ahead for a block: pulses at ``anchors``, its targets at sample points."""

    model: LocalModel
    goal: float
    anchors: np.ndarray
    pulses: Sequence[np.ndarray]
    tuning: Tuning = Tuning()  # noqa: RUF009

    def start_for(self, problem: Problem) -> np.ndarray | None:
        """The nearest anchor's pulse, or its blend with the next nearest if that does better."""
        apart = distances(
            problem.target.reshape(1, -1), self.anchors.reshape(len(self.anchors), -1)
        )[0]
        near = [
            k for k in np.argsort(apart)[:2] if apart[k] < _OUT_OF_REACH and len(self.pulses[k])
        ]
        starts = [self.pulses[k] for k in near]
        if len(near) == 2:
            shares = np.sqrt(apart[near[::-1]] + 1e-30)
            shares /= shares.sum()
            samples = self.model.playable_length(shares @ [len(start) for start in starts])
            attempts = [Attempt.from_samples(problem, start) for start in starts]
            for attempt in attempts:
                attempt.align(samples, 1)
            starts[1] = shares[0] * attempts[0].samples() + shares[1] * attempts[1].samples()
        return min(starts, key=lambda start: problem.assess(start).infidelity, default=None)


class Tracker:
    """Near its last target, a pulse needs one step on kept derivatives and one float64 sweep."""

    def __init__(self, family: Family, tuning: Tuning | None = None) -> None:
        self.family, self._tuning = family, tuning or family.tuning
        self._target = self._timed_for = np.zeros_like(family.anchors[0])
        self._attempt: Attempt | None = None
        self._linear: Linear | None = None
        self._solution: Solution | None = None
        # Samples per predicted ns: now, and just after the last search.
        self._pace = self._first_pace = 0.0

    def unchanged(self, target: np.ndarray) -> Solution | None:
        return self._solution if self._target.tobytes() == target.tobytes() else None

    def _wanted_samples(self, target: np.ndarray, now: int) -> float:
        pace = max(_PACE_DECAY * self._pace, self._first_pace)
        wanted = pace * predicted_ns(self.family.model, target)
        is_near = _KEPT_FROM * now < wanted < _KEPT_TO * now
        return now if is_near else max(wanted, _FASTEST_SHRINK * now)

    def follow(self, target: np.ndarray) -> Solution | None:
        """A pulse without a search, if ``target`` is near the last."""
        is_jump = infidelity(self._target, target) > _JUMP
        if self._attempt is None or self._solution is None or is_jump:
            return None
        model, now = self.family.model, len(self._solution.amplitudes)
        wanted: float = now
        if infidelity(self._timed_for, target) > _RETIME:
            wanted, self._timed_for = self._wanted_samples(target, now), target
        knots = self._attempt.knots.copy()
        if model.playable_length(wanted) == now and (found := self.nudge(target)):
            return found
        self._attempt.knots = knots  # Cheap steps that failed may have led far astray.
        lengths = [wanted, *(max(wanted, now) * factor for factor in _GROWTHS)]
        found = self._settle(self._attempt, Problem(model, target, self.family.goal), lengths)
        guess_ns = predicted_ns(model, target)
        if found is None:
            self._attempt = self._linear = None
        most = _STRAYED * self._first_pace * guess_ns + 1 if is_predictable(model) else math.inf
        if found is None or len(found.amplitudes) > most:
            return None
        self._pace = len(found.amplitudes) / guess_ns
        return found

    def nudge(self, target: np.ndarray) -> Solution | None:
        """A pulse by cheap steps alone."""
        attempt, linear = self._attempt, self._linear
        if attempt is None or linear is None:
            return None
        family, grid = self.family, attempt.grid
        pulse = attempt.knots, grid.basis, grid.slots_ns
        reached, steps = follow(
            attempt.problem.system, target, *pulse, linear, family.goal, _MAX_CHEAP_STEPS
        )
        if not reached <= 0.995 * family.goal:
            return None
        if family.model.limits.has_frames or len(target) < len(family.model.drift):
            found = judge(
                family.model, target, attempt.samples(), linear.propagators, steps, _FOLLOWED
            )
        else:
            found = Solution(frozen(attempt.samples()), reached, steps, _FOLLOWED)
        if steps > 2:
            self._linearise(attempt)
        self._target, self._solution = target, found
        return found

    def _linearise(self, attempt: Attempt) -> None:
        problem, grid = attempt.problem, attempt.grid
        pulse = attempt.knots, grid.basis, grid.slots_ns
        self._attempt = attempt
        self._linear = linearise(problem.system, *pulse, len(problem.target), self._tuning.damping)

    def _settle(
        self, start: Attempt, problem: Problem, lengths: Sequence[float]
    ) -> Solution | None:
        """Take full steps at each length in turn, until one reaches the goal."""
        for done, samples in enumerate(dict.fromkeys(map(problem.model.playable_length, lengths))):
            attempt = Attempt(problem, start.knots, start.grid)
            attempt.align(samples, problem.coarsest_width)
            attempt.damping = 0.3
            reached = attempt.improve(problem.goal, 8 + 8 * done, patience=4 + 8 * done)
            if reached and (found := attempt.solution(_FOLLOWED)):
                self._linearise(attempt)
                self._target = self._timed_for = problem.target
                self._solution = found
                return found
        return None

    def adopt(self, problem: Problem, pulse: np.ndarray) -> Solution | None:
        """Follow on from a shortest pulse, with room to move."""
        self._attempt = self._linear = None
        if not len(pulse):
            return None
        lengths = [len(pulse) * (1 + self._tuning.margin * k) for k in (1, 2, 3)]
        if found := self._settle(Attempt.from_samples(problem, pulse), problem, lengths):
            self._pace = len(found.amplitudes) / predicted_ns(problem.model, problem.target)
            self._first_pace = self._pace
        return found

    def jump(self, target: np.ndarray, cancelled: np.ndarray) -> Solution:
        """A pulse from the anchors, or failing that from a full search."""
        problem = Problem(self.family.model, target, self.family.goal, cancelled)
        found = solve_from(problem, self.family.start_for(problem), seed=0, effort=2)
        self._target, self._solution = target, self.adopt(problem, found.amplitudes) or found
        return self._solution


def tune(family: Family, path: Sequence[np.ndarray], cancelled: np.ndarray) -> Tuning:
    """The least margin, and its damping, that follows ``path`` from the first anchor cheaply."""

    def cost(tuning: Tuning) -> float:
        tracker = Tracker(family, tuning)
        tracker.adopt(
            Problem(family.model, family.anchors[0], family.goal, cancelled), family.pulses[0]
        )
        found = [tracker.nudge(target) for target in path]
        steps = sum(solution.steps if solution else 3 * _MAX_CHEAP_STEPS for solution in found)
        return steps / len(path) + _STEPS_PER_MARGIN * tuning.margin

    return min(_TUNINGS, key=cost)
