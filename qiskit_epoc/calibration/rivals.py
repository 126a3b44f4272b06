"""Other values that explain the counts about as well as the fit, such as a fringe's far side."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qiskit_epoc.calibration.fit import Belief, Evidence, Fit, fit

_PLACES = np.linspace(-3, 3, 11)  # In deviations of the belief before the round.
_RULED_OUT = 16.0  # A rival's χ² must exceed the fit's by this much.
_MOST_REFITS = 3


class _Rival(NamedTuple):
    excess: float  # Of its χ² over the fit's.
    indices: list[int]
    offsets: np.ndarray


def _lowest_between(residuals: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both, where the residuals are least between each row and the next. A dip can be narrow."""
    rises = np.diff(residuals, axis=0)
    shares = -(residuals[:-1] * rises).sum(axis=1) / ((rises**2).sum(axis=1) + 1e-300)
    shares = np.clip(shares, 0, 1)[:, None]
    return residuals[:-1] + shares * rises, steps[:-1] + shares * np.diff(steps, axis=0)


def _rivals(evidence: Evidence, found: Belief, before: Belief) -> Iterator[_Rival]:
    """The best for each unknown, along its axis. The other unknowns follow to first order.

    A value is a rival only where χ² is far below the parabola that the covariance stands for.
    """
    group, indices = evidence.group, evidence.group.indices
    scales = before.deviations[indices]
    prior = np.linalg.inv(np.linalg.cholesky(before.among(indices) / np.outer(scales, scales)))
    jacobian = np.vstack([prior, evidence.jacobian(found.values) * scales])

    def residuals(values: np.ndarray) -> np.ndarray:
        of_prior = prior @ ((values - before.values)[indices] / scales)
        return np.concatenate([of_prior, evidence.residuals(values).ravel()])

    here = residuals(found.values)
    least = np.sum((here - jacobian @ np.linalg.lstsq(jacobian, here, rcond=None)[0]) ** 2)
    for axis, index in enumerate(group.dynamic):
        if not group.is_own[axis]:
            continue
        others = jacobian * (np.arange(len(indices)) != axis)
        inverse = np.linalg.pinv(others)
        steepness = np.linalg.norm(jacobian[:, axis] - others @ inverse @ jacobian[:, axis])
        if (steepness * _PLACES[-1]) ** 2 < _RULED_OUT:
            continue
        places = np.tile(found.values, (len(_PLACES), 1))
        places[:, index] = before.values[index] + _PLACES * scales[axis]
        there = np.array([residuals(values) for values in places])
        steps = -there @ inverse.T
        there += steps @ others.T
        steps[:, axis] = (places[:, index] - found.values[index]) / scales[axis]
        there, steps = _lowest_between(there, steps)
        excess, parabola = (there**2).sum(axis=1) - least, (steepness * steps[:, axis]) ** 2
        excess[(parabola < _RULED_OUT) | (excess > parabola / 3)] = np.inf
        yield _Rival(excess.min(), indices, steps[excess.argmin()] * scales)


def settle(
    evidence: list[Evidence], centre: np.ndarray, spreads: np.ndarray, before: Belief
) -> Fit:
    """The best fit that is found near ``before``, with a covariance that spans its rivals."""
    best, refits = fit(evidence, centre, spreads, before), 0
    while True:
        each = (rival for one in evidence for rival in _rivals(one, best.belief, before))
        rivals = [rival for rival in each if rival.excess < _RULED_OUT]
        better = sorted((r for r in rivals if r.excess < 0), key=lambda rival: rival.excess)
        if not better or refits == _MOST_REFITS:
            break
        start, refits = best.belief.values.copy(), refits + 1
        moved: set[int] = set()
        for rival in better:  # Distant groups move in one refit.
            if moved.isdisjoint(rival.indices[:-1]):  # All groups share the last.
                start[rival.indices] += rival.offsets
                moved.update(rival.indices)
        other = fit(evidence, centre, spreads, before._replace(values=start))
        if other.squares > best.squares - 1:
            break
        best = other
    covariance = best.belief.covariance.copy()
    for excess, indices, offsets in rivals:
        covariance[np.ix_(indices, indices)] += np.outer(offsets, offsets) / max(excess, 2)
    return best._replace(belief=Belief(best.belief.values, covariance))
