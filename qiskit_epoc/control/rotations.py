"""Pulses in closed form, for rotations about the axis of one control."""

from __future__ import annotations

import cmath
import math
from functools import lru_cache

import numpy as np

from qiskit_epoc.control.attempt import Solution
from qiskit_epoc.device.model import LocalModel
from qiskit_epoc.linalg import frozen

CLOSED_FORM = "closed form"


@lru_cache(maxsize=1024)
def _axes(model: LocalModel) -> list[tuple[int, float, float, float, float]]:
    """Each control's unit axis, and its angle per sample, the fastest first."""
    if model.levels != (2,) or model.drift.any():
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
    """A flat pulse on one channel that is exactly ``unitary``, if there is one."""
    if not (axes := _axes(model)):
        return None
    (a, b), (c, d) = unitary.tolist()
    root = cmath.sqrt(a * d - b * c)
    a, c = (a / root, c / root) if (a / root).real >= 0 else (-a / root, -c / root)
    x, y, z = -c.imag, c.real, -a.imag
    for index, ux, uy, uz, per_sample in axes:
        along = x * ux + y * uy + z * uz
        if math.hypot(x - along * ux, y - along * uy, z - along * uz) < 1e-9:
            angle = 2 * math.atan2(along, a.real)
            samples = math.ceil(abs(angle) / per_sample - 1e-9)
            amplitudes = np.zeros((samples, len(model.controls)))
            amplitudes[:, index] = min(max(angle / per_sample / max(samples, 1), -1), 1)
            return Solution(frozen(amplitudes), 0.0, 0, CLOSED_FORM)
    return None
