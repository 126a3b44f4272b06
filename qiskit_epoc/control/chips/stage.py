"""A space of states, set up for the kernels at some accuracy."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qiskit_epoc.control.chips.kernels.jacobian import Operators
from qiskit_epoc.control.chips.kernels.sweep import Lines, System, evolve
from qiskit_epoc.control.kernels.simd import HALF, LANES
from qiskit_epoc.device.patch import Mode
from qiskit_epoc.device.space import Space


class Accuracy(NamedTuple):
    phase: float  # The most that the steps' length may turn any state in a whole pulse.
    dtype: Any
    halvings: int = 0  # Of the step that this allows.


ROUGH = Accuracy(0.1, np.float32)  # For derivatives and first drafts.
SHARP = ROUGH._replace(halvings=1)  # For derivatives, where strong drives reach the upper levels.
FINE = Accuracy(0.006, np.float32)
EXACT = Accuracy(0.0015, np.float64)

_LONGEST_STEP_NS = 1.0
# The most that a coupling's detuning may turn in a step. Beyond π, kicks would be resonant.
_MOST_TURN, _MOST_CORRECTED_TURN = 3.2, 1.2
_SECOND_ORDER_KICK = 0.003  # Above this J²·h, in rad²/ns, a kick needs its third term.
_CORRECTED_SHARE = 0.25  # Scaling misses only the anharmonicity, which few states feel.


def _is_corrected(space: Space, a: int, b: int) -> bool:
    """Couplings to couplers are strong but far detuned, so their steps' error can be scaled out."""
    return space.modes[a].is_coupler != space.modes[b].is_coupler


def widest_detuning(space: Space) -> float:
    """Of any transition that a coupling drives from the lower levels."""
    pairs = ((space.modes[a], space.modes[b]) for a, b, _ in space.couplings)
    gaps = (abs(p.frequency - q.frequency) for p, q in pairs)
    return max(gaps, default=0.0) + max(abs(mode.anharmonicity) for mode in space.modes)


def step_for(space: Space, dt_ns: float, duration_ns: float, accuracy: Accuracy) -> float:
    """The longest step, in samples, that keeps ``accuracy``. It is a power of two.

    Kicks h apart shift a level that is detuned by Δ as the coupling J does, but for J²·Δ·h²/12.
    """
    longest = _LONGEST_STEP_NS
    for a, b, j in space.couplings:
        p, q = space.modes[a], space.modes[b]
        gap, bend = abs(p.frequency - q.frequency), max(abs(p.anharmonicity), abs(q.anharmonicity))
        corrected = _is_corrected(space, a, b)
        shift = 2 * j**2 * (_CORRECTED_SHARE * bend if corrected else gap + bend) / 12
        turn = _MOST_CORRECTED_TURN / gap if corrected else _MOST_TURN / (gap + bend)
        longest = min(longest, turn, math.sqrt(accuracy.phase / (shift * duration_ns + 1e-30)))
    return float(2.0 ** (math.floor(math.log2(longest / dt_ns)) - accuracy.halvings))


def _table(mode: Mode, length: int, reference: float, tick_ns: float, powers: int) -> np.ndarray:
    """A tick's propagator under a real drive, as a polynomial in it, in the kernels' rows."""
    level = np.arange(length)
    lowering = np.diag(np.sqrt(level[1:]), 1)
    sizes = (1 - np.cos(np.pi * (np.arange(powers) + 0.5) / powers)) / 2
    own = np.diag(mode.energies()[:length] - mode.carrier * level)
    values, vectors = np.linalg.eigh(
        own + np.multiply.outer(mode.drive * sizes, lowering + lowering.T)
    )
    ticks = (vectors * np.exp(-1j * tick_ns * values)[:, None]) @ vectors.swapaxes(1, 2)
    frame = np.exp(-0.5j * tick_ns * (mode.carrier - reference) * level)
    fitted = np.linalg.solve(np.vander(sizes), (frame[:, None] * ticks * frame).reshape(powers, -1))
    rows = np.zeros((powers, length, LANES))
    rows[:, :, :length] = fitted.real.reshape(powers, length, length)
    rows[:, :, HALF : HALF + length] = fitted.imag.reshape(powers, length, length)
    return rows.ravel()


def _powers_needed(angle: float, dtype: Any) -> int:
    """For a polynomial to match exp(i·angle·x) on [0, 1], far within a long pulse's accuracy."""
    powers, most = 3, max(np.finfo(dtype).eps / 4, 1e-12)
    while 2 * (angle / 4) ** powers / math.factorial(powers) > most:
        powers += 1
    return powers


