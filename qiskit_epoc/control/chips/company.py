"""What qubits that feel each other do outside one block: idling, or playing side by side."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qiskit_epoc.control.chips.outcome import play
from qiskit_epoc.control.chips.review import Review
from qiskit_epoc.control.chips.scenes import Scene, folded, level_shifts, most_quanta
from qiskit_epoc.control.chips.stage import FINE
from qiskit_epoc.device.chip import ChipHamiltonian
from qiskit_epoc.device.patch import Mode
from qiskit_epoc.device.space import Space, bits_of

_COLUMNS = 8  # Random inputs stand for all, and this many cost no more than one.


class Player(NamedTuple):
    """A pulse on ``qubits``, in the order of its model."""

    qubits: tuple[int, ...]
    review: Review


def idle_zz(chip: ChipHamiltonian, qubit: int, neighbour: int) -> float:
    """The ζ of ζ·n·n, in rad/ns."""
    patch, numbers = chip.patch((qubit,))
    shifts = level_shifts(patch, 0, numbers.index(neighbour))
    return float(shifts[1, 0] - shifts[0, 0])


@lru_cache(maxsize=256)
def _joint_scene(
    chip: ChipHamiltonian, first: tuple[int, ...], second: tuple[int, ...]
) -> tuple[Scene, list[int]]:
    """Two blocks with their couplers, and the chip's number of each mode."""
    modes: dict[int, Mode] = {}
    for own, other in ((first, second), (second, first)):
        patch, numbers = chip.patch(own)
        present = [index for index, number in enumerate(numbers) if number in other]
        modes |= zip(numbers, folded(patch, present)[0], strict=False)
    numbers = [*first, *second, *chip.couplers_of(first + second)]
    kept, qubits = [modes[number] for number in numbers], len(first + second)
    space = Space(kept, chip.couplings_among(numbers), most_quanta(kept, qubits))
    return Scene(space, range(qubits), chip.dt_ns), numbers


def _static_error(chip: ChipHamiltonian, player: Player, other: Player) -> float:
    errors = zip(chip.neighbours_of(player.qubits), player.review.by_neighbour, strict=True)
    return sum(effect.error for neighbour, effect in errors if neighbour in other.qubits)


def crosstalk(chip: ChipHamiltonian, first: Player, second: Player, delay: int) -> float:
    """What two pulses add to their errors, if the second starts ``delay`` samples after the first.

    Each allows for the other's qubits only while those idle.
    """
    scene, numbers = _joint_scene(chip, first.qubits, second.qubits)
    modes, starts = scene.space.modes, (max(-delay, 0), max(delay, 0))
    players = list(zip((first, second), starts, strict=True))
    samples = max(start + len(player.review.lines[0]) for player, start in players)
    drives, fluxes = (np.zeros((samples, len(modes)), kind) for kind in (complex, float))
    wanted = np.ones((1, 1))
    for player, start in players:
        (own_drives, own_fluxes), (patch, own) = player.review.lines, chip.patch(player.qubits)
        driven, tuned = ([numbers.index(own[m]) for m in ms] for ms in (patch.driven, patch.tuned))
        # Each pulse is played as if the carriers had started with it.
        behind = scene.carriers * start * chip.dt_ns
        span = slice(start, start + len(own_drives))
        drives[span, driven] = own_drives * np.exp(-1j * behind[driven])
        fluxes[span, tuned] = own_fluxes
        places = [numbers.index(qubit) for qubit in player.qubits]
        phases = np.exp(1j * bits_of(len(places)) @ behind[places])
        wanted = np.kron(phases[:, None] * player.review.operator / phases, wanted)
    lines = drives[:, [bool(m.drive) for m in modes]], fluxes[:, [bool(m.flux) for m in modes]]
    noise = np.random.default_rng(0).normal(size=(len(wanted), 2 * _COLUMNS)).view(complex)
    inputs = np.linalg.qr(noise)[0]
    actual, ideal = play(scene, lines, FINE, inputs).operator, wanted @ inputs
    actual = actual * np.exp(-1j * np.angle(np.vdot(ideal, actual)))
    # Z rotations before and after are the idle qubits' turns, which the frames follow.
    bits = bits_of(len(scene.qubits)).T[:, :, None]
    free = 1j * np.array([ideal, *(bits * ideal), *(wanted @ (bits * inputs))])
    basis = free.reshape(len(free), -1).view(float).T
    miss = np.ascontiguousarray(actual - ideal).ravel().view(float)
    miss -= basis @ np.linalg.lstsq(basis, miss, rcond=1e-6)[0]
    lost = max(0.0, np.vdot(ideal, ideal).real - np.vdot(actual, actual).real)
    static = _static_error(chip, first, second) + _static_error(chip, second, first)
    return max(0.0, float(miss @ miss + lost) / inputs.shape[1] - static)
