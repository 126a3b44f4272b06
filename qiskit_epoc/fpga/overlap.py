"""Duration optimisation: a genetic search over the gaps between pulses (SmartQCache, VI.B).

Pulses already start as early as they can, so a gap can only become an overlap. One gene holds the
overlap for each kind of neighbours. The error of each overlap is simulated on the pair's qubits.
"""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import differential_evolution

from qiskit_epoc.control.evaluate import propagator
from qiskit_epoc.pulse.events import Branch, Play
from qiskit_epoc.pulse.render import render
from qiskit_epoc.pulse.schedule import Schedule
from qiskit_epoc.support.linalg import infidelity

_MAX_GENES, _MAX_STEPS, _MAX_STATES = 12, 4, 32
# Spending the whole error budget must buy at least this share of the duration.
_PRICE_OF_BUDGET = 0.02


def _span(event: Any) -> tuple[tuple[int, ...], int]:
    if isinstance(event, Play):
        return event.pulse.qubits, event.pulse.num_samples
    return event.qubits, event.length


class _Search:
    def __init__(self, schedule: Schedule) -> None:
        self._device, self._events = schedule.device, schedule.events
        self._lengths = [_span(event)[1] for event in self._events]
        self._errors: dict[Any, float] = {}
        self.error = cache(self._error)
        # For each event, the latest that took time on each of its qubits and bits.
        self.before: list[list[int]] = []
        latest: dict[int, int] = {}
        for index, event in enumerate(self._events):
            wires = [*_span(event)[0], *(~bit for bit in getattr(event, "clbits", ()))]
            self.before.append(sorted({latest[wire] for wire in wires if wire in latest}))
            if self._lengths[index] or not isinstance(event, Play):
                latest.update(dict.fromkeys(wires, index))

    def kind(self, first: int, second: int) -> tuple[Any, ...] | None:
        """What two neighbours are, if they are pulses that may overlap."""
        a, b = self._events[first], self._events[second]
        if not isinstance(a, Play) or not isinstance(b, Play) or not self._lengths[second]:
            return None
        levels = self._device.hamiltonian.levels_of({*a.pulse.qubits, *b.pulse.qubits})
        return (a.label, b.label, len(levels)) if math.prod(levels) <= _MAX_STATES else None

    def _error(self, first: int, second: int, overlap: int) -> float:
        a, b = self._events[first], self._events[second]
        assert isinstance(a, Play) and isinstance(b, Play)  # noqa: PT018
        model, names = self._device.hamiltonian.local(
            tuple(sorted({*a.pulse.qubits, *b.pulse.qubits}))
        )
        variants = []
        for gap in (0, -overlap):
            plays = a._replace(start=0), b._replace(start=self._lengths[first] + gap)
            rows = render(self._device, plays, names, 0, plays[1].start + self._lengths[second])
            variants.append(model.to_controls(np.array(list(rows.values()))))
        if np.abs(model.to_channels(variants[1])).max() > self._device.max_amplitude + 1e-9:
            return math.inf
        if (same := (model, np.round(variants[1], 9).tobytes())) not in self._errors:
            apart, joined = (propagator(model, rows)[:, model.qubit_states] for rows in variants)
            self._errors[same] = infidelity(np.eye(apart.shape[1]), apart.conj().T @ joined)
        return self._errors[same]

    def timed(self, allowed: dict[tuple[int, int], int]) -> tuple[list[int], int, float]:
        """Start times, the end, and the error, with overlaps up to ``allowed``."""
        starts: list[int] = []
        lengths, error = self._lengths, 0.0
        for index, earlier in enumerate(self.before):
            if not lengths[index] and isinstance(self._events[index], Play):
                # A frame change only has to stay between its neighbours.
                starts.append(max((starts[k] for k in earlier), default=0))
                continue
            start = max(
                (starts[k] + lengths[k] - allowed.get((k, index), 0) for k in earlier), default=0
            )
            starts.append(start)
            for k in earlier:
                if (overlap := starts[k] + lengths[k] - start) > 0:
                    error += self.error(k, index, overlap)
        return starts, max(map(sum, zip(starts, lengths, strict=True))), error

    def longest_overlap(self, first: int, second: int) -> int:
        step = self._device.granularity
        return (min(self._lengths[first], self._lengths[second]) - 1) // (2 * step) * step


def overlapped(schedule: Schedule, budget: float) -> tuple[Schedule, float]:
    """A shorter schedule and its added error, within ``budget``; or else ``schedule`` and 0."""
    if not schedule.events or any(isinstance(event, Branch) for event in schedule.templates):
        return schedule, 0.0
    search, step = _Search(schedule), schedule.device.granularity
    pairs = [(k, index) for index, earlier in enumerate(search.before) for k in earlier]
    kinds = {pair: kind for pair in pairs if (kind := search.kind(*pair))}
    genes = {kind: k for k, (kind, _) in enumerate(Counter(kinds.values()).most_common(_MAX_GENES))}
    limits = [
        (pair, genes[kind], search.longest_overlap(*pair))
        for pair, kind in kinds.items()
        if kind in genes
    ]

    @cache
    def timed(values: tuple[int, ...]) -> tuple[list[int], int, float]:
        return search.timed({pair: min(values[gene] * step, most) for pair, gene, most in limits})

    def score(values: np.ndarray) -> float:
        _, end, error = timed(tuple(map(round, values)))
        if error > budget:
            return 2 + min(error, 1e3)
        return end / schedule.num_samples + _PRICE_OF_BUDGET * error / budget

    if not genes or not schedule.num_samples:
        return schedule, 0.0
    # Most overlaps are far over budget, so the first generation is close to none at all.
    rng = np.random.default_rng(0)
    first = np.vstack(
        [np.zeros(len(genes)), np.eye(len(genes)), rng.geometric(0.6, (12, len(genes))) - 1]
    )
    best = differential_evolution(
        score, [(0, _MAX_STEPS)] * len(genes), init=first, integrality=[True] * len(genes),
        maxiter=25, tol=0, polish=False, seed=rng,
    )  # fmt: skip
    if best.fun >= 1:
        return schedule, 0.0
    starts, end, error = timed(tuple(map(round, best.x)))
    order = np.argsort(starts, kind="stable")
    moved = np.array(starts)[order], schedule.indices[order]
    return replace(schedule, starts=moved[0], indices=moved[1], num_samples=end), error
