"""A simulated lab that shares no code with qiskit_epoc, and answers in counts alone.

It integrates the whole chip by Runge–Kutta in the interaction picture, and idles exactly.
"""

from itertools import groupby, product

import numba
import numpy as np
from scipy.optimize import linear_sum_assignment, minimize

TAU = 2 * np.pi
LEVELS = 4
MISREAD = 0.01, 0.03  # From 0, and from 1. A leaked qubit reads as 1.
COHERENCE_NS = 100_000  # After this long a bit is random, but for a share of 1/e.
STEP_RAD = 0.2  # Of the fastest term in one step.


def shifted(figures, rng, scale=1.0):
    """Up to 1 MHz off in frequency, 3 MHz in anharmonicity, 10% in coupling and 5% in gain."""

    def off(most):
        return scale * most * rng.uniform(-1, 1)

    moved = {"frequency_ghz": 1e-3, "anharmonicity_ghz": 3e-3}
    scaled = {"coupling_ghz": 0.1, "rabi_ghz": 0.05, "flux_ghz": 0.05}
    lists = {name: [x + off(most) for x in figures[name]] for name, most in moved.items()}
    maps = {
        name: {place: x * (1 + off(most)) for place, x in figures.get(name, {}).items()}
        for name, most in scaled.items()
    }
    return figures | lists | maps


@numba.njit(fastmath=True)
def _slope(state, factors, rows, columns, weights, kinds):
    result = np.zeros_like(state)
    for k in range(len(rows)):
        entry = factors[kinds[k]] * weights[k]
        result[rows[k]] -= 1j * entry * state[columns[k]]
        result[columns[k]] -= 1j * np.conj(entry) * state[rows[k]]
    return result


@numba.njit(fastmath=True)
def _driven(state, time, dt, steps, energies, occupation, drives, fluxes, turns, entries):
    """Entries of kind m are mode m's drive, and those of the last kind the couplings."""
    h, factors = dt / steps, np.ones((3, len(turns) + 1), np.complex128)
    for sample in range(len(drives)):
        half = np.exp(-0.5j * h * (energies + occupation @ fluxes[sample]))
        for _ in range(steps):
            for part in range(3):
                for mode in range(len(turns)):
                    if drives[sample, mode] == 0:
                        factors[part, mode] = 0
                    else:
                        angle = turns[mode] * (time + part * h / 2)
                        factors[part, mode] = drives[sample, mode] * np.exp(1j * angle)
            k1, middle = half * _slope(state, factors[0], *entries), half * state
            k2 = _slope(middle + h / 2 * k1, factors[1], *entries)
            k3 = _slope(middle + h / 2 * k2, factors[1], *entries)
            k4 = _slope(half * (middle + h * k3), factors[2], *entries)
            state = half * (middle + h / 6 * (k1 + 2 * k2 + 2 * k3)) + h / 6 * k4
            time += h
    return state


