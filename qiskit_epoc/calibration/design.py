"""Choosing the experiments that teach the most, among those whose fringe is not in doubt."""

from __future__ import annotations

from itertools import zip_longest

import numpy as np

from qiskit_epoc.calibration.candidates import Candidates
from qiskit_epoc.calibration.experiments import Experiment, Trial
from qiskit_epoc.calibration.fit import Belief, model_variances
from qiskit_epoc.calibration.groups import Group, Layout, Qubits
from qiskit_epoc.calibration.prediction import Predictor, Slopes

MOST_SHOTS = 2000  # Beyond this, the model's error outweighs the noise of the shots.
# The most infidelity expected between an experiment's true and predicted states. It is that of a
# phase uncertain by 0.4 rad, so the next fringe is eight standard deviations away or more.
_MOST_DOUBT = 0.04
_CANDIDATES_PER_UNKNOWN = 40
_PICKS_PER_UNKNOWN = 1.5
_LEAST_GAIN = 0.15  # An experiment of MOST_SHOTS must shrink the log of the doubt's volume so much,
_LEAST_ROUND_GAIN = 1.5  # and a group's whole round so much.
_CHECK_LENGTHS = 8


def most_picks(group: Group) -> int:
    return 2 + round(_PICKS_PER_UNKNOWN * group.is_own[: len(group.dynamic)].sum())


def _predicted(
    group: Group, experiments: list[Experiment], belief: Belief
) -> tuple[Predictor, Slopes, np.ndarray]:
    """With whether each experiment is safe."""
    predictor = Predictor(group, experiments, [e.length * group.device.dt_ns for e in experiments])
    slopes = predictor.slopes(belief.values)
    moves = slopes.of_states @ belief.among(group.dynamic) * slopes.of_states.conj()
    return predictor, slopes, moves.real.sum(axis=(1, 2)) <= _MOST_DOUBT


def _picks(jacobians: np.ndarray, covariance: np.ndarray, most: int, worth: float) -> list[int]:
    """Greedily lower log det(covariance + 1), which stops caring for what is within its goal."""
    picks: list[int] = []
    total, outcomes, one = 0.0, np.eye(jacobians.shape[1]), np.eye(len(covariance))
    while len(picks) < min(most, len(jacobians)):
        moved = jacobians @ covariance
        noise = outcomes + moved @ jacobians.swapaxes(1, 2)
        left = outcomes + jacobians @ np.linalg.solve(
            covariance + one, covariance
        ) @ jacobians.swapaxes(1, 2)
        gains = np.linalg.slogdet(noise)[1] - np.linalg.slogdet(left)[1]
        gains[picks] = 0
        if gains[best := int(gains.argmax())] < worth * _LEAST_GAIN:
            break
        picks.append(best)
        total += gains[best]
        covariance = covariance - moved[best].T @ np.linalg.solve(noise[best], moved[best])
    return picks if total >= worth * _LEAST_ROUND_GAIN else []


def lessons(group: Group, belief: Belief, shots: int, rng: np.random.Generator) -> list[Experiment]:
    """The group's next experiments, the best first. There are none when none is worth its shots."""
    if not group.channels:
        return []
    count = _CANDIDATES_PER_UNKNOWN * int(group.is_own[: len(group.dynamic)].sum())
    experiments = Candidates(group, belief.values, rng).for_learning(count)
    predictor, slopes, is_safe = _predicted(group, experiments, belief)
    # The modes around it have groups of their own.
    goals = np.where(
        group.is_own,
        *(each[group.indices] for each in (group.unknowns.goals, 10 * belief.deviations)),
    )
    noise = np.sqrt(slopes.chances / shots + model_variances(predictor, belief))
    jacobians = (slopes.of_chances * goals / noise[..., None])[is_safe]
    covariance = belief.among(group.indices) / np.outer(goals, goals)
    picks = _picks(jacobians, covariance, most_picks(group), shots / MOST_SHOTS)
    return [experiments[index] for index in np.flatnonzero(is_safe)[picks]]


def checks(group: Group, belief: Belief, rng: np.random.Generator) -> list[Experiment]:
    """Of each kind of check, the longest that the fit claims to predict."""
    if not group.channels:
        return []
    kinds = Candidates(group, belief.values, rng).for_checking(_CHECK_LENGTHS)
    is_safe = _predicted(group, [each for kind in kinds for each in kind], belief)[2]
    rows = zip(kinds, is_safe.reshape(len(kinds), -1), strict=True)
    return [kind[row.argmax()] for kind, row in rows if row.any()]


def trials_of(layout: Layout, chosen: dict[Qubits, list[Experiment]]) -> list[Trial]:
    """Distant groups share schedules, with experiments of like length together."""
    trials = []
    for team in layout.teams(qubits for qubits in chosen if chosen[qubits]):
        columns = (sorted(chosen[qubits], key=lambda each: -each.length) for qubits in team)
        trials += [Trial([each for each in row if each]) for row in zip_longest(*columns)]
    return trials
