"""What a run of ``learn_device`` found, and what is wrong with it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from qiskit_epoc.calibration.fit import Belief, Comparison
from qiskit_epoc.calibration.unknowns import READOUTS, Key, Unknowns

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FALSE_ALARMS = 1e-4  # The chance that a right model is called wrong, by each of two tests.
_NAMED = 5


class Estimate(NamedTuple):
    value: float
    uncertainty: float  # One standard deviation.
    before: float


def label(key: Key) -> str:
    name, place = key
    return f"{name} {'-'.join(map(str, place)) if isinstance(place, tuple) else place}"


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    return ", ".join(names[:_NAMED]) + more


@dataclass(frozen=True, kw_only=True, repr=False)
class LearningReport:
    """``device.report``, on the device that ``learn_device`` returns.

    Attributes:
        figures: Each figure's ``value``, ``uncertainty`` and value ``before``, by its name and
            place, as in ``("coupling_ghz", (0, 1))``, ``("channel", "d0")`` or ``("drift", 2)``.
        misfit: χ² per degree of freedom. It is about 1 or less where the model is right.
        shots, schedules: What the lab played, with whatever a counts file already held.
        warnings: Why not to trust the device. It is empty if all went well.
    """

    figures: dict[Key, Estimate]
    misfit: float
    shots: int
    schedules: int
    warnings: tuple[str, ...]
    comparisons: tuple[Comparison, ...]
    resumed_shots: int = 0
    wider_spread: float | None = None  # With which it started again, if the first fit was lost.

    def draw(self) -> Figure:
        """A Matplotlib figure of the counts against the fit."""
        from qiskit_epoc.calibration.picture import draw

        return draw(self.comparisons)

    def as_table(self) -> dict[str, Any]:
        figures = {label(key): each._asdict() for key, each in self.figures.items()}
        keys = ("misfit", "shots", "schedules", "warnings")
        return {"figures": figures} | {key: getattr(self, key) for key in keys}

    def __repr__(self) -> str:
        resumed = f", {self.resumed_shots:,} of them from the file" if self.resumed_shots else ""
        again = (
            f", after starting again with spread {self.wider_spread:g}" if self.wider_spread else ""
        )
        return (
            f"<Learned from {self.schedules} schedules and {self.shots:,} shots{resumed}{again}: "
            f"misfit {self.misfit:.2f}>"
        )

    def __str__(self) -> str:
        width = max(len(label(key)) for key in self.figures)
        lines = [repr(self)[1:-1], f"{'':{width}} {'before':>14} {'learned':>14}"]
        for key, (value, uncertainty, before) in self.figures.items():
            digits = max(0, 1 - math.floor(math.log10(uncertainty * 1.005)))
            lines.append(
                f"{label(key):{width}} {before:14.{digits}f} {value:14.{digits}f} "
                f"± {uncertainty:.{digits}f}"
            )
        return "\n".join(lines + [f"Warning: {warning}" for warning in self.warnings])


def estimates(unknowns: Unknowns, belief: Belief) -> dict[Key, Estimate]:
    found = {}
    for unknown, value, deviation in zip(
        unknowns.each, belief.values, belief.deviations, strict=True
    ):
        if unknown.bearable < math.inf:
            value = np.clip(value, 0, 0.5) if unknown.key[0] in READOUTS else value
            found[unknown.key] = Estimate(float(value), float(deviation), unknown.value)
    kinds = list(dict.fromkeys(name for name, _ in found))
    return dict(sorted(found.items(), key=lambda item: kinds.index(item[0][0])))


def unexplained(comparisons: Sequence[Comparison]) -> list[Comparison]:
    """The groups that the fit misses, as a whole or in one experiment. The worst is first."""
    experiments = sum(len(each.residuals) for each in comparisons)

    def is_missed(each: Comparison) -> bool:
        squares = (each.residuals**2).sum(axis=1)
        whole = chdtrc(each.freedoms, squares.sum()) * len(comparisons)
        single = chdtrc(each.residuals.shape[1] - 1, squares.max()) * experiments
        return bool(min(whole, single) < _FALSE_ALARMS)

    return sorted(filter(is_missed, comparisons), key=lambda each: -each.misfit)


def doubts(
    unknowns: Unknowns, belief: Belief, comparisons: Sequence[Comparison], *, is_spent: bool
) -> Iterator[str]:
    if missed := unexplained(comparisons):
        places = list(dict.fromkeys(str(list(each.qubits)) for each in missed))
        gap = max(np.abs(each.measured - each.predicted).max() for each in missed)
        yield (
            f"The model cannot explain the counts of the qubits {_listed(places)}: chances are off "
            f"by up to {gap:.2f}, so the learned figures may be further off than stated. Add any "
            "coupling or level that the device lacks, check that the lab is steady and its lines "
            "are linear, or raise spread if the device began far off."
        )
    loose = [
        (deviation / (each.bearable + each.slack), f"{label(each.key)} (± {deviation:.1g})")
        for each, deviation in zip(unknowns.each, belief.deviations, strict=True)
        if deviation > each.bearable + each.slack and (is_spent or each.matrices)
    ]
    names = _listed([name for _, name in sorted(loose, reverse=True)])
    if loose and is_spent:
        yield f"The budget is too small to learn {names} as well as pulses need. Raise max_shots."
    elif loose and not missed:
        yield (
            f"No experiment that was tried shows {names} as well as pulses need. The qubits may "
            "decay too fast, lack a drive, or have two terms that act alike."
        )
