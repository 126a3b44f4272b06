"""Pulses in closed form, for rotations about the axis of one control."""

from __future__ import annotations

import cmath
import math
from functools import lru_cache

import numpy as np

from qiskit_epoc.control.evaluate import Solution
from qiskit_epoc.device.model import Limits, LocalModel
from qiskit_epoc.support.linalg import frozen

CLOSED_FORM = "closed form"


def rotation(about_x: bool, angle: float) -> np.ndarray:
    """RX or RZ."""
    axis = np.array([[0, 1], [1, 0]] if about_x else [[1, 0], [0, -1]])
    return math.cos(angle / 2) * np.eye(2) - 1j * math.sin(angle / 2) * axis


@lru_cache(maxsize=1024)
def _axes(model: LocalModel) -> list[tuple[int, float, float, float, float]]:
    """Each control's unit axis, and its angle per sample, the fastest first."""
    if model.levels != (2,) or model.drift.any() or model.limits != Limits():
        return []
    axes = []
    for index, ((a, _), (b, d)) in enumerate(model.controls.tolist()):
        vector = 2 * b.real, 2 * b.imag, (a - d).real
        rate = math.hypot(*vector)
        axes.append(
            (index, vector[0] / rate, vector[1] / rate, vector[2] / rate, rate * model.dt_ns)
        )
    return sorted(axes, key=lambda axis: -axis[4])


def closed_form(model: LocalModel, unitary: np.ndarray) -> Solution | None:
    """A flat pulse on one channel, or a frame change, that is exactly ``unitary``, if any is."""
    (a, b), (c, d) = unitary.tolist()
    if model.limits.has_frames and abs(c) < 1e-9:
        nothing = frozen(np.zeros((0, len(model.controls))))
        return Solution(nothing, 0.0, 0, CLOSED_FORM, virtual_z=(cmath.phase(d / a),))
    root = cmath.sqrt(a * d - b * c)
    a, c = (a / root, c / root) if (a / root).real >= 0 else (-a / root, -c / root)
    x, y, z = -c.imag, c.real, -a.imag
    for index, ux, uy, uz, per_sample in _axes(model):
        along = x * ux + y * uy + z * uz
        if math.hypot(x - along * ux, y - along * uy, z - along * uz) < 1e-9:
            angle = 2 * math.atan2(along, a.real)
            samples = math.ceil(abs(angle) / per_sample - 1e-9)
            amplitudes = np.zeros((samples, len(model.controls)))
            amplitudes[:, index] = min(max(angle / per_sample / max(samples, 1), -1), 1)
            return Solution(frozen(amplitudes), 0.0, 0, CLOSED_FORM)
    return None