class HiddenChip:
    """``figures`` are the arguments of ``Device.chip``. States hold at most ``most_quanta``."""

    def __init__(self, figures, seed, most_quanta=99):
        self.figures, self._rng, self.schedules, self.shots = (
            figures,
            np.random.default_rng(seed),
            0,
            0,
        )
        ghz, bend = np.array(figures["frequency_ghz"]), np.array(figures["anharmonicity_ghz"])
        states = [s for s in product(range(LEVELS), repeat=len(ghz)) if sum(s) <= most_quanta]
        self._number = {state: k for k, state in enumerate(states)}
        self._levels, self._frame = np.array(states), ghz[0]
        n = self._levels
        self._bare = TAU * (n @ (ghz - self._frame) + n * (n - 1) / 2 @ bend)
        lowering = [(m, None, np.pi * x, m) for m, x in figures["rabi_ghz"].items()]
        hops = [(a, b, TAU * x, len(ghz)) for (a, b), x in figures["coupling_ghz"].items()]
        entries = [entry for term in lowering + hops for entry in self._entries(*term)]
        self._sparse = rows, columns, weights, kinds = tuple(
            map(np.array, zip(*entries, strict=True))
        )
        idle, static = np.diag(self._bare + TAU * self._frame * n.sum(axis=1)), kinds == len(ghz)
        idle[rows[static], columns[static]] = idle[columns[static], rows[static]] = weights[static]
        values, vectors = np.linalg.eigh(idle)
        order = linear_sum_assignment(vectors**2, maximize=True)[1]
        self._energies = values[order] - TAU * self._frame * n.sum(axis=1)
        self._dressed = vectors[:, order] * np.sign(np.diag(vectors[:, order]))
        self._steps = int(
            np.ceil(figures["dt_ns"] * TAU * (np.ptp(ghz) + abs(bend).max()) / STEP_RAD)
        )

    def _entries(self, down, up, strength, kind):
        for column, state in enumerate(self._levels):
            new, weight = state.copy(), state[down]
            new[down] -= 1
            if up is not None:
                new[up] += 1
                weight *= new[up]
            if tuple(new) in self._number:
                yield self._number[tuple(new)], column, strength * np.sqrt(weight), kind

    def evolve(self, schedule, amplitudes):
        """From and to amplitudes of the idle chip's eigenstates."""
        dt, modes = self.figures["dt_ns"], self._levels.shape[1]
        drives = np.zeros((schedule.num_samples, modes), complex)
        fluxes, turns = np.zeros(drives.shape), np.zeros(modes)
        for name, samples in schedule.waveforms().items():
            assert np.abs(samples).max() <= 1 + 1e-9
            if name[0] == "d":
                drives[:, int(name[1:])] = samples
                turns[int(name[1:])] = TAU * (schedule.carriers_ghz[name] - self._frame)
            else:
                fluxes[:, int(name[1:])] = TAU * self.figures["flux_ghz"][int(name[1:])] * samples
        first, chip = 0, (dt, self._steps, self._bare, self._levels.astype(float))
        for is_busy, run in groupby(drives.any(axis=1) | fluxes.any(axis=1)):
            end = first + len(list(run))
            if is_busy:
                lines = drives[first:end], fluxes[first:end], turns, self._sparse
                state = _driven(self._dressed @ amplitudes + 0j, first * dt, *chip, *lines)
                amplitudes = self._dressed.T @ state
            else:
                amplitudes = amplitudes * np.exp(-1j * self._energies * dt * (end - first))
            first = end
        return amplitudes

    def fidelity(self, schedule, unitary):
        """|Tr(V†U)|²/d² over all qubits, at the best final Z angles."""
        count = self.figures["num_qubits"]
        bits = np.arange(2**count)[:, None] >> np.arange(count) & 1
        padded = np.pad(bits, ((0, 0), (0, self._levels.shape[1] - count)))
        inside = [self._number[tuple(row)] for row in padded]
        columns = [
            self.evolve(schedule, start)[inside] for start in np.eye(len(self._bare))[inside]
        ]
        overlaps = (np.transpose(columns) * unitary.conj()).sum(axis=1) / 2**count
        guess = [np.angle(np.vdot(overlaps[bit == 1], overlaps[bit == 0])) for bit in bits.T]
        return -minimize(
            lambda angles: -(abs(np.exp(1j * bits @ angles) @ overlaps) ** 2), guess
        ).fun

    def _counts(self, schedule, shots):
        chances = np.abs(self.evolve(schedule, np.eye(len(self._bare))[0])) ** 2
        bits = self._levels[self._rng.choice(len(chances), shots, p=chances / chances.sum())] > 0
        bits ^= self._rng.random(bits.shape) < -np.expm1(-schedule.duration_ns / COHERENCE_NS) / 2
        bits ^= self._rng.random(bits.shape) < np.where(bits, MISREAD[1], MISREAD[0])
        reads = [e for e in schedule.events if getattr(e, "kind", "") == "measure"]
        values = sum(bits[:, e.qubits[0]].astype(int) << e.clbits[0] for e in reads)
        found = zip(*np.unique(values, return_counts=True), strict=True)
        return {format(value, f"0{len(reads)}b"): int(count) for value, count in found}

    def __call__(self, schedules, shots):
        self.schedules += len(schedules)
        self.shots += shots * len(schedules)
        return [self._counts(schedule, shots) for schedule in schedules]
