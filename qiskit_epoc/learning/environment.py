"""A simulated experiment as a Gymnasium environment."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from itertools import product
from typing import Any

import gymnasium
import numpy as np

from qiskit_epoc.control.attempt import Attempt, Problem
from qiskit_epoc.control.grid import aligned_grid, fit, transfer
from qiskit_epoc.control.optimize import check_length, place, problem_for
from qiskit_epoc.device.device import Device
from qiskit_epoc.device.energy import cost_and_gradient, full_norm, overlaps
from qiskit_epoc.pulse.pulse import Pulse
from qiskit_epoc.simulation.dynamics import Dynamics
from qiskit_epoc.support import checks
from qiskit_epoc.support.errors import EpocError
from qiskit_epoc.support.linalg import PAULIS

# Four states at the corners of a tetrahedron. Their products span every density matrix, so no
# wrong gate can score well on all of them.
_CORNERS = np.array([(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]) / np.sqrt(3)
_PROBES = (np.eye(2) + np.tensordot(_CORNERS, PAULIS, 1)) / 2


class Actions:
    """An action sets each control in each slot, or each smooth bump, of a pulse."""

    def __init__(self, problem: Problem, samples: int, slots: int) -> None:
        self.problem = problem
        self.grid = aligned_grid(problem.model, samples, -(-samples // slots))
        self.shape = self.grid.knots, len(problem.model.controls)
        self._gram = overlaps(problem.model)

    def amplitudes(self, action: Any) -> np.ndarray:
        knots = np.asarray(action, float)
        if knots.size != np.prod(self.shape) or not np.isfinite(knots).all():
            raise EpocError(f"An action must be {self.shape} finite numbers; got {knots.shape}.")
        return Attempt(self.problem, knots.reshape(self.shape), self.grid).samples()

    def cost(self, amplitudes: np.ndarray) -> float:
        """The normalised energy of the controls."""
        shares = np.full(len(amplitudes), 1 / len(amplitudes))
        return cost_and_gradient(self._gram, amplitudes, shares)[0] / full_norm(self._gram)


class PulseEnvironment(gymnasium.Env):
    """One episode is one pulse, played on 4ⁿ input states.

    The observation holds the real and imaginary parts of the states that come out. The reward is
    w_f·F + w_e·(1 − C), with their mean fidelity F and the normalised energy C of the controls.
    ``noise`` adds the device's T1 and T2. ``slots`` is about how many values each control takes.
    """

    def __init__(
        self,
        unitary: Any,
        device: Device,
        qubits: Sequence[int],
        *,
        duration_ns: float,
        slots: int = 20,
        w_f: float = 0.8,
        w_e: float = 0.2,
        noise: bool = False,
    ) -> None:
        problem, self._qubits = problem_for(unitary, device, qubits, 1e-4)
        model, self._device = problem.model, device
        checks.integer("The number of qubits in an environment", len(self._qubits), 1, 2)
        if noise and not (device.t1_ns or device.t2_ns):
            raise EpocError("noise=True needs a device with t1_ns or t2_ns.")
        samples = check_length(model, checks.positive("duration_ns", duration_ns))
        self._actions = Actions(problem, samples, checks.integer("slots", slots, 8))
        self._weights = checks.number("w_f", w_f, 0), checks.number("w_e", w_e, 0)
        self._dynamics = Dynamics(device, self._qubits, "density" if noise else "pure")
        self._noise, inside = noise, np.eye(len(model.drift))[:, model.qubit_states]
        probes = np.array(
            [reduce(np.kron, each) for each in product(_PROBES, repeat=len(self._qubits))]
        )
        self._inputs = inside @ probes @ inside.T
        self._wanted = inside @ problem.target @ probes @ problem.target.conj().T @ inside.T
        self.action_space = gymnasium.spaces.Box(-1, 1, self._actions.shape, np.float32)
        self.observation_space = gymnasium.spaces.Box(-1, 1, (2 * self._inputs.size,), np.float32)

    @staticmethod
    def _observe(states: np.ndarray) -> np.ndarray:
        return np.clip(states.ravel().view(float), -1, 1).astype(np.float32)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        return self._observe(self._inputs), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        amplitudes, dynamics = self._actions.amplitudes(action), self._dynamics
        rows = self._actions.problem.model.to_channels(amplitudes)
        weights = dynamics.weights(dict(zip(dynamics.channels, rows, strict=True)), len(amplitudes))
        count, size, _ = self._inputs.shape
        if self._noise:
            columns = dynamics.generator.evolve(
                weights, self._inputs.transpose(2, 1, 0).reshape(-1, count)
            )
            outputs = columns.reshape(size, size, count).transpose(2, 1, 0)
        else:
            unitary = dynamics.generator.evolve(weights, np.eye(size))
            outputs = unitary @ self._inputs @ unitary.conj().T
        fidelity, cost = np.vdot(self._wanted, outputs).real / count, self._actions.cost(amplitudes)
        reward = self._weights[0] * fidelity + self._weights[1] * (1 - cost)
        info = {"fidelity": fidelity, "cost": cost}
        return self._observe(outputs), float(reward), True, False, info

    def pulse(self, action: Any) -> Pulse:
        """The pulse of an action, with its gate infidelity on this device, without noise."""
        found = self._actions.problem.assess(self._actions.amplitudes(action), "learned")
        return place(found, self._device, self._qubits)

    def action(self, pulse: Pulse) -> np.ndarray:
        """The action nearest to ``pulse``, such as one from ``eo_grape``, for a warm start."""
        model, grid = self._actions.problem.model, self._actions.grid
        if pulse.channels != tuple(self._dynamics.channels) or not pulse.num_samples:
            raise EpocError(f"The pulse must play on the channels {self._dynamics.channels}.")
        own = aligned_grid(model, pulse.num_samples, 1)
        knots = transfer(fit(model.to_controls(pulse.samples), own), own, grid)
        return np.clip(knots, -1, 1).astype(self.action_space.dtype)
