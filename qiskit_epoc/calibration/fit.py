"""The most likely values of the unknowns, given counts, and how well they explain them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import least_squares
from scipy.special import kl_div

from qiskit_epoc.calibration.experiments import Round
from qiskit_epoc.calibration.groups import Group, Layout
from qiskit_epoc.calibration.prediction import Predictor, Slopes
from qiskit_epoc.calibration.unknowns import DECAY

# No model is exact, so each chance is taken to be off by this much whatever the shots,
_MODEL_ERROR = 0.003
# and by this share of the time over the coherence time, since decay is modelled only roughly.
_DECAY_ERROR = 0.25
_STALE_CHANGE = 0.03  # Slopes serve until some chance has moved this far.
_TOLERANCE = 1e-3  # Of χ², which is about three for each experiment.
_MOST_EVALUATIONS, _MOST_DESCENTS = 25, 4
_NEAR_ENOUGH = 0.5  # To the best values, in their deviations.


class Belief(NamedTuple):
    values: np.ndarray
    covariance: np.ndarray

    @property
    def deviations(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))

    def among(self, indices: list[int]) -> np.ndarray:
        return self.covariance[np.ix_(indices, indices)]


def model_variances(predictor: Predictor, belief: Belief) -> np.ndarray:
    """What no number of shots removes from each experiment's chances, as a column."""
    decays = [predictor.group.unknowns.index[DECAY, qubit] for qubit in predictor.group.qubits]
    rate = np.abs(belief.values[decays]).max()
    return _MODEL_ERROR**2 + (_DECAY_ERROR * rate * predictor.exposures_ns[:, None]) ** 2


class Comparison(NamedTuple):
    """A group's experiments beside the fit, by experiment and outcome."""

    qubits: tuple[int, ...]
    durations_ns: np.ndarray
    measured: np.ndarray
    predicted: np.ndarray
    residuals: np.ndarray  # In standard deviations.
    is_check: bool

    @property
    def freedoms(self) -> int:
        return self.residuals.size - len(self.residuals)

    @property
    def misfit(self) -> float:
        """χ² per degree of freedom."""
        return float((self.residuals**2).sum() / self.freedoms)


class Evidence:
    """The counts of one group. Its residuals' squares add up to the deviance."""

    def __init__(self, group: Group, entries: list[tuple], belief: Belief) -> None:
        experiments, lengths, counts = zip(*entries, strict=True)
        self.group = group
        self._predictor = Predictor(group, experiments, group.device.dt_ns * np.array(lengths))
        self._shots = np.sum(counts, axis=1, keepdims=True)
        self._measured = np.array(counts) / self._shots
        # A background under both sides adds the model's variance to that of the shots.
        # Its one count keeps an outcome that never came up from looking certain.
        self._background = self._shots * model_variances(self._predictor, belief) + 1 / self._shots
        self._slopes: Slopes | None = None
        self._latest: tuple[bytes, np.ndarray] = b"", self._measured

    def _chances(self, values: np.ndarray) -> np.ndarray:
        if (key := values[self.group.indices].tobytes()) != self._latest[0]:
            self._latest = key, self._predictor.chances(values)
        return self._latest[1]

    def residuals(self, values: np.ndarray) -> np.ndarray:
        chances = self._chances(values)
        deviance = kl_div(self._measured + self._background, chances + self._background)
        return np.sign(chances - self._measured) * np.sqrt(2 * self._shots * np.abs(deviance))

    def jacobian(self, values: np.ndarray, *, anew: bool = False) -> np.ndarray:
        """By residual, and by the group's unknown."""
        chances, residuals = self._chances(values), self.residuals(values)
        most = 0 if anew else _STALE_CHANGE
        if self._slopes is None or np.abs(chances - self._slopes.chances).max() > most:
            self._slopes = self._predictor.slopes(values)
        weights = self._shots / (chances + self._background)
        factors, is_apart = np.sqrt(weights), np.abs(residuals) > 1e-3
        np.divide(weights * (chances - self._measured), residuals, out=factors, where=is_apart)
        return (factors[..., None] * self._slopes.of_chances).reshape(chances.size, -1)

    def compared(self, belief: Belief, *, is_check: bool = False) -> Comparison:
        """A check was not fitted, so the fit's own uncertainty adds to its noise."""
        residuals = self.residuals(belief.values)
        if is_check:
            jacobian = self.jacobian(belief.values)
            doubt = jacobian @ belief.among(self.group.indices) @ jacobian.T
            factor = np.linalg.cholesky(np.eye(len(doubt)) + doubt)
            residuals = np.linalg.solve(factor, residuals.ravel()).reshape(residuals.shape)
        about = self._predictor.exposures_ns, self._measured, self._chances(belief.values)
        return Comparison(self.group.qubits, *about, residuals, is_check)


