"""Rotation pulses by interpolation, for qubits that have none in closed form."""

from __future__ import annotations

import io
import math

import numpy as np
from scipy.interpolate import CubicSpline

from qiskit_epoc.control import search
from qiskit_epoc.control.attempt import Attempt, Problem
from qiskit_epoc.control.evaluate import Solution, assess
from qiskit_epoc.control.grid import aligned_grid
from qiskit_epoc.control.kernels.knots import confine
from qiskit_epoc.control.kernels.layout import system_of
from qiskit_epoc.control.rotations import rotation
from qiskit_epoc.device.model import LocalModel
from qiskit_epoc.support.errors import UnreachableTargetError

# Each range of angles has its own duration, and anchors that follow from one another.
_RANGES = [
    (sign * low * math.pi, sign * high * math.pi)
    for sign in (1, -1)
    for low, high in ((0, 0.25), (0.25, 0.5), (0.5, 1))
]
_ANCHORS = 9


def _anchors(model: LocalModel, about_x: bool, angles: np.ndarray, goal: float) -> list[np.ndarray]:
    """Knots for each angle at one duration, and last that duration. Nothing if none is found."""
    problems = [Problem(model, rotation(about_x, angle), goal) for angle in angles]
    try:
        ends = [search.shortest(problems[k], 0, effort=2).amplitudes for k in (0, -1)]
    except UnreachableTargetError:  # The circuit's own angles may still be within reach.
        return [np.zeros(0), np.array(0)]
    for margin in (1.05, 1.15, 1.4, 2.0):
        attempt = Attempt.from_samples(problems[0], ends[0])
        samples = model.playable_length(margin * max(map(len, ends)))
        attempt.align(samples, 1)
        knots = []
        for attempt.problem in problems:
            if not attempt.improve(goal, 100, patience=50):
                break
            knots.append(attempt.knots.copy())
        else:
            return [np.array(knots), np.array(samples)]
    return [np.zeros(0), np.array(0)]


def tabulate(model: LocalModel, about_x: bool, infidelity: float) -> bytes:
    """The stored form of a table whose anchors are well within ``infidelity``."""
    robust = len(model.variants) > 1
    goal = max(infidelity / (2 if robust else 100), search.MIN_INFIDELITY)
    buffer = io.BytesIO()
    for near, far in _RANGES:
        for array in _anchors(model, about_x, np.linspace(far, near, _ANCHORS), goal):
            np.save(buffer, array, allow_pickle=False)
    return buffer.getvalue()


class RotationTable:
    def __init__(self, model: LocalModel, about_x: bool, stored: bytes) -> None:
        self.model, self._about_x, self._ranges = model, about_x, []
        buffer = io.BytesIO(stored)
        for near, far in _RANGES:
            knots, samples = (np.load(buffer, allow_pickle=False) for _ in range(2))
            if samples:
                spline = CubicSpline(np.linspace(0, 1, _ANCHORS), knots)
                self._ranges.append((near, far, spline, aligned_grid(model, int(samples), 1)))

    def look_up(self, unitary: np.ndarray, goal: float) -> Solution | None:
        """An interpolated pulse, if its float64 infidelity is within ``goal``."""
        (a, b), (_, d) = unitary.tolist()
        angle = float(np.angle((a - b) / (a + b) if self._about_x else d / a))
        for near, far, spline, grid in self._ranges:
            if 0 <= (place := (far - angle) / (far - near)) <= 1:
                knots = np.array(spline(place), order="C")
                confine(system_of(self.model).partners, knots)
                amplitudes = grid.samples(knots, self.model.dt_ns)
                found = assess(self.model, unitary, amplitudes, reason="from a table")
                return found if found.infidelity <= goal else None
        return None
