"""The chances of experiments' outcomes, and how they change with each unknown.

One tone plays at a time, so its flat part is a power of one matrix, and a wait is another. The
cost does not depend on how long an experiment is.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from qiskit_epoc.calibration.experiments import Experiment, Tone, carrier
from qiskit_epoc.calibration.groups import Group, dressed

_DIFFERENCE = 0.001  # Of an unknown's goal: far above rounding, and far below a fringe.
_ANY_TURN = np.exp(0.7390851j)  # It keeps a symmetric spectrum off the Cayley transform's pole.
_LEAST_CHANCE = 1e-6


class _Propagator(NamedTuple):
    """For rows of states. ``rise`` ends, and ``fall`` starts, in the flat part's eigenbasis."""

    rise: np.ndarray
    angles: np.ndarray  # Of each eigenstate in one cycle.
    fall: np.ndarray


class _Uses(NamedTuple):
    """The experiments that have one tone as the same step, and their frames before and after."""

    tone: Tone
    phase: float  # The part that no frame takes.
    rows: np.ndarray
    cycles: np.ndarray
    entering: np.ndarray
    leaving: np.ndarray


class Slopes(NamedTuple):
    """The last axes follow the group's ``indices``, or for moduli its ``dynamic`` ones."""

    chances: np.ndarray
    of_chances: np.ndarray
    of_moduli: (
        np.ndarray
    )  # Of each state's amplitude. Unlike a chance's, they hardly vary on a fringe.
    strays: np.ndarray  # The population that each experiment leaves in the group's fringe.


