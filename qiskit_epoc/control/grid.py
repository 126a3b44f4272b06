"""How a pulse's unknowns are laid out in time."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import solveh_banded

from qiskit_epoc.device.model import LocalModel

MIN_SLOTS = 8
_BUMPS_OVERLAPPING = 4
_NO_BASIS = np.zeros((0, 0))


class Grid(NamedTuple):
    """Slots of constant amplitude. The amplitudes are basis·knots, or the knots if it is empty."""

    slots_ns: np.ndarray
    basis: np.ndarray = _NO_BASIS

    @property
    def knots(self) -> int:
        return self.basis.shape[1] or len(self.slots_ns)

    def amplitudes(self, knots: np.ndarray) -> np.ndarray:
        # Not a matrix product: BLAS would round differently with its number of threads.
        return np.einsum("sk,kc->sc", self.basis, knots) if len(self.basis) else knots

    def samples(self, knots: np.ndarray, dt_ns: float) -> np.ndarray:
        """For a grid whose slots are whole samples."""
        return self.amplitudes(knots).repeat((self.slots_ns / dt_ns + 0.5).astype(int), axis=0)


@lru_cache(maxsize=512)
def _bumps(slots: int, length: float) -> np.ndarray:
    """Raised cosines ``length`` slots long, which vanish at both ends and never sum above 1."""
    room = max(slots - 1 - length, 0)
    starts = np.linspace(0, room, math.ceil(room / length * _BUMPS_OVERLAPPING - 1e-9) + 1)
    phases = (np.arange(slots)[:, None] - starts) / min(length, slots - 1)
    basis = np.where((phases > 1e-9) & (phases < 1 - 1e-9), np.sin(np.pi * phases) ** 2, 0.0)
    return basis / (basis.sum(axis=1).max() * (1 + 1e-12))


def _grid(model: LocalModel, slots_ns: np.ndarray) -> Grid:
    ramp_ns = model.limits.ramp_ns
    return (
        Grid(slots_ns, _bumps(len(slots_ns), ramp_ns / slots_ns[0])) if ramp_ns else Grid(slots_ns)
    )


def free_grid(model: LocalModel, duration_ns: float, longest_ns: float) -> Grid:
    """Equal slots of any length up to ``longest_ns``."""
    if model.limits.ramp_ns:
        longest_ns = min(longest_ns, max(model.limits.ramp_ns / 6, model.dt_ns))
    slots = max(MIN_SLOTS, math.ceil(duration_ns / longest_ns))
    return _grid(model, np.full(slots, duration_ns / slots))


def aligned_grid(model: LocalModel, samples: int, width: int) -> Grid:
    """Slots of up to ``width`` whole samples. A smooth pulse has one sample to a slot."""
    width = 1 if model.limits.ramp_ns else max(1, min(width, samples // MIN_SLOTS))
    slots_ns = np.full(-(-samples // width), width * model.dt_ns)
    slots_ns[-1] = (samples - (len(slots_ns) - 1) * width) * model.dt_ns
    return _grid(model, slots_ns)


def _spans(grid: Grid) -> np.ndarray:
    """The time that each knot stands for."""
    return grid.basis.sum(axis=0) * grid.slots_ns[0] if len(grid.basis) else grid.slots_ns


def transfer(knots: np.ndarray, old: Grid, new: Grid) -> np.ndarray:
    """Knots on the ``new`` grid that keep the area under each channel. They may pass the bounds."""
    before, after = _spans(old), _spans(new)
    areas = knots * before[:, None]
    if len(before) != len(after) or before[0] * after[-1] != after[0] * before[-1]:
        old_ends, ends = np.cumsum(before), np.cumsum(after)
        ends *= old_ends[-1] / ends[-1]
        knot = np.minimum(np.searchsorted(old_ends, ends), len(before) - 1)
        areas = np.cumsum(areas, axis=0)[knot] - (old_ends[knot] - ends)[:, None] * knots[knot]
        areas[1:] -= areas[:-1].copy()
    return np.ascontiguousarray(areas / after[:, None])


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
