"""The path of one qubit's state under a pulse."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from qiskit_epoc.pulse.pulse import Pulse
from qiskit_epoc.support import checks
from qiskit_epoc.support.errors import EpocError
from qiskit_epoc.support.linalg import PAULIS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS_PER_SAMPLE = 8


def _angles(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.arctan2(
        np.linalg.norm(np.cross(first, second), axis=-1), np.sum(first * second, axis=-1)
    )


@dataclass(frozen=True, eq=False)
class BlochPath:
    """``points`` are Bloch vectors, several to a sample."""

    points: np.ndarray

    @property
    def length_rad(self) -> float:
        return float(_angles(self.points[:-1], self.points[1:]).sum())

    @property
    def geodesic_rad(self) -> float:
        """The shortest way between its ends."""
        return float(_angles(self.points[0], self.points[-1]))

    def draw(self) -> Figure:
        from qiskit_epoc.visualization.energy import draw_path

        return draw_path(self.points, self.length_rad, self.geodesic_rad)


def bloch_path(pulse: Pulse, state: Any = (1, 0)) -> BlochPath:
    """Follow ``state`` through a one-qubit pulse. Whatever has leaked is left out."""
    checks.instance("pulse", pulse, Pulse)
    if len(pulse.qubits) != 1:
        raise EpocError(f"A Bloch path needs a pulse on one qubit; this is on {len(pulse.qubits)}.")
    start, model = np.asarray(state, complex).ravel(), pulse.model
    if len(start) != 2 or not 0 < np.linalg.norm(start) < np.inf:
        raise EpocError(f"state must be two finite amplitudes, not both 0; got {state!r}.")
    states = [np.pad(start, (0, model.levels[0] - 2))]
    times_ns = model.dt_ns * np.arange(1, _POINTS_PER_SAMPLE + 1) / _POINTS_PER_SAMPLE
    for amplitudes in model.to_controls(pulse.samples):
        energies, vectors = np.linalg.eigh(
            model.drift + np.tensordot(amplitudes, model.controls, 1)
        )
        states += list(
            (np.exp(-1j * np.outer(times_ns, energies)) * (states[-1] @ vectors.conj())) @ vectors.T
        )
    inside = np.array(states)[:, :2]
    points = np.einsum("sa,kab,sb->sk", inside.conj(), PAULIS, inside).real
    return BlochPath(points / np.linalg.norm(points, axis=1, keepdims=True))