def _exponentials(hamiltonians: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(hamiltonians)
    return (vectors * np.exp(-1j * values)[:, None]) @ vectors.conj().swapaxes(1, 2)


def _spectrum(unitary: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Its eigenphases and eigenvectors, five times faster than from a Schur decomposition."""
    turned, one = _ANY_TURN * unitary, np.eye(len(unitary))
    cayley = 1j * np.linalg.solve(one + turned, one - turned)
    vectors = np.linalg.eigh(cayley + cayley.conj().T)[1]
    return np.angle((vectors.conj() * (unitary @ vectors)).sum(axis=0)), vectors


def _in_order(unitaries: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    return reduce(lambda total, later: later @ total, unitaries)


def _propagator(
    drift: np.ndarray, lowering: np.ndarray, frame: np.ndarray | None, tone: Tone, phase: float
) -> _Propagator:
    """``drift`` and ``lowering`` are in rad per sample, and in the frame of the carrier."""

    def hamiltonians(samples: np.ndarray) -> np.ndarray:
        term = np.multiply.outer(samples, lowering)
        return drift + term + term.conj().swapaxes(1, 2)

    heights = np.append(tone.heights(), tone.amplitude)
    if not tone.turn:
        each = hamiltonians(heights * np.exp(1j * phase) if phase else heights)
        stairs, (values, vectors) = _exponentials(tone.tread * each[:-1]), np.linalg.eigh(each[-1])
        rise, angles, fall = _in_order(stairs), -values, _in_order(stairs[::-1])
    elif frame is not None:
        each = np.exp(1j * tone.turn * frame)[:, None] * _exponentials(hamiltonians(heights))
        stairs, (angles, vectors) = (
            np.linalg.matrix_power(each[:-1], tone.tread),
            _spectrum(each[-1]),
        )
        rise, fall = _in_order(stairs), _in_order(stairs[::-1])
    else:
        each = _exponentials(hamiltonians(tone.samples(tone.cycle, phase)))
        rise, cycle, fall = map(_in_order, np.split(each, [tone.ramp, tone.ramp + tone.cycle]))
        angles, vectors = _spectrum(cycle)
    return _Propagator((vectors.conj().T @ rise).T, angles, (fall @ vectors).T)


class Predictor:
    """``exposures_ns`` say for how long each experiment's qubits decay."""

    def __init__(
        self, group: Group, experiments: Sequence[Experiment], exposures_ns: Sequence[float]
    ) -> None:
        self.group, self.exposures_ns = group, np.array(exposures_ns)
        self._stages: list[tuple[list[_Uses], np.ndarray]] = []
        starts = np.zeros(len(experiments), np.int64)
        for position in range(max(len(experiment.steps) for experiment in experiments)):
            found, waits = defaultdict(list), np.zeros(len(experiments))
            for row, experiment in enumerate(experiments):
                for tone, flat, phase, length in experiment.steps[position : position + 1]:
                    fixed = phase if group.frames[tone.channel] is None else 0.0
                    found[tone, fixed].append((row, flat, phase, starts[row]))
                    waits[row] = length - flat - 2 * tone.ramp
                    starts[row] += length
            uses = [self._uses(*key, *np.transpose(each)) for key, each in found.items()]
            self._stages.append((uses, waits))

    def _uses(self, tone: Tone, fixed: float, *columns: np.ndarray) -> _Uses:
        rows, flats, phases, starts = columns
        frame, pace = self.group.frames[tone.channel], carrier(self.group.device, tone.channel)
        before = phases + pace * starts
        after = before + (pace + tone.turn) * (flats + 2 * tone.ramp)
        quanta = np.zeros(1) if frame is None else frame
        turns = np.exp(1j * np.outer(before, quanta)), np.exp(-1j * np.outer(after, quanta))
        return _Uses(tone, fixed, rows.astype(int), flats // tone.cycle, *turns)

    def _states(
        self, values: np.ndarray, known: dict[tuple[Tone, float], _Propagator]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The final states, in the bare basis and in the one that is measured."""
        group, dt_ns = self.group, self.group.device.dt_ns
        drift = dt_ns * group.drift(values)
        energies, vectors = dressed(drift)
        states = np.zeros((len(self.exposures_ns), len(drift)), complex)
        states[:, 0] = 1
        for stage, waits in self._stages:
            for tone, phase, rows, cycles, entering, leaving in stage:
                if (tone, phase) not in known:
                    name, frame = tone.channel, group.frames[tone.channel]
                    turning = 0 if frame is None else np.diag(carrier(group.device, name) * frame)
                    lowering = dt_ns * values[group.unknowns.of_channel[name]] * group.lines[name]
                    known[tone, phase] = _propagator(drift - turning, lowering, frame, tone, phase)
                rise, angles, fall = known[tone, phase]
                flat = np.exp(1j * np.outer(cycles, angles))
                states[rows] = ((states[rows] * entering) @ rise * flat) @ fall * leaving
            rows = np.flatnonzero(waits)
            turns = np.exp(-1j * np.outer(waits[rows], energies))
            states[rows] = (states[rows] @ vectors.conj() * turns) @ vectors.T
        return states, states if group.device.figures is None else states @ vectors

    def _read(self, states: tuple[np.ndarray, np.ndarray], values: np.ndarray) -> np.ndarray:
        *of_qubits, bareness = values[self.group.of_readout]
        amplitudes = states[1] + bareness * (states[0] - states[1])
        levels = (amplitudes.real**2 + amplitudes.imag**2) @ self.group.readings
        count = len(levels)
        chances = levels / levels.sum(axis=1, keepdims=True)
        for from_0, from_1, decay, leak in np.reshape(of_qubits, (-1, 4)):
            kept, flipped = [from_0, 1 - from_1, 1 - from_1 - leak], [1 - from_1, from_0, from_0]
            flips = -np.expm1(-decay * self.exposures_ns)[:, None] / 2
            ones = (1 - flips) * kept + flips * flipped
            read = np.stack([1 - ones, ones], axis=1) @ chances.reshape(count, -1, 3).swapaxes(1, 2)
            chances = read.reshape(count, -1)
        return chances

    def chances(self, values: np.ndarray) -> np.ndarray:
        """By experiment and outcome."""
        return np.maximum(self._read(self._states(values, {}), values), _LEAST_CHANCE)

    def slopes(self, values: np.ndarray) -> Slopes:
        unknowns, of_chances, of_moduli = self.group.unknowns, [], []
        known: dict[tuple[Tone, float], _Propagator] = {}
        states = self._states(values, known)
        chances = self._read(states, values)
        for index in self.group.indices:
            moved, unknown, there = values.copy(), unknowns.each[index], states
            moved[index] += _DIFFERENCE * unknowns.goals[index]
            step = moved[index] - values[index]
            if unknown.matrices:
                others = {
                    k: v for k, v in known.items() if unknown.channel not in ("", k[0].channel)
                }
                there = self._states(moved, others)
                of_moduli.append((np.abs(there[1]) - np.abs(states[1])) / step)
            of_chances.append((self._read(there, moved) - chances) / step)
        floored = np.maximum(chances, _LEAST_CHANCE)
        strays = np.abs(states[1]) ** 2 @ self.group.fringe
        return Slopes(floored, np.stack(of_chances, axis=-1), np.stack(of_moduli, axis=-1), strays)
