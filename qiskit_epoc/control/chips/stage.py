"""A space of states, set up for the kernels at some accuracy."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qiskit_epoc.control.chips.kernels.jacobian import Operators
from qiskit_epoc.control.chips.kernels.sweep import evolve
from qiskit_epoc.control.chips.kernels.system import Exchanges, Idlers, Ladders, Lines, System
from qiskit_epoc.control.kernels.simd import HALF, LANES
from qiskit_epoc.device.patch import Mode
from qiskit_epoc.device.space import Space


class Accuracy(NamedTuple):
    phase: float  # The most that the steps' length may turn any state in a whole pulse.
    longest_ns: float  # Of a step. Longer ones take the upper levels' transitions for slow ones.
    dtype: Any


ROUGH = Accuracy(0.1, 1.0, np.float32)  # For derivatives and first drafts.
SHARP = Accuracy(0.025, 0.5, np.float32)  # Where strong drives reach the upper levels.
FINE = Accuracy(0.006, 0.5, np.float32)
EXACT = Accuracy(0.0015, 0.25, np.float64)

# The most that a coupling's detuning may turn in a step. Beyond π, kicks would be resonant.
_MOST_TURN, _MOST_CORRECTED_TURN = 3.2, 1.2
# Above this J²·h, in rad²/ns, the order of a kick's pairs matters within the kick.
_STRONG_KICK = 0.003
_STEADY_SHARE = 0.1  # Of a steady coupling's error, what the drives keep from being undone.
_MOST_UNDONE_TURN = 4.4  # In a step. Toward 2π the kicks' error has a pole, which drives move.
_CORRECTED_SHARE = 0.25  # Scaling misses only the anharmonicity, which few states feel.


def _is_corrected(space: Space, a: int, b: int) -> bool:
    """Couplings to couplers are strong but far detuned, so their steps' error can be scaled out."""
    return space.modes[a].is_coupler != space.modes[b].is_coupler


def _is_steady(space: Space, a: int, b: int) -> bool:
    """Without flux a detuning is known, so the steps' error can be worked out and undone."""
    return not (space.modes[a].flux or space.modes[b].flux or _is_corrected(space, a, b))


def widest_detuning(space: Space) -> float:
    """Of any transition that a coupling drives from the lower levels."""
    pairs = ((space.modes[a], space.modes[b]) for a, b, _ in space.couplings)
    gaps = (abs(p.frequency - q.frequency) for p, q in pairs)
    return max(gaps, default=0.0) + max(abs(mode.anharmonicity) for mode in space.modes)