class Stage:
    """Evolves states in a frame in which every mode turns at ``reference``.

    Lines are in the order of their modes. ``step`` is in samples, and a power of two.
    """

    def __init__(self, space: Space, dt_ns: float, step: float, dtype: Any) -> None:
        self.space, self.dt_ns, self.step_ns, self._dtype = space, dt_ns, step * dt_ns, dtype
        self.width, self._split = max(int(step), 1), max(int(1 / step), 1)
        modes = space.modes
        self.driven = [index for index, mode in enumerate(modes) if mode.drive]
        self.tuned = [index for index, mode in enumerate(modes) if mode.flux]
        self.reference = modes[0].carrier
        self.offsets = np.array([modes[index].carrier - self.reference for index in self.driven])
        self.system = self._system()

    def _fibres(self, mode: int) -> list[np.ndarray]:
        """For each length from 2 up, the fibres that have it."""
        rows, columns, _ = self.space.moved(mode)
        above = np.full(self.space.size + 1, -1)
        above[columns] = rows
        chain = [np.flatnonzero(self.space.occupation[:, mode] == 0)]
        for _ in range(self.space.modes[mode].levels - 1):
            chain.append(above[chain[-1]])
        fibres = np.array(chain).T
        lengths = (fibres >= 0).sum(axis=1)
        return [fibres[lengths == length, :length] for length in range(2, len(chain) + 1)]

    def _system(self) -> System:
        space, tick_ns = self.space, self.dt_ns / self._split
        sizes = [2 * abs(mode.drive) * math.sqrt(mode.levels) for mode in space.modes]
        powers = _powers_needed(max(sizes) * tick_ns, self._dtype)
        ladders, tables, fibres = [], [np.zeros(0)], [np.zeros(0, np.int64)]
        for line, index in enumerate(self.driven):
            flux = self.tuned.index(index) if index in self.tuned else -1
            for group in (group for group in self._fibres(index) if len(group)):
                table, first, length = sum(map(len, tables)), sum(map(len, fibres)), group.shape[1]
                ladders.append((line, flux, length, table, first, first + group.size))
                tables.append(_table(space.modes[index], length, self.reference, tick_ns, powers))
                fibres.append(group.ravel() * LANES)
        undriven = [index for index in range(len(space.modes)) if index not in self.driven]
        undriven.sort(key=lambda index: index not in self.tuned)
        coupled = np.zeros(len(space.modes))
        for a, b, j in space.couplings:
            coupled[[a, b]] += abs(j)
        exchange = space.exchange
        return System(
            ladders=np.array(ladders, np.int64).reshape(-1, 6),
            tables=np.concatenate(tables).astype(self._dtype),
            powers=powers,
            fibres=np.concatenate(fibres),
            carrier_turns=np.exp(1j * self.offsets * tick_ns),
            flux_angles=np.array([space.modes[index].flux * tick_ns for index in self.tuned]),
            idle_turns=np.exp(-1j * self.step_ns * space.bare_energies(undriven, self.reference)),
            idle_fluxes=np.array([self.tuned.index(m) for m in undriven if m in self.tuned], int),
            idle_levels=np.ascontiguousarray(space.occupation[:, undriven].T),
            row_starts=np.searchsorted(exchange.rows, np.arange(space.size + 1)),
            columns=exchange.columns * LANES,
            weights=exchange.weights,
            bonds=exchange.bonds,
            kick_order=2 if coupled.max() ** 2 * self.step_ns < _SECOND_ORDER_KICK else 3,
            ticks_per_step=self.width,
            ticks_per_sample=self._split,
        )

    @cached_property
    def operators(self) -> Operators:
        parts: list[tuple[np.ndarray, ...]] = []
        for index in self.driven:
            upper, lower, weights = self.space.moved(index)
            weights = weights * self.space.modes[index].drive
            parts += [(lower, upper, weights), (upper, lower, weights)]
        for index in self.tuned:
            filled = np.flatnonzero(levels := self.space.occupation[:, index])
            number = filled, filled, levels[filled] * self.space.modes[index].flux
            parts += [number, tuple(part[:0] for part in number)]
        rows, columns, weights = map(np.concatenate, zip(*parts, strict=True))
        drives = len(self.driven)
        return Operators(
            starts=np.cumsum([0, *(len(part[0]) for part in parts)]),
            rows=rows * LANES,
            columns=columns * LANES,
            weights=weights.astype(self._dtype),
            lines=np.array([*np.repeat(range(drives), 2), *range(drives, len(parts) // 2)], int),
        )

    def _strengths(self, fluxes: np.ndarray) -> np.ndarray:
        space, modes = self.space, self.space.modes
        corrected = [k for k, (a, b, _) in enumerate(space.couplings) if _is_corrected(space, a, b)]
        rows = len(fluxes) if corrected and self.tuned else 1
        strengths = np.tile([j * self.step_ns for _, _, j in space.couplings], (rows, 1))
        if corrected:
            frequencies = np.tile([mode.frequency for mode in modes], (rows, 1))
            frequencies[:, self.tuned] += fluxes[:rows] * [modes[m].flux for m in self.tuned]
            a, b = np.array([space.couplings[bond][:2] for bond in corrected]).T
            half = np.abs(frequencies[:, a] - frequencies[:, b]) * self.step_ns / 2
            half = np.clip(half, 1e-6, _MOST_CORRECTED_TURN)
            strengths[:, corrected] *= np.sqrt(np.tan(half) / half)
        return strengths

    def lines(self, drives: np.ndarray, fluxes: np.ndarray, start_ns: float = 0.0) -> Lines:
        """Samples, by sample and line, that start at that time of the carriers."""
        turned = np.ascontiguousarray(drives * np.exp(1j * self.offsets * start_ns))
        return Lines(turned, np.ascontiguousarray(fluxes, float), self._strengths(fluxes))

    def evolve(
        self, drives: np.ndarray, fluxes: np.ndarray, columns: np.ndarray, start_ns: float = 0.0
    ) -> np.ndarray:
        """``columns[state, column]`` after a whole number of steps."""
        assert len(drives) % self.width == 0
        lines = self.lines(drives, fluxes, start_ns)
        return np.asarray(evolve(self.system, lines, np.ascontiguousarray(columns, complex)))
