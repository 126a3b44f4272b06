"""The small systems in which one pulse must be right.

A block with all its neighbours has too many states. But their effects are small and so add up:
each scene holds the block and one neighbour, or one more level, or one figure that is off.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from qiskit_epoc.control.chips.stage import Accuracy, Stage, step_for
from qiskit_epoc.device.patch import ChipModel, Couplings, Mode, Patch, among
from qiskit_epoc.device.space import Space

_NEIGHBOUR_LEVELS = 3  # The third gives the right ZZ.
# Quanta beyond one for each qubit. Weak couplings go with strong drives, which add more.
_SPARE_QUANTA, _SPARE_QUANTA_WITH_COUPLERS = 4, 2


class Variant(NamedTuple):
    """How a scene differs from the block alone. ``mode`` is what ``gain`` or ``detuning`` hits."""

    neighbour: int | None = None
    taller: bool = False
    mode: int = 0
    gain: float = 0.0
    detuning: float = 0.0


ALONE, TALLER = Variant(), Variant(taller=True)


def neighbour_variants(patch: Patch) -> list[Variant]:
    return [Variant(neighbour=index) for index in range(patch.own, len(patch.modes))]


def gain_variants(patch: Patch, gain: float) -> list[Variant]:
    return [Variant(mode=index, gain=gain) for index in sorted({*patch.driven, *patch.tuned})]


def detuned_variants(patch: Patch, detuning: float) -> list[Variant]:
    return [Variant(mode=qubit, detuning=detuning) for qubit in range(patch.qubits)]


def spread_variants(model: ChipModel) -> list[Variant]:
    """One side of each range does, since the error is linear in so small a change."""
    gain, detuning = model.limits.amplitude_spread, model.limits.detuning_spread
    gains = gain_variants(model.patch, gain) if gain else []
    return gains + (detuned_variants(model.patch, detuning) if detuning else [])


def most_quanta(modes: Sequence[Mode], qubits: int) -> int:
    has_couplers = any(mode.is_coupler for mode in modes)
    return qubits + (_SPARE_QUANTA_WITH_COUPLERS if has_couplers else _SPARE_QUANTA)


def _level_energies(patch: Patch, kept: list[int], qubit: int, company: int) -> np.ndarray:
    """Of a qubit's levels 1 and 2, with the last of ``kept`` in the level ``company``."""
    space = Space([patch.modes[index] for index in kept], among(patch.couplings, kept), 3)
    occupations = np.zeros((3, len(kept)), np.int64)
    occupations[:, -1] = company
    occupations[:, qubit] = range(3)
    energies = space.dressed(occupations)[0]
    return np.asarray(energies[1:] - energies[0])


@lru_cache(maxsize=4096)
def level_shifts(patch: Patch, qubit: int, neighbour: int) -> np.ndarray:
    """How a neighbour in |0⟩, and in |1⟩, moves the levels 1 and 2 of one of the block's qubits."""
    own = list(range(patch.own))
    alone = _level_energies(patch, own, qubit, 0)
    return np.array([_level_energies(patch, [*own, neighbour], qubit, n) - alone for n in (0, 1)])


def folded(patch: Patch, present: Sequence[int]) -> tuple[list[Mode], Couplings]:
    """The block's modes, with the mean effect of every neighbour that is not ``present``."""
    modes, couplings = list(patch.modes[: patch.own]), []
    for absent in (index for index in range(patch.own, len(patch.modes)) if index not in present):
        touched = [qubit for qubit in range(patch.qubits) if patch.joins(qubit, absent)]
        for qubit in touched:
            one, two = level_shifts(patch, qubit, absent).mean(axis=0)
            mode = modes[qubit]
            modes[qubit] = mode._replace(
                frequency=mode.frequency + one, anharmonicity=mode.anharmonicity + two - 2 * one
            )
        for a, b in combinations(touched, 2):
            gaps = (patch.modes[q].frequency - patch.modes[absent].frequency for q in (a, b))
            product = patch.coupling(a, absent) * patch.coupling(b, absent)
            if product:
                couplings.append((a, b, sum(product / 2 * g / (g**2 + abs(product)) for g in gaps)))
    return modes, tuple(couplings)


class Scene:
    """A space, and the idle eigenstates of its ``qubits``. A neighbour is the last of those."""

    def __init__(self, space: Space, qubits: Sequence[int], dt_ns: float) -> None:
        self.space, self.qubits, self.dt_ns = space, list(qubits), dt_ns
        self.occupations = space.qubit_states(qubits)
        self.energies, self.basis = space.dressed(self.occupations)
        self.carriers = np.array([mode.carrier for mode in space.modes])
        self._stages: dict[tuple[float, type], Stage] = {}
        self._chosen: dict[tuple[float, Accuracy], Stage] = {}

    def stage(self, duration_ns: float, accuracy: Accuracy) -> Stage:
        if (asked := (duration_ns, accuracy)) not in self._chosen:
            same = step_for(self.space, self.dt_ns, *asked), accuracy.dtype
            if same not in self._stages:
                self._stages[same] = Stage(self.space, self.dt_ns, *same)
            self._chosen[asked] = self._stages[same]
        return self._chosen[asked]

    def frame(self, stage: Stage, duration_ns: float) -> np.ndarray:
        """What takes each qubit state from the stage's frame to that of the carriers."""
        return np.exp(1j * duration_ns * (self.occupations @ (self.carriers - stage.reference)))

    @cached_property
    def exits(self) -> np.ndarray:
        """The states outside the qubits' own, those that are easiest to reach first."""
        levels, is_qubit = self.space.occupation, np.isin(range(len(self.carriers)), self.qubits)
        excess = np.maximum(levels - is_qubit, 0)
        # In a neighbour's scene, only its own upper level is news.
        is_still = [not mode.drive and not mode.is_coupler for mode in self.space.modes]
        distance = excess.sum(axis=1) - 0.5 * (excess[:, is_still].sum(axis=1) > 0)
        order = np.argsort(distance + 0.01 * levels.sum(axis=1), kind="stable")
        return np.asarray(order[excess.sum(axis=1)[order] > 0])


@lru_cache(maxsize=512)
def scene_of(model: ChipModel, variant: Variant, fewer_quanta: int = 0) -> Scene:
    patch = model.patch
    guests = [] if variant.neighbour is None else [variant.neighbour]
    modes, mediated = folded(patch, guests)
    hit = modes[variant.mode]
    modes[variant.mode] = hit._replace(
        frequency=hit.frequency + variant.detuning,
        drive=hit.drive * (1 + variant.gain),
        flux=hit.flux * (1 + variant.gain),
    )
    modes = [mode._replace(levels=mode.levels + variant.taller) for mode in modes]
    modes += [patch.modes[index]._replace(levels=_NEIGHBOUR_LEVELS) for index in guests]
    qubits = [*range(patch.qubits), *range(patch.own, len(modes))]
    quanta = most_quanta(modes, len(qubits)) + variant.taller - fewer_quanta
    couplings = among(patch.couplings, [*range(patch.own), *guests]) + mediated
    scene = Scene(Space(modes, couplings, quanta), qubits, model.dt_ns)
    if guests:  # The patch knows a neighbour's frequency only roughly, so take its own.
        scene.carriers[-1] = scene.energies[2**patch.qubits]
    return scene
