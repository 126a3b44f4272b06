"""Experiments that tell how good a gate is, from the ground state and counts alone.

Every gate on two qubits takes some product states to product states. A probe prepares one, plays
the gate and undoes the result, qubit by qubit. A right gate then always reads as zeros, so that
shot noise fades as the pulse improves.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import product

import numpy as np
from qiskit.circuit.library import RXGate

from qiskit_epoc.control.optimize import optimize_pulse
from qiskit_epoc.device.device import Device
from qiskit_epoc.learning.corrections import NUDGE, outcome_of, slope
from qiskit_epoc.pulse.events import Event, Marker, Play
from qiskit_epoc.pulse.pulse import Pulse
from qiskit_epoc.pulse.schedule import Schedule
from qiskit_epoc.support.linalg import PAULIS

PROBES_PER_QUBIT = 5
_HEADROOM = 0.7  # Of full amplitude, so that a pulse can grow if its line proves weak.
GAIN_ROOM = (1 - 1e-12) / _HEADROOM - 1
_INFIDELITY = 1e-5
_CANDIDATES, _DRAWS = 60, 300
Factors = Sequence[np.ndarray]  # A state of each qubit.


def with_headroom(device: Device) -> Device:
    return replace(device, max_amplitude=_HEADROOM * device.max_amplitude)


def _joined(factors: Factors) -> np.ndarray:
    return reduce(np.kron, factors[::-1])


def _across(state: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """The part of each row that leads away from ``state``, and so shows in the counts."""
    return np.asarray(changes - np.outer(changes @ state.conj(), state))


def _gain_slopes(pulse: Pulse) -> tuple[np.ndarray, list[np.ndarray]]:
    """A one-qubit pulse's unitary, and its slope in the gain of each channel."""
    model = pulse.model

    def outcome(gains: np.ndarray) -> np.ndarray:
        amplitudes = model.to_controls(gains[:, None] * pulse.samples)
        return outcome_of(model, amplitudes, pulse.virtual_z)[:2]

    unitary = outcome(np.ones(len(pulse.channels)))
    return unitary, [slope(unitary, outcome(1 + NUDGE * k)) for k in np.eye(len(pulse.channels))]


def _random_state(rng: np.random.Generator) -> np.ndarray:
    state = rng.normal(size=4).view(complex)
    return np.asarray(state / np.linalg.norm(state))


def _unentangled_input(target: np.ndarray, rng: np.random.Generator) -> Factors:
    """One qubit's state is drawn. The output's determinant is quadratic in the other's."""
    drawn, other = _random_state(rng), _random_state(rng)
    if len(target) == 2:
        return [drawn]
    order, across = rng.choice([1, -1]), np.array([-other[1], other[0]]).conj()
    at_0, at_1, at_minus_1 = (
        np.linalg.det((target @ _joined([drawn, other + x * across][::order])).reshape(2, 2))
        for x in (0, 1, -1)
    )
    if abs(at_0) > 1e-9:
        roots = np.roots([at_0, (at_1 - at_minus_1) / 2, (at_1 + at_minus_1) / 2 - at_0])
        other = rng.choice(roots) * other + across  # The roots are those of 1/x, and so finite.
    return [drawn, other / np.linalg.norm(other)][::order]


def _output(target: np.ndarray, factors: Factors) -> Factors:
    state = target @ _joined(factors)
    if len(factors) == 1:
        return [state]
    high, _, low = np.linalg.svd(state.reshape(2, 2))
    return [low[0], high[:, 0]]


def probe_states(target: np.ndarray) -> list[tuple[Factors, Factors]]:
    """Inputs and their outputs, chosen so that no error of the gate is hard to see."""
    rng, qubits = np.random.default_rng(0), len(target) // 2
    inputs = [_unentangled_input(target, rng) for _ in range(_CANDIDATES)]
    generators = np.array([_joined(p) for p in product([np.eye(2), *PAULIS], repeat=qubits)][1:])
    states = np.array([_joined(factors) for factors in inputs])
    moved = [_across(state, generators @ state) for state in states]
    curvatures = np.array([(each.conj() @ each.T).real for each in moved])
    draws = [rng.choice(_CANDIDATES, PROBES_PER_QUBIT * qubits, False) for _ in range(_DRAWS)]
    best = max(draws, key=lambda chosen: np.linalg.eigvalsh(curvatures[chosen].sum(axis=0))[0])
    return [(inputs[k], _output(target, inputs[k])) for k in best]


