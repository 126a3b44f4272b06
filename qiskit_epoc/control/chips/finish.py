"""From a draft to a pulse that is right among its neighbours, and on one more level."""

from __future__ import annotations

from functools import partial

import numpy as np

from qiskit_epoc.control.attempt import Problem
from qiskit_epoc.control.chips.descent import Descent
from qiskit_epoc.control.chips.review import review
from qiskit_epoc.control.chips.scenes import (
    ALONE,
    TALLER,
    Variant,
    neighbour_variants,
    spread_variants,
)
from qiskit_epoc.control.chips.stage import EXACT, FINE, ROUGH
from qiskit_epoc.control.evaluate import Solution
from qiskit_epoc.device.patch import ChipModel

SIDE_WEIGHT = 0.5  # Of each scene but the block alone.
_YIELDING = (0.15, 0.01)  # What they keep of that if the block cannot meet its own goal otherwise.
# What each neighbour, the next level and each spread may add, in goals. A goal under this one
# does not lower them, since they would not get there.
_LEAST_SIDE_GOAL = 1e-4
_NEIGHBOUR_SHARE, _LEVEL_SHARE, _SPREAD_SHARE = 1.5, 1.0, 6.0
_MARGIN = 0.7  # Of the goal, for what the finishing steps miss.
_STEPS, _ROUNDS = 30, 5
_PAIR_STEPS = 45  # Without couplers a pair's steps are cheap, and patience saves it a lengthening.


def side_goal(goal: float) -> float:
    return max(goal, _LEAST_SIDE_GOAL)


def spread_goals(model: ChipModel, goal: float) -> dict[Variant, float]:
    return dict.fromkeys(spread_variants(model), _SPREAD_SHARE * side_goal(goal))


def _excess(own: float, sides: np.ndarray, errors: np.ndarray) -> float:
    return float(max([errors[0] / own, *((errors[1:] - errors[0]) / sides)]))


class Finish:
    """The block's own goal must be met. The side scenes get as near to theirs as they can.

    Making one works on all the goals together. ``complete`` does the rest, which can only add to
    ``side_error``, and so is left undone where a longer pulse has already done better.
    """

    def __init__(self, problem: Problem, descent: Descent) -> None:
        self._problem, self.descent = problem, descent
        model, goal = descent.shape.model, problem.goal
        neighbours = neighbour_variants(model.patch)
        self._sides = dict.fromkeys(neighbours, _NEIGHBOUR_SHARE * side_goal(goal))
        self._sides |= spread_goals(model, goal)
        self._own, self._level_goal = _MARGIN * goal, _LEVEL_SHARE * side_goal(goal)
        self._accuracy = FINE if goal >= _LEAST_SIDE_GOAL / 2 else EXACT
        self.is_settled = False  # Whether every scene has met its goal.
        self.solution: Solution | None = None
        # A draft that had to mind the next level would drift back to it.
        is_tall = descent.weights.get(TALLER, 0.0) > 0
        descent.watch({ALONE: 1.0, TALLER: 0.0}, ROUGH)
        if is_tall or descent.outcome.errors[1] - descent.outcome.errors[0] > self._level_goal:
            self._sides[TALLER] = self._level_goal
        self._settle()

    @property
    def side_error(self) -> float:
        errors = self.descent.outcome.errors
        return float(np.sum(errors[1:] - errors[0]))

    def _run(self, share: float, goals: list[float]) -> None:
        weight = share * SIDE_WEIGHT * min(1.0, self._own / _MARGIN / _LEAST_SIDE_GOAL)
        self.descent.watch({ALONE: 1.0, **dict.fromkeys(self._sides, weight)}, self._accuracy)
        patch = self.descent.shape.model.patch
        steps = _PAIR_STEPS if patch.qubits == 2 and not patch.has_couplers else _STEPS
        self.descent.run(partial(_excess, self._own, np.array(goals)), steps)

    def _settle(self) -> None:
        goals = list(self._sides.values())
        self._run(1.0, goals)
        errors = self.descent.outcome.errors
        self.is_settled = _excess(self._own / _MARGIN, np.array(goals), errors) <= 1

    def _meets_own_goal(self) -> bool:
        for share in () if self.is_settled else _YIELDING:
            if self.descent.outcome.errors[0] > self._own and self.side_error > self._own / 2:
                self._run(share, [np.inf] * len(self._sides))
        return bool(self.descent.outcome.errors[0] <= self._own / _MARGIN)

    def complete(self, reason: str) -> Solution | None:
        problem, descent = self._problem, self.descent
        for attempt in range(_ROUNDS):
            if attempt:
                self._settle()
            is_met, amplitudes = self._meets_own_goal(), descent.shape.amplitudes(descent.unknowns)
            # What leaks from inputs that never come is no reason to give up.
            if not is_met and not (problem.leeway and problem.accept(amplitudes, reason)):
                return None
            about = descent.shape.model, descent.outcome.target, amplitudes
            if TALLER not in self._sides and review(*about).upper_levels > self._level_goal:
                self._sides[TALLER] = self._level_goal
            elif solution := problem.accept(amplitudes, reason):
                self.solution = solution
                return solution
            else:  # The margin was too thin. If a wider one is too, the steps are too coarse.
                self._accuracy = self._accuracy if self._own == _MARGIN * problem.goal else EXACT
                self._own /= 2
        return None
