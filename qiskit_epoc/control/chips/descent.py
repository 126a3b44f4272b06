"""Levenberg–Marquardt steps on a pulse of one length."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

import numpy as np

from qiskit_epoc.control.attempt import Problem
from qiskit_epoc.control.chips.linearisation import Linearisation, Samplings
from qiskit_epoc.control.chips.outcome import Outcome, play
from qiskit_epoc.control.chips.scenes import Variant, scene_of
from qiskit_epoc.control.chips.shape import Shape
from qiskit_epoc.control.chips.stage import ROUGH, SHARP, Accuracy
from qiskit_epoc.support.cores import shared

_LEAST_DAMPING = 3e-6  # Of a usual curvature. Below it, float32 decides the step.
_DAMPING_PER_ERROR = 0.3  # Damping starts at this share of the error.
_TRIALS = 6
_WILD_STEP = 100.0  # In rad/ns. Such a step shows that rounding has beaten the damping.
# The valley is narrow and curved. A step is bent back into it, on the same derivatives, until it
# gives this share of what they promised.
_CORRECTIONS, _GOOD_SHARE, _FAIR_SHARE = 3, 0.75, 0.4
# On three qubits derivatives are dear, so damping starts lower and falls after a lesser share.
_WIDE_DAMPING_PER_ERROR, _WIDE_GOOD_SHARE = 0.1, 0.5
_NEAR = 3e-3  # Under this error, damping that exceeds it shows that the derivatives are too coarse.
_WORTH_SHARING = 3e5  # Amplitudes times ns that take a few times as long as starting a thread.
_WINDOW = 5  # The steps over which progress is judged.
# Progress is hoped to quicken by these factors, the more so before a pulse has found its form.
_FAR, _FAR_HOPE, _NEAR_HOPE = 0.05, 3.0, 1.2


class Descent:
    """A pulse on its way to a target, in some scenes with their weights."""

    def __init__(self, shape: Shape, unknowns: np.ndarray, problem: Problem) -> None:
        self.shape, self.unknowns, self._problem = shape, unknowns, problem
        self._samplings: Samplings = {}
        self._damping, self._is_sharp, self.steps = math.inf, False, 0
        is_wide = shape.model.patch.qubits > 2
        self._good_share = _WIDE_GOOD_SHARE if is_wide else _GOOD_SHARE
        self._damping_per_error = _WIDE_DAMPING_PER_ERROR if is_wide else _DAMPING_PER_ERROR

    def watch(self, weights: Mapping[Variant, float], accuracy: Accuracy, fewer: int = 0) -> None:
        """Choose the scenes. ``fewer`` quanta make a draft cheaper."""
        self._scenes = [scene_of(self.shape.model, variant, fewer) for variant in weights]
        work = sum(scene.basis.size for scene in self._scenes[1:]) * self.shape.duration_ns
        self._is_large = len(weights) > 1 and work > _WORTH_SHARING
        self.weights, self._accuracy = weights, accuracy
        if self._is_sharp and len(weights) > 1:  # Further scenes make it dear, and seldom need it.
            self._is_sharp = False
        self.outcome = self._evaluate(self.unknowns)
        self._reset_damping()

    def _reset_damping(self) -> None:
        self._damping = max(self._damping_per_error * self.outcome.cost, _LEAST_DAMPING)

    def _evaluate(self, unknowns: np.ndarray) -> Outcome:
        lines = self.shape.lines(unknowns)
        # Derivatives on finer steps than the errors' could not remove what the steps get wrong.
        accuracy = SHARP if self._is_sharp and self._accuracy == ROUGH else self._accuracy
        played = shared(
            lambda scene: play(scene, lines, accuracy), self._scenes, is_worth_it=self._is_large
        )
        target, leeway = self._problem.target, self._problem.leeway
        if leeway:  # The aim is whichever stand-in the pulse is nearest to.
            target = leeway.stand_in(target, played[0].operator, self.shape.model.patch.qubits)
        return Outcome(played, target, list(self.weights.values()), leeway)

    def _trial(self, linear: Linearisation) -> tuple[np.ndarray, Outcome, float]:
        """A damped step with its outcome, and the share of the promised gain that it gave."""
        step, size = linear.step(-linear.residual), self.shape.size
        if not np.abs(step[:size]).max() < _WILD_STEP:
            return self.unknowns, self.outcome, 0.0
        aim, cost = linear.after(step), self.outcome.cost
        promised = max(float(linear.residual @ linear.residual - aim @ aim), 1e-30)
        unknowns = self.unknowns + step[:size]
        outcome = self._evaluate(unknowns)
        for _ in range(_CORRECTIONS):
            if cost - outcome.cost >= self._good_share * promised:
                break
            bent = unknowns + linear.step(aim - linear.rows_of(outcome))[:size]
            if not (better := self._evaluate(bent)).cost < outcome.cost:
                break
            unknowns, outcome = bent, better
        return unknowns, outcome, (cost - outcome.cost) / promised

    def _step(self) -> bool:
        linear = Linearisation(
            self.shape, self.unknowns, self.outcome, self._samplings, sharp=self._is_sharp
        )
        self._problem.spend(1)
        self.steps += 1
        for _ in range(_TRIALS):
            linear.damp(self._damping)
            unknowns, outcome, share = self._trial(linear)
            if share > 0:
                self.unknowns, self.outcome = unknowns, outcome
                factor = 0.3 if share >= self._good_share else 1 if share > _FAIR_SHARE else 2
                self._damping = max(self._damping * factor, _LEAST_DAMPING)
                return True
            self._damping *= 4
        return False

    def run(
        self, excess: Callable[[np.ndarray], float], steps: int, *, patient: bool = False
    ) -> bool:
        """Descend until ``excess(errors)`` is 1 or less, or plainly will not be in ``steps``."""
        costs, left = [self.outcome.cost], steps
        while (over := excess(self.outcome.errors)) > 1:
            if not self._is_sharp and costs[-1] < min(self._damping, _NEAR):
                self._is_sharp = True
                self.outcome = self._evaluate(self.unknowns)
                costs = [self.outcome.cost]
                self._reset_damping()
            if len(costs) > _WINDOW and not patient:
                pace = math.log(costs[-1 - _WINDOW] / costs[-1]) / _WINDOW
                if pace * left * (_FAR_HOPE if costs[-1] > _FAR else _NEAR_HOPE) < math.log(over):
                    return False
            if not left or not self._step():
                return False
            costs, left = [*costs, self.outcome.cost], left - 1
        return True