class Fit(NamedTuple):
    belief: Belief
    comparisons: list[Comparison]
    squares: float  # χ², with the prior's part.


def evidence_of(layout: Layout, rounds: Iterable[Round], belief: Belief) -> list[Evidence]:
    entries = defaultdict(list)
    for trial in (trial for each in rounds for trial in each.trials):
        for experiment, counts in zip(trial.experiments, trial.counts or (), strict=False):
            entries[experiment.qubits].append((experiment, trial.length, counts))
    return [Evidence(layout[qubits], each, belief) for qubits, each in entries.items()]


def _descend(
    evidence: list[Evidence], centre: np.ndarray, spreads: np.ndarray, start: Belief
) -> np.ndarray:
    scales = start.deviations

    def residuals(steps: np.ndarray) -> np.ndarray:
        values = start.values + scales * steps
        of_counts = (each.residuals(values).ravel() for each in evidence)
        return np.concatenate([(values - centre) / spreads, *of_counts])

    def jacobian(steps: np.ndarray) -> np.ndarray:
        blocks = [np.diag(scales / spreads)]
        for each in evidence:
            block, indices = each.jacobian(start.values + scales * steps), each.group.indices
            blocks.append(np.zeros((len(block), len(scales))))
            blocks[-1][:, indices] = block * scales[indices]
        return np.vstack(blocks)

    found = least_squares(
        residuals,
        np.zeros(len(scales)),
        jacobian,
        x_scale=np.sqrt(len(scales)),  # The first step may go as far as the truth is likely to be.
        ftol=_TOLERANCE,
        max_nfev=_MOST_EVALUATIONS,
    )
    return start.values + scales * found.x


def fit(evidence: list[Evidence], centre: np.ndarray, spreads: np.ndarray, start: Belief) -> Fit:
    """From ``start``, under a Gaussian prior. A group that fits badly counts for less certainty."""
    scales = start.deviations
    for _ in range(_MOST_DESCENTS):
        values = _descend(evidence, centre, spreads, start)
        start = start._replace(values=values)
        comparisons = [each.compared(start) for each in evidence]
        of_prior = (values - centre) / spreads
        information, gradient = np.diag((scales / spreads) ** 2), of_prior * scales / spreads
        for each, comparison in zip(evidence, comparisons, strict=True):
            indices, weight = each.group.indices, 1 / max(1, comparison.misfit)
            block = each.jacobian(values, anew=True) * scales[indices]
            information[np.ix_(indices, indices)] += weight * block.T @ block
            gradient[indices] += weight * block.T @ comparison.residuals.ravel()
        covariance = cho_solve(cho_factor(information), np.eye(len(scales)))
        # Stale slopes stop early in a curved valley. Fresh ones tell how far its bottom still is.
        if np.abs(covariance @ gradient / np.sqrt(np.diag(covariance))).max() < _NEAR_ENOUGH:
            break
    squares = of_prior @ of_prior + sum(each.misfit * each.freedoms for each in comparisons)
    return Fit(Belief(values, covariance * np.outer(scales, scales)), comparisons, squares)