class Probes:
    """Their pulses come from the same wrong model, so each of their ``lines`` takes a gain."""

    def __init__(self, target: np.ndarray, device: Device, qubits: tuple[int, ...]) -> None:
        self._device, self._qubits = device, qubits
        self._gentle = with_headroom(device)
        self._states = probe_states(target)
        self._pulses = [
            (
                [self._pulse(q, state, undo=False) for q, state in zip(qubits, given, strict=True)],
                [self._pulse(q, state, undo=True) for q, state in zip(qubits, ends, strict=True)],
            )
            for given, ends in self._states
        ]
        self.lines = [name for qubit in qubits for name in device.hamiltonian.local((qubit,))[1]]

    def __len__(self) -> int:
        return len(self._pulses)

    def curvature(self, outcome: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """On the model, the share of wrong counts is x·curvature·x.

        x holds changes to a gate whose ``outcome`` has these ``slopes``, and then to the gains.
        """
        total = np.zeros((len(slopes) + len(self.lines),) * 2)
        for (given, ends), pulses in zip(self._states, self._pulses, strict=True):
            start = _joined(given)
            changes = list(slopes @ start)
            for k, (before, after) in enumerate(zip(*pulses, strict=True)):
                (made, making), (undone, undoing) = _gain_slopes(before), _gain_slopes(after)
                for first, last in zip(making, undoing, strict=True):
                    early = [*given[:k], first @ made.conj().T @ given[k], *given[k + 1 :]]
                    late = [*ends[:k], undone.conj().T @ last @ ends[k], *ends[k + 1 :]]
                    phase = np.vdot(_joined(ends), outcome[: len(start)] @ start)
                    changes.append(outcome @ _joined(early))
                    changes[-1][: len(start)] += phase * _joined(late)
            seen = _across(outcome @ start, np.array(changes))
            total += (seen.conj() @ seen.T).real
        return total / len(self)

    def _pulse(self, qubit: int, state: np.ndarray, *, undo: bool) -> Pulse:
        """From |0⟩ to ``state``, or back."""
        polar = 2 * np.arctan2(abs(state[1]), abs(state[0]))
        phase = np.exp(1j * (np.angle(state[1]) - np.angle(state[0]) + np.pi / 2))
        unitary = np.diag([1, phase]) @ RXGate(polar).to_matrix() @ np.diag([1, 1 / phase])
        found = optimize_pulse(
            unitary.conj().T if undo else unitary, self._gentle, [qubit], infidelity=_INFIDELITY
        )
        return replace(found, model=self._device.hamiltonian.local((qubit,))[0])

    def _scaled(self, pulse: Pulse, gains: np.ndarray) -> Pulse:
        own = gains[[self.lines.index(name) for name in pulse.channels]]
        return replace(pulse, samples=np.clip(own, 0, 1 + GAIN_ROOM)[:, None] * pulse.samples)

    def schedules(self, gate: Pulse, gains: np.ndarray) -> list[Schedule]:
        return [self._schedule(before, gate, after, gains) for before, after in self._pulses]

    def _schedule(
        self, before: list[Pulse], gate: Pulse, after: list[Pulse], gains: np.ndarray
    ) -> Schedule:
        """A qubit waits only in |0⟩, where its drift does nothing."""
        begin = max(pulse.num_samples for pulse in before)
        middle = begin + gate.num_samples
        end = middle + max(pulse.num_samples for pulse in after)
        readout = round(self._device.measure_ns / self._device.dt_ns)
        timed: list[tuple[int, Event]] = [
            (begin - pulse.num_samples, Play(0, self._scaled(pulse, gains), "probe"))
            for pulse in sorted(before, key=lambda pulse: -pulse.num_samples)
        ]
        timed.append((begin, Play(0, gate, "gate")))
        timed += [(middle, Play(0, self._scaled(pulse, gains), "probe")) for pulse in after]
        for bit, qubit in enumerate(self._qubits):
            timed.append((end, Marker(0, readout, "measure", (qubit,), (bit,))))
        starts, templates = zip(*timed, strict=True)
        return Schedule(
            device=self._device,
            num_samples=end + readout,
            templates=templates,
            indices=np.arange(len(starts)),
            starts=np.array(starts, np.int64),
            registers=(("c", len(self._qubits)),),
        )
