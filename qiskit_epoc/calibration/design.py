"""Choosing the experiments that teach the most, among those whose fringe is not in doubt."""

from __future__ import annotations

from itertools import zip_longest

import numpy as np

from qiskit_epoc.calibration.candidates import Candidates
from qiskit_epoc.calibration.experiments import Experiment, Trial
from qiskit_epoc.calibration.fit import Belief, model_variances
from qiskit_epoc.calibration.groups import Group, Layout, Qubits
from qiskit_epoc.calibration.prediction import Predictor

# The most infidelity expected between an experiment's true and predicted counts. It is that of a
# phase uncertain by 0.4 rad, so the next fringe is fifteen standard deviations away.
_MOST_DOUBT = 0.04
# A faint fringe passes that test however many periods it is in doubt. So the chances must also move
# along a line, to within this share of their move, or by this many times the noise.
_MOST_BEND, _UNSEEN = 0.25, 1.0
_MOST_STRAY = 0.002  # Of population, in states that the model holds only roughly.
_CANDIDATES_PER_UNKNOWN = 30
_PICKS_PER_UNKNOWN = 1.5
_LEAST_GAIN = 0.15  # An experiment at full cost must shrink the log of the doubt's volume so much,
_LEAST_ROUND_GAIN = 1.0  # and a group's whole round so much.
_CHECK_LENGTHS = 8


def most_picks(group: Group) -> int:
    return 2 + round(_PICKS_PER_UNKNOWN * group.is_own[: len(group.dynamic)].sum())


class _Forecast:
    """What a belief says of experiments that have not been played."""

    def __init__(self, group: Group, experiments: list[Experiment], belief: Belief) -> None:
        lengths_ns = [experiment.length * group.device.dt_ns for experiment in experiments]
        self.predictor, self._values = Predictor(group, experiments, lengths_ns), belief.values
        self.slopes = self.predictor.slopes(belief.values)
        self._model_variances = model_variances(self.predictor, belief)
        self._moves = np.linalg.cholesky(belief.among(group.dynamic)).T  # Of one deviation each.
        self.doubts = ((self.slopes.of_moduli @ self._moves.T) ** 2).sum(axis=(1, 2))

    def noise(self, shots: int) -> np.ndarray:
        return np.sqrt(self.slopes.chances / shots + self._model_variances)

    def is_safe(self, shots: int) -> np.ndarray:
        slopes, noise = self.slopes, self.noise(shots)
        is_safe = (self.doubts <= _MOST_DOUBT) & (slopes.strays <= _MOST_STRAY)
        for move in self._moves:
            moved = self._values.copy()
            moved[self.predictor.group.dynamic] += move
            straight = slopes.of_chances[..., : len(move)] @ move
            bend = self.predictor.chances(moved) - slopes.chances - straight
            bends, changes = (np.linalg.norm(each / noise, axis=1) for each in (bend, straight))
            is_safe &= bends <= _MOST_BEND * changes + _UNSEEN
        return is_safe


def _pool(group: Group, belief: Belief, rng: np.random.Generator) -> list[Experiment]:
    """Random experiments, each shortened to about what is safe. Doubt grows as length squared."""
    candidates = Candidates(group, belief.values, 0)
    if not candidates.drives:
        return candidates.for_readout()
    count = _CANDIDATES_PER_UNKNOWN * int(group.is_own[: len(group.dynamic)].sum())
    seeds, shares = rng.integers(2**62, size=count).tolist(), rng.uniform(0.2, 1, count)
    doubts = _Forecast(group, candidates.for_learning(seeds, shares), belief).doubts
    shares *= np.minimum(1, rng.random(count) ** 2 * np.sqrt(_MOST_DOUBT / (doubts + 1e-12)))
    return candidates.for_readout() + candidates.for_learning(seeds, shares)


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


def lessons(
    group: Group, belief: Belief, shots: int, cost: float, rng: np.random.Generator
) -> list[Experiment]:
    """The group's next experiments, the best first. There are none when none is worth its shots.

    ``cost`` is ``shots`` as a share of what an ample budget would give each.
    """
    if not group.channels:
        return []
    experiments = _pool(group, belief, rng)
    forecast = _Forecast(group, experiments, belief)
    is_safe = forecast.is_safe(shots)
    # The modes around it have groups of their own.
    goals = np.where(
        group.is_own,
        *(each[group.indices] for each in (group.unknowns.goals, 10 * belief.deviations)),
    )
    jacobians = (forecast.slopes.of_chances * goals / forecast.noise(shots)[..., None])[is_safe]
    covariance = belief.among(group.indices) / np.outer(goals, goals)
    picks = _picks(jacobians, covariance, most_picks(group), cost)
    return [experiments[index] for index in np.flatnonzero(is_safe)[picks]]


def checks(group: Group, belief: Belief, shots: int, rng: np.random.Generator) -> list[Experiment]:
    """Of each kind of check, the longest that the fit claims to predict."""
    if not group.channels:
        return []
    kinds = Candidates(group, belief.values, int(rng.integers(2**62))).for_checking(_CHECK_LENGTHS)
    is_safe = _Forecast(group, [each for kind in kinds for each in kind], belief).is_safe(shots)
    rows = zip(kinds, is_safe.reshape(len(kinds), -1), strict=True)
    return [kind[row.argmax()] for kind, row in rows if row.any()]


def trials_of(layout: Layout, chosen: dict[Qubits, list[Experiment]]) -> list[Trial]:
    """Distant groups share schedules, with experiments of like length together."""
    trials = []
    for team in layout.teams(qubits for qubits in chosen if chosen[qubits]):
        columns = (sorted(chosen[qubits], key=lambda each: -each.length) for qubits in team)
        trials += [Trial([each for each in row if each]) for row in zip_longest(*columns)]
    return trials
