"""Trying changes to a pulse on a lab."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from qiskit_epoc.backend.lab import Lab, play
from qiskit_epoc.control.attempt import Problem
from qiskit_epoc.control.optimize import optimize_pulse
from qiskit_epoc.device.device import Device
from qiskit_epoc.learning.corrections import Corrections
from qiskit_epoc.learning.probes import GAIN_ROOM, PROBES_PER_QUBIT, Probes, with_headroom
from qiskit_epoc.pulse.pulse import Pulse
from qiskit_epoc.support import checks
from qiskit_epoc.support.errors import EpocError, UnreachableTargetError

_SHOTS = 1000
# The length of an action that is all ones, in rad. The agent explores by a few percent of it:
# less would drown in shot noise, and more would leave the range in which corrections are linear.
_REACH = 3.0
_EXPLORED = 0.12  # Of an action's range: three times the agent's widest spread.
_LENGTHENINGS = 1.5, 2.0, 3.0  # Near its shortest, a pulse cannot move its unitary every way.


def _roomy_pulses(
    problem: Problem, device: Device, qubits: tuple[int, ...], duration_ns: float | None
) -> Iterator[Pulse]:
    """Ever longer pulses, which leave amplitude for corrections if their length allows."""
    solve, lengths_ns = partial(optimize_pulse, problem.target, qubits=qubits), [duration_ns]
    if duration_ns is None:
        if not (shortest := solve(device)).num_samples:
            yield shortest
        least = shortest.num_samples
        lengths_ns = [
            problem.model.playable_length(k * least) * device.dt_ns for k in _LENGTHENINGS
        ]
    for length_ns in lengths_ns:
        try:
            yield solve(with_headroom(device), duration_ns=length_ns)
        except UnreachableTargetError:
            yield solve(device, duration_ns=length_ns)


def _adopted(pulse: Pulse, device: Device, qubits: tuple[int, ...]) -> Pulse:
    """The same samples as a pulse of ``device``, whichever model they were solved on."""
    checks.instance("pulse", pulse, Pulse)
    model, channels = device.hamiltonian.local(qubits)
    if (pulse.qubits, pulse.channels, pulse.dt_ns) != (qubits, channels, device.dt_ns):
        raise EpocError(
            f"The pulse must be for the qubits {list(qubits)}, on the channels {list(channels)}, "
            f"with samples of {device.dt_ns:g} ns. Solve it with optimize_pulse for this device."
        )
    if not pulse.num_samples:
        raise EpocError("This pulse has no samples to refine. Solve it with a duration_ns.")
    is_framed = model.limits.has_frames or not any(pulse.virtual_z)
    if not is_framed or not model.allows(model.to_controls(pulse.samples)):
        raise EpocError("The pulse breaks this device's limits. Solve it again for this device.")
    return replace(pulse, model=model)


class Refinement:
    """An action holds corrections to ``start``, and then the gains of the probes' lines."""

    def __init__(
        self,
        problem: Problem,
        device: Device,
        qubits: tuple[int, ...],
        lab: Lab,
        *,
        shots: int | None,
        start: Pulse | None,
        duration_ns: float | None,
        slots: int,
    ) -> None:
        if not callable(lab) or isinstance(lab, type):
            raise EpocError(f"lab must be callable as lab(schedules, shots); got {lab!r:.80}.")
        if device.figures is not None and len(qubits) > 1:
            raise EpocError(
                "On a chip the agent refines one qubit's pulse, since a block's is solved again "
                "for its carriers' phases wherever it plays. Use learn_device."
            )
        shots = _SHOTS if shots is None else shots
        self._lab, self.shots = lab, checks.integer("shots", shots, PROBES_PER_QUBIT * len(qubits))
        if start is not None and duration_ns is not None:
            raise EpocError("The pulse to refine has its own length. Leave out duration_ns.")
        own = _roomy_pulses(problem, device, qubits, duration_ns)
        for pulse in own if start is None else [start]:
            self._corrections = Corrections(_adopted(pulse, device, qubits), problem.target, slots)
            if not (missing := self._corrections.missing):
                break
        else:
            warnings.warn(
                f"This pulse of {pulse.duration_ns:g} ns has no room to correct {missing} of its "
                f"{4 ** len(qubits) - 1} kinds of error. Start from a longer or weaker one.",
                stacklevel=3,
            )
        self._probes = Probes(problem.target, device, qubits)
        self._axes = self._even_axes()
        self.shape = (len(self._axes),)
        self.first_observation = np.ones(len(self._probes))

    def _even_axes(self) -> np.ndarray:
        """Along each, the reward is about equally steep, so that one step size suits them all.

        One with little room is shorter: clipping on one side would push the agent off the peak.
        """
        corrections, probes = self._corrections, self._probes
        rooms = np.r_[corrections.rooms, [GAIN_ROOM] * len(probes.lines)]
        steepness = probes.curvature(corrections.outcome, corrections.slopes)
        steepness *= len(rooms) / _REACH**2
        values, vectors = np.linalg.eigh(steepness + np.diag((_EXPLORED / rooms) ** 2))
        return np.asarray(vectors / np.sqrt(values))

    def _split(self, action: Any) -> tuple[np.ndarray, np.ndarray]:
        values = np.asarray(action, float)
        if values.shape != self.shape or not np.isfinite(values).all():
            raise EpocError(f"An action must be {self.shape} finite numbers; got {values.shape}.")
        angles, gains = np.split(self._axes @ np.clip(values, -1, 1), [-len(self._probes.lines)])
        return angles, 1 + gains

    def amplitudes(self, action: Any) -> np.ndarray:
        return self._corrections.amplitudes(self._split(action)[0])

    def play(self, action: Any) -> tuple[np.ndarray, float]:
        """Each probe's share of shots that read as zeros, and their mean. It spends ``shots``."""
        angles, gains = self._split(action)
        schedules = self._probes.schedules(self._corrections.pulse(angles), gains)
        each, spare = divmod(self.shots, len(schedules))
        groups = (schedules[:spare], each + 1), (schedules[spare:], each)
        shares = [
            tally[0] / shots
            for group, shots in groups
            for tally in play(self._lab, group, shots, len(schedules))
        ]
        return np.array(shares), float(np.mean(shares))

    def pulse(self, action: Any) -> Pulse:
        return self._corrections.assessed(self._split(action)[0])

    def action(self, pulse: Pulse) -> np.ndarray:
        if not np.array_equal(pulse.samples, self._corrections.start.samples):
            raise EpocError(
                "On a lab, an action is a correction to one pulse. To refine this one, "
                "give it to PulseEnvironment as pulse=."
            )
        return np.zeros(self.shape, np.float32)