def step_for(space: Space, dt_ns: float, duration_ns: float, accuracy: Accuracy) -> float:
    """The longest step, in samples, that keeps ``accuracy``. It is a power of two.

    Kicks h apart shift a level that is detuned by Δ as the coupling J does, but for J²·Δ·h²/12.
    """
    longest = accuracy.longest_ns
    for a, b, j in space.couplings:
        p, q = space.modes[a], space.modes[b]
        gap, bend = abs(p.frequency - q.frequency), max(abs(p.anharmonicity), abs(q.anharmonicity))
        corrected = _is_corrected(space, a, b)
        shift = 2 * j**2 * (_CORRECTED_SHARE * bend if corrected else gap + bend) / 12
        shift *= _STEADY_SHARE if _is_steady(space, a, b) else 1
        turn = _MOST_CORRECTED_TURN / gap if corrected else _MOST_TURN / (gap + bend)
        longest = min(longest, turn, math.sqrt(accuracy.phase / (shift * duration_ns + 1e-30)))
    return float(2.0 ** math.floor(math.log2(longest / dt_ns)))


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
    entries = fitted.reshape(powers, length, length)[:, *np.tril_indices(length)].T
    return np.repeat(np.stack([entries.real, entries.imag], axis=2), HALF)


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
        self.energies = space.bare_energies(range(len(modes)), self.reference)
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

    def _ladders(self) -> Ladders:
        space, tick_ns = self.space, self.dt_ns / self._split
        sizes = [2 * abs(mode.drive) * math.sqrt(mode.levels) for mode in space.modes]
        powers = _powers_needed(max(sizes) * tick_ns, self._dtype)
        ladders, tables, fibres = [], [np.zeros(0)], [np.zeros(0, np.int64)]
        couplings = np.zeros((len(space.modes),) * 2)
        for a, b, j in space.couplings:
            couplings[[a, b], [b, a]] += j * _is_steady(space, a, b)
        # Kicks also weaken a drive, by this much.
        gains = 1 + (couplings**2).sum(axis=1) * self.step_ns**2 / 24
        rates = np.array([space.modes[index].drive for index in self.driven])
        ripples = couplings[np.ix_(self.driven, self.driven)] * rates / rates[:, None]
        for line, index in enumerate(self.driven):
            mode = space.modes[index]._replace(drive=rates[line] * gains[index])
            flux = self.tuned.index(index) if index in self.tuned else -1
            for group in (group for group in self._fibres(index) if len(group)):
                table, first, length = sum(map(len, tables)), sum(map(len, fibres)), group.shape[1]
                ladders.append((line, flux, length, table, first, first + group.size))
                tables.append(_table(mode, length, self.reference, tick_ns, powers))
                fibres.append(group.ravel() * LANES)
        return Ladders(
            rows=np.array(ladders, np.int64).reshape(-1, 6),
            powers=powers,
            fibres=np.concatenate(fibres),
            carrier_turns=np.exp(1j * self.offsets * tick_ns),
            flux_angles=np.array([space.modes[index].flux * tick_ns for index in self.tuned]),
            ripples=ripples * tick_ns**2 / 24 / self.dt_ns,
            ticks_per_step=self.width,
            ticks_per_sample=self._split,
            tables=np.concatenate(tables).astype(self._dtype),
        )

    def _exchanges(self) -> tuple[Exchanges, np.ndarray]:
        """The kicks, and the shift of each state's energy that they miss.

        Kicks h apart treat a detuning Δ as if 1/Δ were h/2·cot(Δ·h/2).
        """
        space, h = self.space, self.step_ns
        rows, columns, weights, bonds = space.exchange
        kept = np.flatnonzero(rows < columns)
        kept = kept[np.lexsort((weights[kept], bonds[kept]))]
        rows, columns, weights, bonds = (part[kept] for part in space.exchange)
        _, firsts, kinds = np.unique(bonds + 1j * weights, return_index=True, return_inverse=True)
        energies = self.energies
        half = (
            np.clip((energies[rows] - energies[columns]) * h, -_MOST_UNDONE_TURN, _MOST_UNDONE_TURN)
            / 2
        )
        half[np.abs(half) < 1e-4] = 1e-4
        plain = np.array([j for _, _, j in space.couplings])[bonds] * weights
        kicked = self._strengths(np.zeros((1, len(self.tuned))))[0, bonds] * weights
        dressings = (plain * h / half - kicked / np.tan(half)) / 2
        entries = plain * np.array([_is_steady(space, a, b) for a, b, _ in space.couplings])[bonds]
        shifts = np.zeros(space.size)
        np.add.at(shifts, rows, entries * dressings)
        np.add.at(shifts, columns, -entries * dressings)
        coupled = np.zeros(len(space.modes))
        for a, b, j in space.couplings:
            coupled[[a, b]] += abs(j)
        return Exchanges(
            pairs=np.column_stack([rows * LANES, columns * LANES, kinds]).ravel(),
            bonds=bonds[firsts],
            weights=weights[firsts],
            is_symmetric=bool(coupled.max() ** 2 * h > _STRONG_KICK or self._dtype == np.float64),
            dressings=dressings,
        ), shifts

    def _system(self) -> System:
        space, (exchanges, shifts) = self.space, self._exchanges()
        undriven = [index for index in range(len(space.modes)) if index not in self.driven]
        tuned = [index for index in undriven if index in self.tuned]
        energies = space.bare_energies(undriven, self.reference) + shifts
        idlers = Idlers(
            turns=np.exp(-1j * self.step_ns * energies),
            fluxes=np.array([self.tuned.index(index) for index in tuned], np.int64),
            levels=np.ascontiguousarray(space.occupation[:, tuned].T),
        )
        return System(exchanges, idlers, self._ladders())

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
            drives=drives,
        )

    @cached_property
    def _bonds(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each coupling times the step. For those that are corrected, half the turn of their
        detuning in a step, and what each flux adds to that.
        """
        space = self.space
        ends = np.zeros((len(space.modes), len(space.couplings)))
        for bond, (a, b, _) in enumerate(space.couplings):
            ends[[a, b], bond] = np.array([0.5, -0.5]) * self.step_ns * _is_corrected(space, a, b)
        strengths = np.array([[j * self.step_ns for _, _, j in space.couplings]])
        frequencies, fluxes = np.array([(mode.frequency, mode.flux) for mode in space.modes]).T
        return strengths, frequencies @ ends, (fluxes[:, None] * ends)[self.tuned]

    def _strengths(self, fluxes: np.ndarray) -> np.ndarray:
        strengths, idle, levers = self._bonds
        if not idle.any():
            return strengths
        half = np.abs(idle + (fluxes if self.tuned else fluxes[:1]) @ levers)
        half = np.minimum(half + 1e-9, _MOST_CORRECTED_TURN)
        return np.asarray(strengths * np.sqrt(np.tan(half) / half))

    def lines(self, drives: np.ndarray, fluxes: np.ndarray, start_ns: float = 0.0) -> Lines:
        """Samples, by sample and line, that start at that time of the carriers."""
        drives = drives * np.exp(1j * self.offsets * start_ns) if start_ns else drives
        drives, fluxes = np.ascontiguousarray(drives, complex), np.ascontiguousarray(fluxes, float)
        return Lines(drives, fluxes, self._strengths(fluxes))

    def evolve(
        self, drives: np.ndarray, fluxes: np.ndarray, columns: np.ndarray, start_ns: float = 0.0
    ) -> np.ndarray:
        """``columns[state, column]`` after a whole number of steps."""
        assert len(drives) % self.width == 0
        lines = self.lines(drives, fluxes, start_ns)
        return np.asarray(evolve(self.system, lines, np.ascontiguousarray(columns, complex)))
