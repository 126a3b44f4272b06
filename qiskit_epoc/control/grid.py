"""How a pulse's unknowns are laid out in time."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import solveh_banded

from qiskit_epoc.control.kernels.knots import spread_areas
from qiskit_epoc.device.model import LocalModel

MIN_SLOTS = 8
_BUMPS_OVERLAPPING = 4
_NO_BASIS = np.zeros((0, 0))


class Grid(NamedTuple):
    """Slots of constant amplitude. The amplitudes are basis·knots, or the knots if it is empty."""

    slots_ns: np.ndarray
    basis: np.ndarray = _NO_BASIS
    widths: np.ndarray | None = None  # The samples in each slot, if those are whole.

    @property
    def knots(self) -> int:
        return self.basis.shape[1] or len(self.slots_ns)

    @property
    def duration_ns(self) -> float:
        return sum(self.slots_ns.tolist())  # On so few, this is quicker than NumPy.

    def amplitudes(self, knots: np.ndarray) -> np.ndarray:
        # Not a matrix product: BLAS would round differently with its number of threads.
        return np.einsum("sk,kc->sc", self.basis, knots) if len(self.basis) else knots

    def samples(self, knots: np.ndarray, dt_ns: float) -> np.ndarray:
        """For a grid whose slots are whole samples."""
        widths = (self.slots_ns / dt_ns + 0.5).astype(int) if self.widths is None else self.widths
        return self.amplitudes(knots).repeat(widths, axis=0)


@lru_cache(maxsize=512)
def _bumps(slots: int, length: float) -> np.ndarray:
    """Raised cosines ``length`` slots long, which vanish at both ends and never sum above 1."""
    room = max(slots - 1 - length, 0)
    starts = np.linspace(0, room, math.ceil(room / length * _BUMPS_OVERLAPPING - 1e-9) + 1)
    phases = (np.arange(slots)[:, None] - starts) / min(length, slots - 1)
    basis = np.where((phases > 1e-9) & (phases < 1 - 1e-9), np.sin(np.pi * phases) ** 2, 0.0)
    return basis / (basis.sum(axis=1).max() * (1 + 1e-12))


def _grid(ramp_ns: float, slots_ns: np.ndarray, widths: np.ndarray | None = None) -> Grid:
    basis = _bumps(len(slots_ns), ramp_ns / slots_ns[0]) if ramp_ns else _NO_BASIS
    return Grid(slots_ns, basis, widths)


def free_grid(model: LocalModel, duration_ns: float, longest_ns: float) -> Grid:
    """Equal slots of any length up to ``longest_ns``."""
    if model.limits.ramp_ns:
        longest_ns = min(longest_ns, max(model.limits.ramp_ns / 6, model.dt_ns))
    slots = max(MIN_SLOTS, math.ceil(duration_ns / longest_ns))
    return _grid(model.limits.ramp_ns, np.full(slots, duration_ns / slots))


def aligned_grid(model: LocalModel, samples: int, width: int) -> Grid:
    """Slots of up to ``width`` whole samples. A smooth pulse has one sample to a slot."""
    return _aligned_grid(model.dt_ns, model.limits.ramp_ns, samples, width)


@lru_cache(maxsize=128)
def _aligned_grid(dt_ns: float, ramp_ns: float, samples: int, width: int) -> Grid:
    width = 1 if ramp_ns else max(1, min(width, samples // MIN_SLOTS))
    widths = np.full(-(-samples // width), width)
    widths[-1] = samples - (len(widths) - 1) * width
    return _grid(ramp_ns, widths * float(dt_ns), widths)


def _spans(grid: Grid) -> np.ndarray:
    """The time that each knot stands for."""
    return grid.basis.sum(axis=0) * grid.slots_ns[0] if len(grid.basis) else grid.slots_ns


def transfer(knots: np.ndarray, old: Grid, new: Grid) -> np.ndarray:
    """Knots on the ``new`` grid that keep the area under each channel. They may pass the bounds."""
    result = np.zeros((new.knots, knots.shape[1]))
    spread_areas(knots, _spans(old), _spans(new), result)
    return result


def fit(samples: np.ndarray, grid: Grid) -> np.ndarray:
    """Knots for ``samples``, on a grid of as many single samples."""
    if not len(grid.basis):
        return np.array(samples, float, order="C")
    normal = np.einsum("sk,sl->kl", grid.basis, grid.basis)
    bands = np.array([np.pad(np.diag(normal, -k), (0, k)) for k in range(min(len(normal), 16))])
    bands[0] += 1e-7
    return np.ascontiguousarray(
        solveh_banded(bands, np.einsum("sk,sc->kc", grid.basis, samples), lower=True)
    )
