"""The few ways in which a pulse must be able to change, as its model sees them."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from qiskit_epoc.control.chips.outcome import play
from qiskit_epoc.control.chips.scenes import ALONE, scene_of
from qiskit_epoc.control.chips.stage import EXACT
from qiskit_epoc.control.evaluate import propagator
from qiskit_epoc.control.grid import aligned_grid
from qiskit_epoc.device.model import LocalModel
from qiskit_epoc.device.patch import ChipModel
from qiskit_epoc.device.space import bits_of
from qiskit_epoc.pulse.pulse import Pulse
from qiskit_epoc.support.linalg import frozen, infidelity

NUDGE = 1e-4  # Of full amplitude, for derivatives.
# A direction is left out if using all the room below full amplitude turns it by less, in rad.
_LEAST_TURN = 0.05
_LINEAR_TURN = 0.5  # Beyond it, a correction no longer does what its slope says.
_STRAIGHTENINGS = 2
_FRAME_WEIGHT = 10.0  # Turning a frame costs no amplitude, so it is preferred.


def _columns(model: LocalModel, amplitudes: np.ndarray) -> np.ndarray:
    """What the qubit states become. Their own rows come first, and then what leaks."""
    if isinstance(model, ChipModel):
        played = play(scene_of(model, ALONE), model.to_lines(amplitudes), EXACT)
        basis = played.scene.basis
        return np.vstack([played.operator, played.states - basis @ (basis.T @ played.states)])
    columns = propagator(model, amplitudes)[:, model.qubit_states]
    return np.vstack([columns[model.qubit_states], np.delete(columns, model.qubit_states, 0)])


def outcome_of(model: LocalModel, amplitudes: np.ndarray, turns: Any) -> np.ndarray:
    """The columns after the virtual Z angles ``turns``, if there are any."""
    columns = _columns(model, amplitudes)
    if len(turns):
        columns[: 2 ** len(turns)] *= np.exp(1j * bits_of(len(turns)) @ turns)[:, None]
    return columns


def slope(before: np.ndarray, nudged: np.ndarray) -> np.ndarray:
    """Of an outcome, without its global phase."""
    return np.asarray(nudged * np.exp(-1j * np.angle(np.vdot(before, nudged))) - before) / NUDGE


def _magnitudes(model: LocalModel, amplitudes: np.ndarray) -> np.ndarray:
    """For each control, that of its channel."""
    sizes = np.abs(amplitudes)
    for k in model.pairs:
        sizes[:, k] = sizes[:, k + 1] = np.hypot(amplitudes[:, k], amplitudes[:, k + 1])
    return sizes


def _confined(model: LocalModel, amplitudes: np.ndarray) -> np.ndarray:
    return np.asarray(amplitudes / np.maximum(_magnitudes(model, amplitudes) * (1 + 1e-12), 1))


def _bumps(model: LocalModel, samples: int, slots: int) -> np.ndarray:
    """``[sample, bump]``: shapes that the device can play, and that never sum above 1."""
    if isinstance(model, ChipModel):
        count = max(1, min(slots, samples // 2))
        places = (np.arange(samples)[:, None] + 0.5) / samples * (count + 1) - 1
        return np.asarray(np.cos(np.pi / 2 * np.clip(places - np.arange(count), -1, 1)) ** 2)
    grid = aligned_grid(model, samples, -(-samples // slots))
    return grid.samples(np.eye(grid.knots), model.dt_ns)


class Corrections:
    """Changes to ``start`` that each move its unitary by 1 rad, at right angles to the others.

    There is one for each generator of the qubits' unitary, and each way to leak. The model need
    only be roughly right for them to span every small error. ``slopes`` has what each does to
    the model's outcome, and ``rooms`` how far it can go, in rad.
    """

    def __init__(self, start: Pulse, target: np.ndarray, slots: int) -> None:
        self.start, self._target, model = start, target, start.model
        self._amplitudes = model.to_controls(start.samples)
        self._turns = np.array(start.virtual_z or [0.0] * len(start.qubits))
        samples, controls = self._amplitudes.shape
        bumps, sizes = _bumps(model, samples, slots), _magnitudes(model, self._amplitudes)
        rooms = np.clip(1 - (sizes[:, None] * (bumps[:, :, None] > 0)).max(axis=0), 0, 1)
        shapes = np.einsum("sb,bc,cd->bcsd", bumps, rooms, np.eye(controls))
        frames = len(self._turns) * model.limits.has_frames
        moves = np.zeros((rooms.size + frames, self._amplitudes.size + len(self._turns)))
        moves[: rooms.size, : self._amplitudes.size] = shapes.reshape(rooms.size, -1)
        moves[rooms.size :, self._amplitudes.size :] = _FRAME_WEIGHT * np.eye(
            frames, len(self._turns)
        )
        self.outcome = self._outcome(0 * moves[0])
        slopes = np.array([slope(self.outcome, self._outcome(NUDGE * move)) for move in moves])
        mixes, rates, _ = np.linalg.svd(self._in_rad(slopes), full_matrices=False)
        turns = rates / np.abs(mixes).max(axis=0)
        usable = turns >= _LEAST_TURN
        self.rooms = np.minimum(turns[usable], _LINEAR_TURN)
        mixes = (mixes[:, usable] / rates[usable]).T
        self._moves, self.slopes = mixes @ moves, np.tensordot(mixes, slopes, 1)

    def _outcome(self, change: np.ndarray) -> np.ndarray:
        return outcome_of(self.start.model, *self._changed(change))

    def _changed(self, change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        samples, turns = np.split(change, [self._amplitudes.size])
        amplitudes = self._amplitudes + samples.reshape(self._amplitudes.shape)
        return _confined(self.start.model, amplitudes), self._turns + turns

    def _in_rad(self, slopes: np.ndarray) -> np.ndarray:
        """For each slope, a real vector whose square is the infidelity that it causes."""
        rows = np.ascontiguousarray(slopes).reshape(len(slopes), math.prod(slopes.shape[1:]))
        return np.asarray(rows.view(float) / len(self._target) ** 0.5)

    @property
    def missing(self) -> int:
        """How many generators of the qubits' unitary have no correction."""
        size = len(self._target)
        inside = self._in_rad(self.slopes[:, :size])
        spanned = np.linalg.svd(inside, compute_uv=False) if len(inside) else ()
        return max(0, size**2 - 1 - int(np.sum(np.greater(spanned, 0.5))))

    def _change(self, angles: np.ndarray) -> np.ndarray:
        """What reaches ``angles`` on the model. Left bent, exploration would shift the peak."""
        asked, axes = angles, self._in_rad(self.slopes)
        for _ in range(_STRAIGHTENINGS):
            moved = NUDGE * slope(self.outcome, self._outcome(asked @ self._moves))
            asked = asked + angles - axes @ self._in_rad(moved[None])[0]
        return np.asarray(asked @ self._moves)

    def amplitudes(self, angles: np.ndarray) -> np.ndarray:
        return self._changed(self._change(angles))[0]

    def pulse(self, angles: np.ndarray) -> Pulse:
        """Its infidelity and leakage are still those of the start."""
        amplitudes, turns = self._changed(self._change(angles))
        model = self.start.model
        return replace(
            self.start,
            samples=frozen(model.to_channels(amplitudes)),
            virtual_z=tuple(turns.tolist()) if model.limits.has_frames else (),
        )

    def assessed(self, angles: np.ndarray) -> Pulse:
        """With its infidelity and leakage on the model, at its own virtual Z angles."""
        inside, leaked = np.split(self._outcome(self._change(angles)), [len(self._target)])
        return replace(
            self.pulse(angles),
            infidelity=infidelity(self._target, inside),
            leakage=float(np.vdot(leaked, leaked).real) / len(inside),
            stop_reason="refined on a lab; the infidelity is that on the model",
        )
