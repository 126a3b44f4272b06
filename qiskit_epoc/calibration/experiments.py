"""Experiments as plain data, and the schedules that play them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qiskit_epoc.calibration.unknowns import TAU
from qiskit_epoc.device.device import Device
from qiskit_epoc.pulse.events import Event, Marker, Play
from qiskit_epoc.pulse.pulse import Pulse
from qiskit_epoc.pulse.schedule import Schedule


class Tone(NamedTuple):
    """A flat-topped pulse of any length. It rises in ``stairs``, each of ``tread`` samples."""

    channel: str
    amplitude: float
    turn: float  # Of its phase in each sample.
    stairs: int
    tread: int
    cycle: int = 1  # Its flat part is a multiple of this many samples.

    @property
    def ramp(self) -> int:
        return self.stairs * self.tread

    def heights(self) -> np.ndarray:
        return (
            self.amplitude * np.sin(np.pi / 2 * (np.arange(self.stairs) + 0.5) / self.stairs) ** 2
        )

    def samples(self, flat: int, phase: float) -> np.ndarray:
        """A channel without a quadrature plays their real part."""
        rise = np.repeat(self.heights(), self.tread)
        envelope = np.concatenate([rise, np.full(flat, self.amplitude), rise[::-1]])
        return envelope * np.exp(1j * (phase + self.turn * np.arange(len(envelope))))


class Step(NamedTuple):
    """A tone and then silence, ``length`` samples in all."""

    tone: Tone
    flat: int
    phase: float
    length: int


class Experiment(NamedTuple):
    """Steps one after another, from the ground state, and then a measurement of ``qubits``."""

    qubits: tuple[int, ...]
    steps: tuple[Step, ...]

    @property
    def length(self) -> int:
        return sum(step.length for step in self.steps)


@dataclass
class Trial:
    """The experiments of one schedule. Once it has run, each has a count for each outcome."""

    experiments: list[Experiment]
    counts: list[list[int]] | None = None

    @property
    def length(self) -> int:
        return max(experiment.length for experiment in self.experiments)

    def keep(self, tally: dict[int, int]) -> None:
        """Split the counts of the schedule's classical bits among the experiments."""
        counts, first = [], 0
        for experiment in self.experiments:
            outcomes = [0] * 2 ** len(experiment.qubits)
            for bits, count in tally.items():
                outcomes[(bits >> first) % len(outcomes)] += count
            counts.append(outcomes)
            first += len(experiment.qubits)
        self.counts = counts


@dataclass
class Round:
    """Trials that were chosen together. A check's are compared with the fit, and not fitted."""

    trials: list[Trial]
    shots: int
    spread: float
    is_check: bool = False

    @property
    def spent(self) -> int:
        return sum(self.shots for trial in self.trials if trial.counts)


def playable(device: Device, samples: int) -> int:
    """The shortest length that the device can play, from ``samples`` up."""
    return math.ceil(max(samples, device.min_samples) / device.granularity) * device.granularity


def carrier(device: Device, channel: str) -> float:
    """In rad per sample."""
    return TAU * device.dt_ns * device.hamiltonian.carriers_ghz.get(channel, 0.0)


def _play(device: Device, qubits: tuple[int, ...], step: Step, delay: int, is_real: bool) -> Play:
    """Its phase makes up for ``delay``, so that the experiment is the same whenever it starts."""
    name, hamiltonian = step.tone.channel, device.hamiltonian
    place = next((p for p in zip(qubits) if name in hamiltonian.local(p)[1]), qubits)
    model, channels = hamiltonian.local(place)
    played = step.tone.samples(step.flat, step.phase - carrier(device, name) * delay % TAU)
    samples = np.zeros((len(channels), playable(device, len(played))), complex)
    samples[channels.index(name), : len(played)] = played.real if is_real else played
    pulse = Pulse(
        qubits=place,
        channels=channels,
        samples=samples if model.pairs else samples.real.copy(),
        dt_ns=device.dt_ns,
        infidelity=0.0,
        model=model,
    )
    return Play(0, pulse, "probe")


def schedule_of(device: Device, trial: Trial) -> Schedule:
    """All experiments end together, so that none decays while it waits for the measurement."""
    end = max(trial.length, device.granularity)
    real = {channel.name for channel in device.channels if channel.quadrature is None}
    timed: list[tuple[int, Event]] = []
    for experiment in trial.experiments:
        start = delay = end - experiment.length
        for step in experiment.steps:
            is_real = step.tone.channel in real
            timed.append((start, _play(device, experiment.qubits, step, delay, is_real)))
            start += step.length
    timed.sort(key=lambda pair: pair[0])
    measured = [qubit for experiment in trial.experiments for qubit in experiment.qubits]
    readout = round(device.measure_ns / device.dt_ns)
    timed += [(end, Marker(0, readout, "measure", (q,), (bit,))) for bit, q in enumerate(measured)]
    starts, templates = zip(*timed, strict=True)
    return Schedule(
        device=device,
        num_samples=end + readout,
        templates=templates,
        indices=np.arange(len(starts)),
        starts=np.array(starts, np.int64),
        registers=(("c", len(measured)),),
    )
