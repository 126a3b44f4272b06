"""An experiment, simulated or on a lab, as a Gymnasium environment."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from itertools import product
from typing import Any

import gymnasium
import numpy as np

from qiskit_epoc.backend.lab import Lab
from qiskit_epoc.control.attempt import Attempt, Problem
from qiskit_epoc.control.grid import aligned_grid, fit, transfer
from qiskit_epoc.control.optimize import check_length, place, problem_for
from qiskit_epoc.device.device import Device
from qiskit_epoc.device.energy import cost_and_gradient, full_norm, overlaps
from qiskit_epoc.learning.refinement import Refinement
from qiskit_epoc.pulse.pulse import Pulse
from qiskit_epoc.simulation.dynamics import Dynamics
from qiskit_epoc.support import checks
from qiskit_epoc.support.errors import EpocError
from qiskit_epoc.support.linalg import PAULIS

# Four states at the corners of a tetrahedron. Their products span every density matrix, so no
# wrong gate can score well on all of them.
_CORNERS = np.array([(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]) / np.sqrt(3)
_PROBES = (np.eye(2) + np.tensordot(_CORNERS, PAULIS, 1)) / 2


def _normalised_energy(gram: np.ndarray, amplitudes: np.ndarray) -> float:
    shares = np.full(len(amplitudes), 1 / len(amplitudes))
    return cost_and_gradient(gram, amplitudes, shares)[0] / full_norm(gram)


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
        return _normalised_energy(self._gram, amplitudes)


class _Simulation:
    """Exact output states, for 4ⁿ inputs."""

    def __init__(
        self, actions: Actions, device: Device, qubits: tuple[int, ...], noise: bool
    ) -> None:
        if noise and not (device.t1_ns or device.t2_ns):
            raise EpocError("noise=True needs a device with t1_ns or t2_ns.")
        self._actions, self._device, self._qubits, self._noise = actions, device, qubits, noise
        self._dynamics = Dynamics(device, qubits, "density" if noise else "pure")
        model, target = actions.problem.model, actions.problem.target
        inside = np.eye(len(model.drift))[:, model.qubit_states]
        probes = np.array([reduce(np.kron, each) for each in product(_PROBES, repeat=len(qubits))])
        self._inputs = inside @ probes @ inside.T
        self._wanted = inside @ target @ probes @ target.conj().T @ inside.T
        self.shape, self.amplitudes = actions.shape, actions.amplitudes
        self.first_observation = self._inputs.ravel().view(float)

    def play(self, action: Any) -> tuple[np.ndarray, float]:
        """The observation and the fidelity."""
        amplitudes, dynamics = self.amplitudes(action), self._dynamics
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
        return outputs.ravel().view(float), np.vdot(self._wanted, outputs).real / count

    def pulse(self, action: Any) -> Pulse:
        found = self._actions.problem.assess(self.amplitudes(action), "learned")
        return place(found, self._device, self._qubits)

    def action(self, pulse: Pulse) -> np.ndarray:
        model, grid = self._actions.problem.model, self._actions.grid
        if pulse.channels != tuple(self._dynamics.channels) or not pulse.num_samples:
            raise EpocError(f"The pulse must play on the channels {self._dynamics.channels}.")
        own = aligned_grid(model, pulse.num_samples, 1)
        knots = transfer(fit(model.to_controls(pulse.samples), own), own, grid)
        return np.clip(knots, -1, 1).astype(np.float32)


class PulseEnvironment(gymnasium.Env):
    """One episode is one pulse. Its reward is w_f·F + w_e·(1 − C).

    C is the normalised energy of the controls. Without a lab, the pulse is simulated on 4ⁿ input
    states. The observation holds those that come out, and F is their mean fidelity.

    On a lab, an action is a correction to ``pulse``, and ``device`` is only a model. The
    observation has each probe's share of shots that came out right, and F is their mean.

    Args:
        duration_ns: The pulse's length. On a lab it may be left out.
        slots: About how many values each control, or its correction, takes.
        noise: Whether the simulation has the device's T1 and T2.
        lab: ``lab(schedules, shots)`` returns one counts dict per schedule. A backend will do.
        shots: For one reward on the lab, over all its schedules. By default 1,000.
        pulse: The one to refine on the lab. By default it is solved on the model.
    """

    def __init__(
        self,
        unitary: Any,
        device: Device,
        qubits: Sequence[int],
        *,
        duration_ns: float | None = None,
        slots: int = 20,
        w_f: float = 0.8,
        w_e: float = 0.2,
        noise: bool = False,
        lab: Lab | None = None,
        shots: int | None = None,
        pulse: Pulse | None = None,
    ) -> None:
        problem, qubits = problem_for(unitary, device, qubits, 1e-4)
        checks.integer("The number of qubits in an environment", len(qubits), 1, 2)
        slots, self._gram = checks.integer("slots", slots, 8), overlaps(problem.model)
        self._weights = checks.number("w_f", w_f, 0), checks.number("w_e", w_e, 0)
        self._world: _Simulation | Refinement
        if lab is None:
            if shots is not None or pulse is not None or device.figures is not None:
                raise EpocError(
                    "shots, pulse and a chip each need a lab. "
                    "To simulate one, give lab=EpocBackend(true_device)."
                )
            samples = check_length(problem.model, checks.positive("duration_ns", duration_ns))
            self._world = _Simulation(Actions(problem, samples, slots), device, qubits, noise)
        else:
            if noise:
                raise EpocError("A lab has its own noise. Leave out noise=True.")
            self._world = Refinement(
                problem, device, qubits, lab, shots=shots, start=pulse, duration_ns=duration_ns,
                slots=slots,
            )  # fmt: skip
        self.action_space = gymnasium.spaces.Box(-1, 1, self._world.shape, np.float32)
        observed = self._world.first_observation.shape
        self.observation_space = gymnasium.spaces.Box(-1, 1, observed, np.float32)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """On a lab, the info has the ``shots`` of a reward, and the action to ``start`` from."""
        super().reset(seed=seed)
        world, info = self._world, {}
        if isinstance(world, Refinement):
            info = {"shots": world.shots, "start": np.zeros(world.shape, np.float32)}
        return np.clip(world.first_observation, -1, 1).astype(np.float32), info

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        observation, fidelity = self._world.play(action)
        cost = _normalised_energy(self._gram, self._world.amplitudes(action))
        reward = self._weights[0] * fidelity + self._weights[1] * (1 - cost)
        info = {"fidelity": fidelity, "cost": cost}
        return np.clip(observation, -1, 1).astype(np.float32), float(reward), True, False, info

    def pulse(self, action: Any) -> Pulse:
        """The pulse of an action, with its gate infidelity on ``device``, without noise."""
        return self._world.pulse(action)

    def action(self, pulse: Pulse) -> np.ndarray:
        """The action nearest to ``pulse``, such as one from ``eo_grape``, for a warm start."""
        return self._world.action(pulse)
