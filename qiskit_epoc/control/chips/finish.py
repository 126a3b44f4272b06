"""From a draft to a pulse that is right among its neighbours, and on one more level."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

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
from qiskit_epoc.control.chips.stage import EXACT, FINE, ROUGH, Accuracy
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


class Finished(NamedTuple):
    solution: Solution
    side_error: float
    is_settled: bool  # Whether every side scene met its goal.


def side_goal(goal: float) -> float:
    return max(goal, _LEAST_SIDE_GOAL)


def spread_goals(model: ChipModel, goal: float) -> dict[Variant, float]:
    return dict.fromkeys(spread_variants(model), _SPREAD_SHARE * side_goal(goal))


def _excess(own: float, sides: np.ndarray, errors: np.ndarray) -> float:
    return float(max([errors[0] / own, *((errors[1:] - errors[0]) / sides)]))


def _settle(
    descent: Descent, own: float, sides: dict[Variant, float], accuracy: Accuracy
) -> tuple[bool, bool]:
    """Whether the block is near its ``own`` goal, and whether the ``sides`` met theirs."""
    weight, goals = SIDE_WEIGHT * min(1.0, own / _MARGIN / _LEAST_SIDE_GOAL), list(sides.values())
    descent.watch({ALONE: 1.0, **dict.fromkeys(sides, weight)}, accuracy)
    if descent.run(partial(_excess, own, np.array(goals)), _STEPS):
        return True, True
    for share in _YIELDING if sides else ():
        if descent.outcome.errors[0] > own:
            descent.watch({ALONE: 1.0, **dict.fromkeys(sides, share * weight)}, accuracy)
            descent.run(partial(_excess, own, np.full(len(goals), np.inf)), _STEPS)
    return bool(descent.outcome.errors[0] <= own / _MARGIN), False


def finish(problem: Problem, descent: Descent, reason: str) -> Finished | None:
    """The block's own goal must be met. The side scenes get as near to theirs as they can."""
    model, goal = descent.shape.model, problem.goal
    sides = dict.fromkeys(neighbour_variants(model.patch), _NEIGHBOUR_SHARE * side_goal(goal))
    sides |= spread_goals(model, goal)
    own, most = _MARGIN * goal, _LEVEL_SHARE * side_goal(goal)
    accuracy = FINE if goal >= _LEAST_SIDE_GOAL / 2 else EXACT
    descent.watch({ALONE: 1.0, TALLER: 0.0}, ROUGH)
    if descent.outcome.errors[1] - descent.outcome.errors[0] > most:
        sides[TALLER] = most
    for _ in range(_ROUNDS):
        is_met, is_settled = _settle(descent, own, sides, accuracy)
        amplitudes, errors = descent.shape.amplitudes(descent.unknowns), descent.outcome.errors
        # What leaks from inputs that never come is no reason to give up.
        if not is_met and not (problem.leeway and problem.accept(amplitudes, reason)):
            return None
        target = descent.outcome.target
        if TALLER not in sides and review(model, target, amplitudes).upper_levels > most:
            sides[TALLER] = most
        elif solution := problem.accept(amplitudes, reason):
            return Finished(solution, float(np.sum(errors[1:] - errors[0])), is_settled)
        else:  # The margin was too thin. If a wider one is too, the steps are too coarse.
            own, accuracy = own / 2, accuracy if own == _MARGIN * goal else EXACT
    return None
