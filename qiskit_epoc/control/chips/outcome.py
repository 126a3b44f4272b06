"""What a pulse does in each scene, at the best final Z rotations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qiskit_epoc.control.chips.kernels.misses import align, missed, read_out
from qiskit_epoc.control.chips.scenes import Scene
from qiskit_epoc.control.chips.stage import Accuracy, Stage
from qiskit_epoc.control.leeway import Leeway


class Played(NamedTuple):
    """The qubit states after a pulse, in the frame of a stage."""

    scene: Scene
    states: np.ndarray
    frame: np.ndarray
    duration_ns: float
    operator: np.ndarray  # On the qubit states, in the frame of the carriers.

    @property
    def leakage(self) -> float:
        return float(1 - np.vdot(self.operator, self.operator).real / len(self.operator))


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
    frame = scene.frame(stage, duration_ns)
    return Played(scene, states, frame, duration_ns, read_out(scene.basis, frame, states))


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
        self.weights, target = np.array(weights, float), np.ascontiguousarray(target, complex)
        blocks, shares = [], []
        for each, weight in zip(played, weights, strict=True):
            for first in range(0, len(each.frame), size):
                blocks.append(each.operator[first : first + size, first : first + size])
                shares.append(weight * size / len(each.frame))
        self._turns, phases = align(
            np.array(blocks), target, np.array(shares), size.bit_length() - 1
        )
        found = []
        for each in played:
            found.append(missed(each.scene.basis, each.frame, each.states, target, phases))
            phases = phases[len(each.frame) // size :]
        self.aims, self.misses, errors = zip(*found, strict=True)
        self.errors = np.array(errors)
        self.cost = float(self.errors @ self.weights)

    @property
    def turns(self) -> np.ndarray:
        return np.angle(self._turns)
