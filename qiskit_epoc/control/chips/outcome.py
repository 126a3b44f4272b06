"""What a pulse does in each scene, at the best final Z rotations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qiskit_epoc.control.chips.scenes import Scene
from qiskit_epoc.control.chips.stage import Accuracy, Stage
from qiskit_epoc.control.leeway import Leeway
from qiskit_epoc.device.space import bits_of

_PHASE_SWEEPS = 4


class Played(NamedTuple):
    """The qubit states after a pulse, in the frame of a stage."""

    scene: Scene
    states: np.ndarray
    frame: np.ndarray
    duration_ns: float

    @property
    def operator(self) -> np.ndarray:
        """On the qubit states, in the frame of the carriers."""
        return np.asarray(self.frame[:, None] * (self.scene.basis.T @ self.states))


def padded(lines: Sequence[np.ndarray], multiple: int) -> list[np.ndarray]:
    """With silence at the end, up to a whole number of steps. Idle states do not mind it."""
    spare = -len(lines[0]) % multiple
    return [np.pad(line, ((0, spare), (0, 0))) if spare else line for line in lines]


def stage_for(scene: Scene, samples: int, accuracy: Accuracy) -> Stage:
    return scene.stage(samples * scene.dt_ns, accuracy)


def play(
    scene: Scene, lines: Sequence[np.ndarray], accuracy: Accuracy, inputs: np.ndarray | None = None
) -> Played:
    """The drives and fluxes on every qubit state, or on the columns of ``inputs``."""
    stage = stage_for(scene, len(lines[0]), accuracy)
    drives, fluxes = padded(lines, stage.width)
    duration_ns = len(drives) * stage.dt_ns
    states = scene.basis + 0j if inputs is None else scene.basis @ inputs
    states = stage.evolve(drives, fluxes, states) if len(drives) else states
    states /= np.linalg.norm(states, axis=0)  # Kicks are not quite unitary.
    return Played(scene, states, scene.frame(stage, duration_ns), duration_ns)


def best_turns(overlaps: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The Z angles that best align each row of ``overlaps[row, state]`` within itself."""
    bits = bits_of(overlaps.shape[1].bit_length() - 1)
    turns = np.zeros(bits.shape[1])
    for qubit in range(len(turns)):  # Neighbouring states tell an angle whatever the others are.
        halves = overlaps.reshape(len(overlaps), -1, 2, 2**qubit)
        turns[qubit] = np.angle(np.vdot(halves[:, :, 1], halves[:, :, 0] * weights[:, None, None]))
    for _ in range(_PHASE_SWEEPS if len(turns) > 1 else 0):
        for qubit, is_set in enumerate(bits.T):
            turned = overlaps * np.exp(1j * (bits @ turns))
            ones = turned @ is_set
            turns[qubit] += np.angle(np.vdot(ones, (turned.sum(axis=1) - ones) * weights))
    return turns


class Outcome:
    """``errors`` are squared distances per state, which for small errors are infidelities.

    The block's final Z rotations are common to all scenes. A neighbour's is free.
    """

    def __init__(
        self,
        played: list[Played],
        target: np.ndarray,
        weights: Sequence[float],
        leeway: Leeway | None = None,
    ) -> None:
        self.played, self.target, self.leeway, size = played, target, leeway, len(target)
        self.weights = np.array(weights, float)
        wanted = [np.kron(np.eye(len(each.frame) // size), target) for each in played]
        overlaps = [
            np.sum(each.operator * whole.conj(), axis=1).reshape(-1, size)
            for each, whole in zip(played, wanted, strict=True)
        ]
        shares = [np.full(len(o), w / len(o)) for o, w in zip(overlaps, weights, strict=True)]
        self.turns = best_turns(np.concatenate(overlaps), np.concatenate(shares))
        phases = np.exp(1j * bits_of(len(self.turns)) @ self.turns)
        self.free_phases = [-np.angle(overlap @ phases) for overlap in overlaps]
        self.aims, self.misses = [], []
        for each, whole, free in zip(played, wanted, self.free_phases, strict=True):
            undone = (np.outer(np.exp(1j * free), phases).ravel() * each.frame).conj()
            self.aims.append(undone[:, None] * whole)
            self.misses.append(each.states - each.scene.basis @ self.aims[-1])
        self.errors = np.array([np.vdot(miss, miss).real / miss.shape[1] for miss in self.misses])
        self.cost = float(self.errors @ self.weights)
