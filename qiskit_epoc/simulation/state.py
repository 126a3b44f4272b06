"""The state of the active qubits, driven by samples."""

from __future__ import annotations

import copy
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from qiskit_epoc.pulse.events import Play
from qiskit_epoc.pulse.pulse import Pulse
from qiskit_epoc.pulse.render import render, turn_frames
from qiskit_epoc.pulse.schedule import MAX_RENDERED_SAMPLES, Schedule
from qiskit_epoc.simulation.dynamics import Dynamics, Mode, collapse_operators
from qiskit_epoc.support.errors import EpocError
from qiskit_epoc.support.linalg import act, apply

# What the chip receives, given the pulses so far and a number of samples from the start.
Wires = Callable[[Sequence[Play], int], Mapping[str, np.ndarray]]

MAX_AMPLITUDES = 2**27
MAX_AMPLITUDES_IN_STEP = 2**18
MAX_DENSITY_STATES = 81
TRAJECTORIES = 256
_MAX_KEPT_OPERATOR = 81
_COPIES = 4


def _memory_bytes() -> float:
    known = hasattr(os, "sysconf") and "SC_PHYS_PAGES" in os.sysconf_names
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if known else math.inf


class State:
    """Starts in the ground state. Each pulse acts on its own qubits, which have their own clocks.

    That is exact as long as nothing couples qubits of different pulses.
    """

    limit = MAX_AMPLITUDES

    def __init__(
        self, schedule: Schedule, qubits: Sequence[int], mode: Mode, rng: np.random.Generator
    ) -> None:
        self._device, self._qubits = schedule.device, tuple(qubits)
        self._mode, self._rng = mode, rng
        self._levels = self._device.hamiltonian.levels_of(qubits) * (2 if mode == "density" else 1)
        size, most = math.prod(self._levels), int(min(self.limit, _memory_bytes() / 16 / _COPIES))
        if size > most:
            raise EpocError(
                f"Simulating {len(qubits)} active qubits needs 2^{math.log2(size):.1f} amplitudes, "
                f"and the limit here is {most:,}. Use fewer qubits, or export the schedule."
            )
        self.vector = np.zeros(size, complex)
        self.vector[0] = 1
        self._clocks = dict.fromkeys(qubits, 0)
        self._shared: dict[Any, Any] = {}  # Equations and propagators, for all copies.

    def copy(self) -> State:
        twin = copy.copy(self)  # The vector is replaced, never changed in place.
        self._clocks = dict(self._clocks)
        return twin

    def _dynamics(self, qubits: tuple[int, ...]) -> Dynamics:
        if qubits not in self._shared:
            self._shared[qubits] = Dynamics(self._device, qubits, self._mode)
        return self._shared[qubits]

    def _positions(self, qubits: Sequence[int]) -> list[int]:
        kets = [self._qubits.index(qubit) for qubit in qubits]
        return kets + [len(self._qubits) + ket for ket in kets if self._mode == "density"]

    def _changed_by(self, operator: np.ndarray, qubit: int) -> np.ndarray:
        both = np.kron(operator.conj(), operator) if self._mode == "density" else operator
        return apply(both, self._positions([qubit]), self.vector, self._levels)

    def _evolve(
        self,
        qubits: tuple[int, ...],
        samples: int,
        step: Callable[[int, int, np.ndarray], np.ndarray],
    ) -> None:
        """``step(start, stop, columns)`` evolves a span. A trajectory halves it to time a jump."""
        spans, positions = [(0, samples)], self._positions(qubits)
        survival = self._rng.random() if self._mode == "trajectory" else 0.0
        while spans:
            start, stop = spans.pop()
            after = act(partial(step, start, stop), positions, self.vector, self._levels)
            if not survival or np.vdot(after, after).real >= survival:
                self.vector = after
            elif stop - start > 1:
                spans += ((start + stop) // 2, stop), (start, (start + stop) // 2)
            else:
                self.vector = after
                self._jump(qubits)
                survival = self._rng.random()
        if self._mode == "trajectory":
            self.vector = self.vector / np.linalg.norm(self.vector)

    def _jump(self, qubits: Sequence[int]) -> None:
        jumps = ((jump, q) for q in qubits for jump in collapse_operators(self._device, q))
        results = [self._changed_by(jump, qubit) for jump, qubit in jumps]
        norms = np.linalg.norm(results, axis=1)
        chosen = self._rng.choice(len(results), p=norms**2 / np.sum(norms**2))
        self.vector = results[chosen] / norms[chosen]

    def _idle_until(self, qubit: int, time: int) -> None:
        samples, dynamics = time - self._clocks[qubit], self._dynamics((qubit,))

        def step(start: int, stop: int, columns: np.ndarray) -> np.ndarray:
            if (same := ("idle", qubit, stop - start)) not in self._shared:
                self._shared[same] = dynamics.generator.steady(
                    dynamics.weights({}, 1)[0] * (stop - start)
                )
            return self._shared[same] @ columns

        if samples > 0 and (
            self._mode != "pure" or self._device.hamiltonian.local((qubit,))[0].drift.any()
        ):
            self._evolve((qubit,), samples, step)
        self._clocks[qubit] = max(time, self._clocks[qubit])

    def _step_pulse(self, pulse: Pulse, start: int, stop: int, columns: np.ndarray) -> np.ndarray:
        whole = stop - start == pulse.num_samples and len(columns) <= _MAX_KEPT_OPERATOR
        if not whole or pulse not in self._shared:
            dynamics = self._dynamics(pulse.qubits)
            weights = dynamics.weights(pulse.waveforms(), pulse.num_samples)[start:stop]
            if not whole:
                return dynamics.generator.evolve(weights, columns)
            self._shared[pulse] = dynamics.generator.evolve(weights, np.eye(len(columns)))
        return self._shared[pulse] @ columns

    def play(self, pulse: Pulse, time: int) -> None:
        for qubit in pulse.qubits:
            self._idle_until(qubit, time)
            self._clocks[qubit] += pulse.num_samples
        if pulse.num_samples:
            self._evolve(pulse.qubits, pulse.num_samples, partial(self._step_pulse, pulse))
        # Turning the state is the same as turning all later samples the other way.
        for qubit, angle in zip(pulse.qubits, pulse.virtual_z, strict=False):
            turn = np.exp(1j * angle * np.arange(self._device.levels[qubit]))
            self.vector = self._changed_by(np.diag(turn), qubit)

    def hold(self, qubit: int, time: int, samples: int) -> None:
        """Bring ``qubit`` to a measurement or reset, during which nothing else happens to it."""
        self._idle_until(qubit, time)
        self._clocks[qubit] += samples

    def finish(self, time: int) -> None:
        for qubit in self._qubits:
            self._idle_until(qubit, time)

    def run(self, schedule: Schedule) -> State:
        """Play the pulses of a schedule without branches."""
        for event in schedule.events:
            if isinstance(event, Play):
                self.play(event.pulse, event.start)
        self.finish(schedule.num_samples)
        return self

    def probabilities(self, qubits: Sequence[int]) -> np.ndarray:
        """The joint distribution of the levels of ``qubits``, with one axis for each."""
        count = len(self._qubits)
        if self._mode == "density":
            weights = np.maximum(self.vector[:: math.isqrt(len(self.vector)) + 1].real, 0)
        else:
            weights = np.abs(self.vector) ** 2
        axes = [count - 1 - self._qubits.index(qubit) for qubit in qubits]
        marginal = np.einsum(weights.reshape(self._levels[:count][::-1]), range(count), axes)
        return marginal / marginal.sum()

    def collapse(self, qubit: int, level: int, into: int) -> None:
        """Find ``qubit`` in ``level``, and leave it in the level ``into``."""
        jump = np.zeros(2 * (self._device.levels[qubit],))
        jump[into, level] = self.probabilities([qubit])[level] ** -0.5
        self.vector = self._changed_by(jump, qubit)


class CoupledState(State):
    """All qubits evolve together, sample by sample, as static couplings and real wires need."""

    limit = MAX_AMPLITUDES_IN_STEP

    def __init__(self, *arguments: Any, wires: Wires | None) -> None:
        super().__init__(*arguments)
        self._wires, self._now = wires, 0
        self._plays: list[Play] = []
        self._frames = dict.fromkeys(self._qubits, 0.0)
        self._held: frozenset[int] = frozenset()

    def copy(self) -> CoupledState:
        twin = copy.copy(self)
        self._plays, self._frames = list(self._plays), dict(self._frames)
        return twin

    def play(self, pulse: Pulse, time: int) -> None:
        self._plays.append(Play(time, pulse, "", turn_frames(self._frames, pulse)))

    def hold(self, qubit: int, time: int, samples: int) -> None:
        self.finish(time)
        self._held |= {qubit}

    def collapse(self, qubit: int, level: int, into: int) -> None:
        super().collapse(qubit, level, into)
        self._held -= {qubit}

    def finish(self, time: int) -> None:
        if (samples := time - self._now) <= 0:
            return
        dynamics = self._dynamics(self._qubits)
        if time * (len(dynamics.channels) + len(self._qubits)) > MAX_RENDERED_SAMPLES // 8:
            raise EpocError(
                f"{time:,} samples are too many to simulate one by one. Shorten the delays."
            )
        if self._wires is None:
            waveforms = render(self._device, self._plays, dynamics.channels, self._now, time)
        else:
            waveforms = {
                name: row[self._now : time] for name, row in self._wires(self._plays, time).items()
            }
        # A qubit whose measurement is put off must not decay in the meantime.
        weights = dynamics.weights(waveforms, samples, lossless=self._held)
        self._evolve(self._qubits, samples, partial(self._step, weights))
        self._now = time

    def _step(self, weights: np.ndarray, start: int, stop: int, columns: np.ndarray) -> np.ndarray:
        return self._dynamics(self._qubits).generator.evolve(weights[start:stop], columns)

    def _jump(self, qubits: Sequence[int]) -> None:
        super()._jump([qubit for qubit in qubits if qubit not in self._held])


def initial_states(
    schedule: Schedule, shots: int, rng: np.random.Generator, wires: Wires | None = None
) -> Iterator[tuple[State, int]]:
    """The states to run, with their shots: one, or else one for each trajectory."""
    device, hamiltonian, used = schedule.device, schedule.device.hamiltonian, set(schedule.qubits)
    touching = [term for term in hamiltonian.static_couplings if used & set(term.qubits)]
    # An idle neighbour joins in if a static coupling acts on its ground state.
    qubits = sorted(
        used | {q for t in touching for q in t.qubits if hamiltonian.disturbs_ground(t, q)}
    )
    mode: Mode = "pure"
    if schedule.noise and (device.t1_ns or device.t2_ns):
        few = math.prod(hamiltonian.levels_of(qubits)) <= MAX_DENSITY_STATES
        mode = "density" if few else "trajectory"
    if qubits and (wires is not None or any(set(term.qubits) <= set(qubits) for term in touching)):
        state: State = CoupledState(schedule, qubits, mode, rng, wires=wires)
    else:
        state = State(schedule, qubits, mode, rng)
    count = min(shots, TRAJECTORIES) if mode == "trajectory" else 1
    return ((state.copy(), shots // count + (index < shots % count)) for index in range(count))


def final_state(
    schedule: Schedule, wires: Wires | None = None, start: np.ndarray | None = None
) -> State:
    """The state after the pulses of a schedule without branches, from the ground or ``start``."""
    ((state, _),) = initial_states(schedule, 1, np.random.default_rng(0), wires)
    state.vector = state.vector if start is None else start
    return state.run(schedule)
