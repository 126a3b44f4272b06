"""A pure state of the active qubits, driven by samples."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence

import numpy as np

from qiskit_epoc.control.evaluate import propagator
from qiskit_epoc.errors import EpocError
from qiskit_epoc.linalg import apply
from qiskit_epoc.pulse.pulse import Pulse
from qiskit_epoc.pulse.schedule import Schedule

MAX_AMPLITUDES = 2**27


class PureState:
    """Starts in the ground state. Copies share the propagators of the pulses played so far."""

    def __init__(self, schedule: Schedule) -> None:
        self._device = schedule.device
        self._position = {qubit: index for index, qubit in enumerate(schedule.qubits)}
        self._levels = [self._device.levels[qubit] for qubit in schedule.qubits]
        size = math.prod(self._levels)
        if size > MAX_AMPLITUDES:
            raise EpocError(
                f"Simulating {len(self._levels)} active qubits needs {size:.3g} amplitudes, and "
                f"the limit is {MAX_AMPLITUDES:,}. Use fewer qubits, or export the schedule."
            )
        self._vector = np.zeros(size, complex)
        self._vector[0] = 1
        self._propagators: dict[Pulse, np.ndarray] = {}

    def copy(self) -> PureState:
        return copy.copy(self)  # The vector is replaced, never changed in place.

    def _apply(self, operator: np.ndarray, qubits: Sequence[int]) -> None:
        positions = [self._position[qubit] for qubit in qubits]
        self._vector = apply(operator, positions, self._vector, self._levels)

    def play(self, pulse: Pulse) -> None:
        if pulse not in self._propagators:
            model, _ = self._device.local(pulse.qubits)
            self._propagators[pulse] = propagator(model, pulse.samples.T)
        self._apply(self._propagators[pulse], pulse.qubits)

    def probabilities(self, qubits: Sequence[int]) -> np.ndarray:
        """The joint distribution of the levels of ``qubits``, with one axis for each."""
        axes = [len(self._levels) - 1 - self._position[qubit] for qubit in qubits]
        weights = (np.abs(self._vector) ** 2).reshape(self._levels[::-1])
        marginal = np.einsum(weights, range(len(self._levels)), axes)
        return marginal / marginal.sum()

    def collapse(self, qubit: int, level: int, into: int) -> None:
        """Find ``qubit`` in ``level``, and leave it in the level ``into``."""
        jump = np.zeros(2 * (self._device.levels[qubit],))
        jump[into, level] = 1
        self._apply(jump, [qubit])
        self._vector /= np.linalg.norm(self._vector)
