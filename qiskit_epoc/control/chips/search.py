"""The search for a pulse on a chip.

Drafts, on the block alone, start with time to spare and are squeezed for as long as they still
converge. The shortest is then finished among its neighbours.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import cycle, islice

import numpy as np

from qiskit_epoc.control.attempt import Problem
from qiskit_epoc.control.chips import starts
from qiskit_epoc.control.chips.descent import Descent
from qiskit_epoc.control.chips.finish import SIDE_WEIGHT, Finish, side_goal, spread_goals
from qiskit_epoc.control.chips.prices import ERROR_PER_NS, predicted_ns
from qiskit_epoc.control.chips.scenes import (
    ALONE,
    TALLER,
)
from qiskit_epoc.control.chips.shape import Knots, Shape
from qiskit_epoc.control.chips.stage import ROUGH
from qiskit_epoc.control.evaluate import Solution
from qiskit_epoc.control.optimizers import DEFAULT
from qiskit_epoc.device.patch import ChipModel
from qiskit_epoc.support.cores import occupying, shared
from qiskit_epoc.support.errors import EpocError, UnreachableTargetError

MAX_QUBITS = 3
MIN_INFIDELITY = 1e-6  # The check in float64 is good to a tenth of this.

_RACE_ERROR = 5e-4
# A draft may be this many goals off, and one goal more on one more level. With couplers it must
# meet the goal, since what leaks into them is slow to remove.
_DRAFT_SHARE = 2.0
# A squeezed draft can be too sharp ever to be finished. So later rounds ask more of a draft, give
# its start more time, and at last do not squeeze it.
_ROUNDS = (
    (_DRAFT_SHARE, 1.0, True),
    (1.0, 1.3, True),
    (_DRAFT_SHARE, 1.7, False),
    (_DRAFT_SHARE, 3.0, False),
)
_DRAFT_STEPS = 30
_RACE_STEPS = 7
_MOST_EFFORT = 4  # Starts that are followed to the end. There are few kinds.
# A draft that fails is stretched, up to a limit. One that is hopeless waits for a longer race.
_GROWTH, _MOST_GROWTH, _HOPELESS = 1.15, 2.0, 0.25
_NEXT_RACE, _MOST_RACES = 1.35, 7
_GROWTH_POWER = 0.6  # A draft that ends at an error e lacks about e to this power of its length.
_NEAR_MISS = 3e-3  # With less error it is worth keeping, and gets silence in place of stretching.
_RIVAL_ROOM = 1.05  # A further start may be stretched this far beyond the first draft.
_WIDE_ROOM = 1.3  # Cross-resonance on three qubits seldom converges in less of its predicted time.
# Squeezing takes long strides while drafts come easily, and short ones after that.
_LONG_STRIDE, _SHORT_STRIDE, _EASY_STEPS = 0.9, 0.96, 8
_LEFT_OVER = 0.4  # Of the side scenes' error, what is likely to stay however long the pulse.
# With couplers, pulses are so short that a few per cent change little. So a length is passed over
# if its further decay is under these shares of the side scenes' error and of all its decay.
_SMALL_BESIDE_SIDES, _MOST_SKIPPED = 0.02, 0.1
_LENGTHENINGS = (1.04, 1.1, 1.2, 1.35, 1.6, 2.0)

_SHORTEST = "reached the infidelity; no shorter pulse did"
_AT_DURATION = "reached the infidelity at the given duration"
_NEAR = "reached the infidelity from a similar pulse"


class Search:
    def __init__(self, problem: Problem, seed: int) -> None:
        assert isinstance(problem.model, ChipModel)
        self._problem, self._model = problem, problem.model
        self._rng, self._closest = np.random.default_rng(seed), 1.0
        if self._model.patch.qubits > MAX_QUBITS:
            raise EpocError(
                f"On a chip, a pulse spans at most {MAX_QUBITS} qubits. Lower max_block_qubits, "
                "or transpile the gate as a circuit."
            )
        if len(problem.target) == 2 and not self._model.patch.driven:
            raise UnreachableTargetError("The qubit has no drive. Add it to rabi_ghz.")
        check_goal(problem.goal)
        self._draft_share = 1.0 if self._model.patch.has_couplers else _DRAFT_SHARE
        self._spreads = spread_goals(self._model, problem.goal)

    def _shape(self, duration_ns: float) -> Shape:
        return Shape(self._model, self._model.playable_length(duration_ns / self._model.dt_ns))

    def _descent(self, shape: Shape, unknowns: np.ndarray) -> Descent:
        return Descent(shape, unknowns, self._problem)

    def _draft(self, shape: Shape, knots: Knots) -> Descent | None:
        descent = self._descent(shape, shape.unknowns(knots))
        return descent if self._rough_out(descent) else None

    def _padded(self, descent: Descent, shape: Shape) -> Descent:
        """The same pulse with silence after it. Stretching it would lose its phases."""
        amplitudes = descent.shape.amplitudes(descent.unknowns)
        silence = (0, shape.samples - len(amplitudes)), (0, 0)
        return self._descent(shape, shape.fit(np.pad(amplitudes, silence)))

    def _rough_out(self, descent: Descent) -> bool:
        """The block alone first. Spreads, and the next level if it matters, then join in."""
        goal = self._draft_share * side_goal(self._problem.goal)
        descent.watch({ALONE: 1.0}, ROUGH, fewer=1)
        done = descent.run(lambda errors: errors[0] / goal, _DRAFT_STEPS)
        self._closest = min(self._closest, descent.outcome.errors[0])
        if not done:
            return False
        sides = dict(self._spreads)
        descent.watch({ALONE: 1.0, TALLER: 0.0}, ROUGH, fewer=1)
        if descent.outcome.errors[1] > (taller_goal := goal + side_goal(self._problem.goal)):
            sides[TALLER] = taller_goal
        total = goal + sum(sides.values())
        descent.watch({ALONE: 1.0, **dict.fromkeys(sides, SIDE_WEIGHT)}, ROUGH, fewer=1)
        return descent.run(lambda errors: errors.sum() / total, _DRAFT_STEPS)

    def _squeezed(self, draft: Descent) -> Iterator[Descent]:
        """Ever shorter drafts. One failure can be bad luck, so it takes two to stop."""
        stride, failures, step = _LONG_STRIDE, 0, self._model.limits.granularity
        tried = draft.shape.samples
        while failures < 2:
            wanted = min(
                int(draft.shape.samples * stride) // step * step, draft.shape.samples - step
            )
            wanted = wanted - step if wanted == tried else wanted
            tried = self._model.playable_length(max(wanted, 1))
            if tried >= draft.shape.samples:
                return
            found = self._draft(Shape(self._model, tried), draft.shape.knots_of(draft.unknowns))
            if found is None:
                failures, stride = failures + 1, _SHORT_STRIDE
                if tried > draft.shape.samples - 2 * step:
                    return
                continue
            yield (draft := found)
            is_easy = found.steps <= _EASY_STEPS and not failures
            stride = _LONG_STRIDE if is_easy else _SHORT_STRIDE

    def _decay(self, shape: Shape) -> float:
        return ERROR_PER_NS * shape.duration_ns * self._model.patch.qubits

    def _cost(self, finish: Finish) -> float:
        return finish.side_error + self._decay(finish.descent.shape)

    def _best_finish(
        self, first: Descent, reason: str, known: Sequence[Descent] = ()
    ) -> Solution | None:
        """Finish ever longer drafts while the side scenes gain enough from the time.

        After ``first`` come those that are ``known``, or else it stretched.
        """
        begun: list[Finish] = []
        knots, reached = first.shape.knots_of(first.unknowns), 0
        for shape in (
            first.shape,
            *(self._shape(first.shape.duration_ns * f) for f in _LENGTHENINGS),
        ):
            ready = (
                each for each in (first, *known) if reached < each.shape.samples <= shape.samples
            )
            draft = next(ready, None)
            length = draft.shape if draft else shape
            if length.samples <= reached:
                continue
            if self._is_beaten(length, begun, reason):
                break
            if (
                begun
                and self._model.patch.has_couplers
                and not self._is_much_longer(length, begun[-1])
            ):
                reached = length.samples
                continue
            if not (draft := draft or self._draft(shape, knots)):
                continue
            reached = length.samples
            begun.append(last := Finish(self._problem, draft))
            self._closest = min(self._closest, draft.outcome.errors[0])
            if last.is_settled and not last.complete(reason):
                begun.pop()
            elif last.is_settled:
                break
        while begun and not (best := min(begun, key=self._cost)).solution:
            self._complete(best, begun, reason)
        return best.solution if begun else None

    def _complete(self, finish: Finish, begun: list[Finish], reason: str) -> None:
        if not finish.complete(reason):
            begun.remove(finish)
        self._closest = min(self._closest, finish.descent.outcome.errors[0])

    def _is_beaten(self, shape: Shape, begun: list[Finish], reason: str) -> bool:
        """Whether the best so far, once complete, is cheaper than this length is likely to be."""
        while begun:
            best = min(begun, key=self._cost)
            if self._cost(best) > self._decay(shape) + _LEFT_OVER * best.side_error:
                return False
            if best.solution:
                return True
            self._complete(best, begun, reason)
        return False

    def _is_much_longer(self, shape: Shape, last: Finish) -> bool:
        added = self._decay(shape) - self._decay(last.descent.shape)
        return added >= min(
            _SMALL_BESIDE_SIDES * last.side_error, _MOST_SKIPPED * self._decay(shape)
        )

    def _unreachable(self, duration_ns: float, remedy: str) -> UnreachableTargetError:
        return UnreachableTargetError(
            f"No pulse of up to {duration_ns:.0f} ns reaches infidelity {self._problem.goal:g}; "
            f"the best reached {self._closest:.2g}. {remedy}"
        )

    def _race(self, shape: Shape, runners: int) -> list[Descent]:
        """A few steps from each kind of start, the most promising first."""
        kinds = starts.starts_for(self._model.patch)

        def run(knots: Knots) -> Descent:
            descent = self._descent(shape, shape.unknowns(knots))
            descent.watch({ALONE: 1.0}, ROUGH, fewer=1)
            descent.run(lambda errors: errors[0] / _RACE_ERROR, _RACE_STEPS, patient=True)
            return descent

        field = islice(cycle(kinds), max(len(kinds), runners))
        racing = shared(run, [kind(shape, self._rng) for kind in field])
        return sorted(racing, key=lambda d: (max(d.outcome.cost, _RACE_ERROR), d.steps))[:runners]

    def _grown(self, descent: Descent, longest_ns: float) -> Descent | None:
        """A draft from ``descent``, which has failed, by lengthening it until it converges."""
        while (error := descent.outcome.errors[0]) <= _HOPELESS:
            shape = self._shape(max(_GROWTH, 1 + error**_GROWTH_POWER) * descent.shape.duration_ns)
            if shape.duration_ns > longest_ns:
                break
            if descent.outcome.cost < _NEAR_MISS:
                descent = self._padded(descent, shape)
            else:
                knots = descent.shape.knots_of(descent.unknowns)
                descent = self._descent(shape, shape.unknowns(knots))
            if self._rough_out(descent):
                return descent
        return None

    def _trails(self, runners: list[Descent], *, may_squeeze: bool) -> list[list[Descent]]:
        """For each runner that gets there, its drafts from the shortest up."""
        field = list(zip(runners, shared(self._rough_out, runners), strict=True))
        leader = None
        while field and not leader:
            descent, is_done = field.pop(0)
            longest_ns = _MOST_GROWTH * descent.shape.duration_ns
            leader = descent if is_done else self._grown(descent, longest_ns)
        if not leader:
            return []

        def trail(runner: tuple[Descent, bool]) -> list[Descent]:
            descent, is_done = runner
            longest_ns = _RIVAL_ROOM * leader.shape.duration_ns
            if not (first := descent if is_done else self._grown(descent, longest_ns)):
                return []
            return [first, *(self._squeezed(first) if may_squeeze else ())][::-1]

        return [each for each in shared(trail, [(leader, True), *field]) if each]

    def _drafts(self, effort: int, room: float = 1.0, *, may_squeeze: bool = True) -> list[Descent]:
        """The shortest draft, and the longer ones that led to it."""
        patch = self._model.patch
        if patch.qubits == MAX_QUBITS and not patch.tuned:
            room *= _WIDE_ROOM
        exact_ns = predicted_ns(patch, self._problem.target)
        shape = self._shape(room * self._problem.time_share * exact_ns)
        for _ in range(_MOST_RACES):
            runners = self._race(shape, effort + (patch.qubits == 2))
            if trails := self._trails(runners, may_squeeze=may_squeeze):
                return min(trails, key=lambda trail: trail[0].shape.samples)
            shape = self._shape(_NEXT_RACE * shape.duration_ns)
        remedy = "Check the chip's figures and lines, or allow a higher infidelity."
        raise self._unreachable(shape.duration_ns, remedy)

    def no_pulse(self) -> Solution | None:
        nothing = np.zeros((0, len(self._model.controls)))
        found = self._problem.assess(nothing, "the frames alone do it")
        return found if found.infidelity < 1e-12 else None

    def shortest(self, effort: int) -> Solution:
        if found := self.no_pulse():
            return found
        for share, room, may_squeeze in _ROUNDS:
            self._draft_share = (
                min(share, self._draft_share) if self._model.patch.has_couplers else share
            )
            draft, *longer = self._drafts(effort, room, may_squeeze=may_squeeze)
            if found := self._best_finish(draft, _SHORTEST, longer):
                return found
        longest_ns = draft.shape.duration_ns * _LENGTHENINGS[-1]
        raise self._unreachable(longest_ns, "Allow a higher infidelity, or smaller spreads.")

    def at_duration(self, samples: int) -> Solution:
        if not samples and (found := self.no_pulse()):
            return found
        shape, kinds = Shape(self._model, max(samples, 1)), starts.starts_for(self._model.patch)

        def candidates() -> Iterator[Knots]:
            yield from (kind(shape, self._rng) for kind in kinds)
            # Close to the limit fresh starts fail, while the shortest draft can be stretched.
            yield from (each.shape.knots_of(each.unknowns) for each in self._drafts(effort=2))

        for knots in candidates() if samples else ():
            if (draft := self._draft(shape, knots)) and (
                done := Finish(self._problem, draft).complete(_AT_DURATION)
            ):
                return done
        remedy = "Give it longer, or leave duration_ns out."
        raise self._unreachable(samples * self._model.dt_ns, remedy)

    def near(self, amplitudes: np.ndarray, turns: Sequence[float]) -> Solution | None:
        """A pulse from a similar one, whose tones are first turned. It may be a little longer."""
        shape = Shape(self._model, len(amplitudes))
        descent = self._descent(shape, shape.turned(shape.fit(amplitudes), turns))
        start = shape.knots_of(descent.unknowns)
        descent.watch({ALONE: 1.0}, ROUGH, fewer=1)
        if descent.outcome.cost < _RACE_ERROR or self._rough_out(descent):
            return self._best_finish(descent, _NEAR)
        for factor in _LENGTHENINGS[:3]:
            if draft := self._draft(self._shape(shape.duration_ns * factor), start):
                return self._best_finish(draft, _NEAR)
        return None


def solve(
    problem: Problem,
    seed: int,
    effort: int,
    *,
    samples: int | None = None,
    start: np.ndarray | None = None,
    turns: Sequence[float] = (),
) -> Solution:
    """A pulse of ``samples``, or else one near ``start``, or else the shortest."""
    search, turns = Search(problem, seed), turns or [0.0] * len(problem.model.levels)
    with occupying():
        if samples is not None:
            return search.at_duration(samples)
        is_warm = start is not None and len(start) and not search.no_pulse()
        found = search.near(start, turns) if start is not None and is_warm else None
        return found or search.shortest(min(effort, _MOST_EFFORT))


def check_options(optimizer: str, *, minimize_energy: bool) -> None:
    if optimizer != DEFAULT or minimize_energy:
        raise EpocError(
            "minimize_energy and the other optimizers work on piecewise-constant controls, and "
            "not on a chip's tones. Leave them out."
        )


def check_goal(goal: float) -> None:
    if goal < MIN_INFIDELITY:
        raise EpocError(
            f"On a chip, the infidelity must be at least {MIN_INFIDELITY:g}; got {goal:g}. "
            "Neighbours alone add more than that."
        )
