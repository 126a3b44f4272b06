"""The shortest pulse of a given outline, in which qubits join late and leave early."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qiskit_epoc.control.attempt import Attempt, Problem
from qiskit_epoc.control.evaluate import Solution
from qiskit_epoc.control.grid import Grid, free_grid
from qiskit_epoc.control.kernels.layout import system_of
from qiskit_epoc.device.model import LocalModel

_RACE_INFIDELITY, _SQUEEZE_INFIDELITY, _NEAR_INFIDELITY = 0.04, 0.01, 0.004
_FIRST_SHARE = 0.72  # Of the duration to beat. Attempts that start too short find better valleys.
_GENTLE_SHARE = 0.96  # The present pulses must stay in their own valley,
_SQUEEZE_STEP = 0.6  # which the roughest slots would blur: theirs are this share of those.
_SHAKE = 0.1  # Noise on the present pulses, which wakes the channels that they leave silent.
_SETTLED = 0.995  # An attempt slides until its promise falls less than this.
_GROWTH, _LEAST_GROWTH, _LEAST_GROWTH_RISE = 0.6, 0.004, 1.6  # As in the search for the shortest.
_STARTS = ((0.8, 0.0), (0.8, 0.8), (0.3, 0.8), (0.5, 0.5))  # Mean coupling and drive.
_FIRST_STEPS = 9  # Fewer leave an attempt on the plateau, where it cannot be ranked.
_REASON = "reached the infidelity within its window"


class Window(NamedTuple):
    """A ``target``, and the pulses that now do it. Qubit k has the samples within ``spans[k]``."""

    model: LocalModel
    target: np.ndarray
    amplitudes: np.ndarray
    spans: tuple[tuple[int, int], ...]
    goal: float
    attempts: int
    seed: int

    @property
    def samples(self) -> int:
        return len(self.amplitudes)

    def open_qubits(self, slots_ns: np.ndarray) -> np.ndarray:
        """``[slot, qubit]``: the outline, scaled to these slots."""
        middles = (np.cumsum(slots_ns) - slots_ns / 2)[:, None] * self.samples / slots_ns.sum()
        first, last = np.transpose(self.spans)
        return (middles > first) & (middles < last)


class _Ragged(Attempt):
    """Outside the outline, knots are zero and cannot move."""

    def __init__(self, window: Window, start: Attempt) -> None:
        self._window, self._whole = window, system_of(window.model)
        self._needs = np.array(
            [[q in qubits for qubits in window.model.supports] for q in range(len(window.spans))]
        )
        self._layout, self._allowed = (0, 0.0), np.zeros(0, bool)
        super().__init__(start.problem, start.knots, start.grid)

    def _set(self, knots: np.ndarray, grid: Grid) -> None:
        slots_ns, whole = grid.slots_ns, self._whole
        # Only the last slot can differ, and stretching all alike leaves the outline as it is.
        if (layout := (len(slots_ns), slots_ns[-1] / slots_ns[0])) != self._layout:
            self._layout = layout
            self._allowed = ~(~self._window.open_qubits(slots_ns) @ self._needs)
            self.problem.system = whole._replace(mobilities=whole.mobilities * self._allowed)
        super()._set(knots * self._allowed, grid)

    @property
    def promise(self) -> float:
        """Roughly the share of the window's samples at which this would be exact."""
        error, whole_ns = (
            math.sqrt(self.infidelity),
            self._window.samples * self._window.model.dt_ns,
        )
        return self.duration_ns * (1 + 0.8 * error + 2 * error**2) / whole_ns


def _settle(attempt: _Ragged, level: float) -> _Ragged:
    for _ in range(10):
        before = attempt.promise
        attempt.slide(level, 1.0, 2)
        if attempt.promise > _SETTLED * before:
            break
    return attempt


def _race(window: Window, cancelled: np.ndarray) -> _Ragged:
    """The most promising of a few attempts from noise."""
    model, rng, field = window.model, np.random.default_rng(window.seed), []
    first_ns = _FIRST_SHARE * window.samples * model.dt_ns
    grid = free_grid(model, first_ns, 0.9 * system_of(model).rough_step_ns)
    for index in range(window.attempts):
        problem = Problem(model, window.target, window.goal, cancelled)
        field.append(_Ragged(window, Attempt.random(problem, grid, rng, *_STARTS[index % 4])))
        field[-1].step_ns = problem.system.rough_step_ns
        field[-1].improve(_RACE_INFIDELITY / 4, _FIRST_STEPS)
    while len(field) > 1:
        for attempt in field:
            attempt.slide(_RACE_INFIDELITY, 1.0, 2)
        field = sorted(field, key=lambda attempt: attempt.promise)[: len(field) // 2]
    return _settle(field[0], _RACE_INFIDELITY)


def _squeeze(window: Window, cancelled: np.ndarray) -> _Ragged:
    """The pulses that are there, played a little faster, mended, and squeezed from there on."""
    problem = Problem(window.model, window.target, window.goal, cancelled)
    attempt = _Ragged(window, Attempt.from_samples(problem, window.amplitudes))
    attempt.step_ns = max(attempt.step_ns, _SQUEEZE_STEP * problem.system.rough_step_ns)
    attempt.stretch(_GENTLE_SHARE * attempt.duration_ns)
    attempt.knots += _SHAKE * np.random.default_rng(window.seed).normal(size=attempt.knots.shape)
    attempt.stretch(attempt.duration_ns)
    attempt.improve(_SQUEEZE_INFIDELITY / 4, 6)
    return _settle(attempt, _SQUEEZE_INFIDELITY)


def _finish(attempt: _Ragged, window: Window, most: int) -> Solution | None:
    """Add samples until the goal is reached, if fewer than ``most`` will do."""
    attempt.step_ns = attempt.problem.system.max_step_ns
    _settle(attempt, _NEAR_INFIDELITY)
    growth, least = _GROWTH * math.sqrt(attempt.infidelity), _LEAST_GROWTH
    samples = math.ceil(attempt.duration_ns * (1 + growth) / window.model.dt_ns)
    while samples < most:
        attempt.align(samples, max(1, attempt.problem.coarsest_width // 2))
        if attempt.improve(window.goal, 12, patience=8) and (found := attempt.solution(_REASON)):
            return found
        samples += math.ceil(samples * max(_GROWTH * math.sqrt(attempt.infidelity), least))
        least *= _LEAST_GROWTH_RISE
    return None


def shorten(window: Window, cancelled: np.ndarray) -> Solution | None:
    """A pulse of fewer samples whose outline is the window's, scaled, if one is found."""
    best, most, field = None, window.samples, [_squeeze(window, cancelled)]
    if window.attempts:
        field.append(_race(window, cancelled))
    for attempt in sorted(field, key=lambda attempt: attempt.promise):
        has_a_chance = best is None or attempt.promise * window.samples < most
        if has_a_chance and (found := _finish(attempt, window, most)):
            best, most = found, len(found.amplitudes)
    return best
