"""The part of a chip that a pulse touches, without its place on the chip."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qiskit_epoc.device.model import Limits, LocalModel
from qiskit_epoc.pickling import stable
from qiskit_epoc.support.linalg import embed

Couplings = tuple[tuple[int, int, float], ...]


@stable
class Mode(NamedTuple):
    """A qubit or a coupler, in rad/ns. Its lines add drive·(s·a + s*·a†) + flux·z·n."""

    frequency: float
    anharmonicity: float
    levels: int
    carrier: float
    drive: float = 0.0
    flux: float = 0.0
    only_lowers: bool = False
    is_coupler: bool = False

    def energies(self) -> np.ndarray:
        level = np.arange(self.levels)
        return level * (self.frequency + self.anharmonicity * (level - 1) / 2)

    def without_lines(self) -> Mode:
        return self._replace(drive=0.0, flux=0.0, only_lowers=False)


def among(couplings: Couplings, kept: Sequence[int]) -> Couplings:
    """The couplings within the modes ``kept``, numbered by their places there."""
    place = {mode: index for index, mode in enumerate(kept)}
    return tuple((place[a], place[b], j) for a, b, j in couplings if a in place and b in place)


@stable
class Patch(NamedTuple):
    """A block's qubits, then the couplers that touch them, then the qubits next to them.

    Only the block's qubits and the couplers between them have lines.
    """

    modes: tuple[Mode, ...]
    couplings: Couplings
    qubits: int
    neighbours: int

    @property
    def own(self) -> int:
        """How many modes are not neighbours."""
        return len(self.modes) - self.neighbours

    @property
    def has_couplers(self) -> bool:
        return self.own > self.qubits

    @property
    def driven(self) -> list[int]:
        return [index for index, mode in enumerate(self.modes) if mode.drive]

    @property
    def tuned(self) -> list[int]:
        return [index for index, mode in enumerate(self.modes) if mode.flux]

    def coupling(self, a: int, b: int) -> float:
        return sum(j for first, second, j in self.couplings if {first, second} == {a, b})

    def couplers_between(self, a: int, b: int) -> list[int]:
        couplers = (index for index, mode in enumerate(self.modes) if mode.is_coupler)
        return [c for c in couplers if self.coupling(a, c) and self.coupling(b, c)]

    def joins(self, a: int, b: int) -> bool:
        return bool(self.coupling(a, b) or self.couplers_between(a, b))


@stable
@dataclass(frozen=True, eq=False, kw_only=True)
class ChipModel(LocalModel):
    """A block on a chip. Its controls are I and Q of each drive, and then each flux.

    ``patch`` is what the solver evolves. ``controls`` holds two levels of each mode with a line,
    and serves to count a pulse's energy.
    """

    patch: Patch
    place: tuple[int, ...]

    @classmethod
    def of(
        cls, patch: Patch, place: tuple[int, ...], dt_ns: float, limits: Limits, full_scale: float
    ) -> ChipModel:
        moving = sorted({*range(patch.qubits), *patch.tuned})
        lowering, terms = np.diag([1.0], 1), []
        for index in patch.driven:
            pair = lowering + lowering.T, 1j * (lowering - lowering.T)
            terms += [(index, patch.modes[index].drive * operator) for operator in pair]
        terms += [(index, np.diag([0, patch.modes[index].flux])) for index in patch.tuned]
        size = 2 ** len(moving)
        controls = [embed(matrix, [moving.index(m)], [2] * len(moving)) for m, matrix in terms]
        return cls(
            levels=(2,) * patch.qubits,
            dt_ns=dt_ns,
            drift=np.zeros((size, size), complex),
            controls=np.array(controls, complex).reshape(-1, size, size),
            supports=tuple((index,) for index, _ in terms),
            pairs=tuple(range(0, 2 * len(patch.driven), 2)),
            limits=limits,
            full_scale=full_scale,
            patch=patch,
            place=place,
        )

    @cached_property
    def fingerprint(self) -> str:
        figures = [*np.ravel(self.patch.modes), *np.ravel(self.patch.couplings)]
        about = self.patch.qubits, self.dt_ns, tuple(self.limits), self.full_scale
        rounded = (np.round(figures, 10) + 0.0).astype("<f8")
        return hashlib.sha256(repr(about).encode() + rounded.tobytes()).hexdigest()[:32]

    @cached_property
    def family(self) -> str:
        """Qubits differ too much to share pulses, so a family is one place as it drifts."""
        shape = self.place, self.dt_ns, self.supports, self.pairs
        return hashlib.sha256(repr(shape).encode()).hexdigest()[:32]

    def to_lines(self, amplitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``amplitudes[sample, control]`` as complex drives and real fluxes, by sample and line."""
        split = 2 * len(self.pairs)
        return amplitudes[:, 0:split:2] + 1j * amplitudes[:, 1:split:2], amplitudes[:, split:]

    def to_amplitudes(self, drives: np.ndarray, fluxes: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ascontiguousarray(drives).view(float), fluxes])
