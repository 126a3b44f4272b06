"""Where a chip's schedule loses fidelity."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping

from qiskit_epoc.scheduling.chips.pulses import Placed

ERRORS = ("solver", "leakage", "neighbours", "idling")
SENSITIVITIES = ("gain", "detuning")


class Budget:
    """Sums of small errors, by the names in ``ERRORS`` and ``SENSITIVITIES``."""

    def __init__(self) -> None:
        self.sums = dict.fromkeys(ERRORS + SENSITIVITIES, 0.0)
        self.plays: Counter[Placed] = Counter()

    def totals(self) -> dict[str, float]:
        totals = dict(self.sums)
        for placed, count in self.plays.items():
            found = placed.player.review
            # A pulse makes the same error each time, so m plays can cost m² times as much.
            # A stand-in's error lies on the inputs that come, and its solution has that figure.
            worst = max(found.infidelity, placed.design.solution.infidelity)
            totals["solver"] += count**2 * max(worst - found.leakage, 0.0)
            totals["leakage"] += count * (found.leakage + found.upper_levels)
            totals["gain"] += count * found.gain
            totals["detuning"] += count * found.detuning
        return totals

    def add(self, totals: Mapping[str, float]) -> None:
        for name, error in totals.items():
            self.sums[name] += error

    def infidelities(self, names: tuple[str, ...]) -> dict[str, float]:
        totals = self.totals()
        return {name: -math.expm1(-totals[name]) for name in names}


def worst(totals: list[dict[str, float]]) -> dict[str, float]:
    return max(totals, key=lambda each: sum(each[name] for name in ERRORS))
