"""What a pulse may get wrong: inputs that never come, and phases that nothing sees."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qiskit_epoc.control.kernels.residual import free_phases
from qiskit_epoc.pickling import stable
from qiskit_epoc.support.linalg import nearest_unitary, reorder

_SAME_SPAN = 1e-6  # An amplitude this small outside a subspace costs 1e-12.


@stable
@dataclass(frozen=True, eq=False)
class Leeway:
    """A pulse for U may perform any V with V·inputs = D·U·inputs.

    ``inputs`` has orthonormal columns. D is any diagonal unitary on the qubits whose bits are set
    in ``unseen``. Such a V is a stand-in for U.
    """

    inputs: np.ndarray
    unseen: int = 0

    @property
    def rank(self) -> int:
        return int(self.inputs.shape[1])

    @property
    def is_none(self) -> bool:
        return self.rank == len(self.inputs) and not self.unseen

    @cached_property
    def others(self) -> np.ndarray:
        """Orthonormal columns for the inputs that never come."""
        return np.asarray(np.linalg.svd(self.inputs)[0][:, self.rank :])

    @property
    def projector(self) -> np.ndarray:
        return np.asarray(self.inputs @ self.inputs.conj().T)

    @property
    def time_share(self) -> float:
        """A first guess at the share of the exact pulse's time, from the equations left."""
        size = len(self.inputs)
        equations = self.rank * (2 * size - self.rank) - 2 ** self.unseen.bit_count()
        return math.sqrt(max(equations, 1) / (size**2 - 1))

    def reordered(self, order: Sequence[int]) -> Leeway:
        """For the gate whose qubit k is the former qubit ``order[k]``."""
        unseen = sum((self.unseen >> former & 1) << k for k, former in enumerate(order))
        spanning = np.linalg.svd(reorder(self.projector, order))[0]
        return Leeway(spanning[:, : self.rank], unseen)

    def covers(self, inputs: np.ndarray) -> bool:
        return bool(np.linalg.norm(self.others.conj().T @ inputs) < _SAME_SPAN)

    def _phases(self, unitary: np.ndarray, actual: np.ndarray, frames: int = 0) -> np.ndarray:
        reached, wanted = (np.array(m @ self.inputs, complex, order="C") for m in (actual, unitary))
        return np.asarray(free_phases(reached[None], wanted, frames, self.unseen)[0])

    def infidelity(self, unitary: np.ndarray, actual: np.ndarray) -> float:
        """1 − |Tr(V†U)|²/d² on the inputs alone, at the best unseen phases."""
        wanted = self._phases(unitary, actual)[:, None] * unitary @ self.inputs
        return max(0.0, 1 - abs(np.vdot(wanted, actual @ self.inputs)) ** 2 / self.rank**2)

    def stand_in(self, unitary: np.ndarray, actual: np.ndarray, frames: int = 0) -> np.ndarray:
        """The one nearest to ``actual``. With ``frames``, it may also end in any Z rotations."""
        turned = self._phases(unitary, actual, frames)[:, None] * unitary
        if not self.others.size:
            return np.asarray(turned)
        spare = turned @ self.others
        mixed = spare @ nearest_unitary(spare.conj().T @ actual @ self.others)
        return np.asarray(turned @ self.projector + mixed @ self.others.conj().T)

    def directions(self, stand_in: np.ndarray) -> list[np.ndarray]:
        """Hermitian G that span the ways in which stand_in·exp(iG) is a stand-in too."""
        patterns = np.arange(len(stand_in)) & self.unseen
        rows = (stand_in[patterns == pattern] for pattern in np.unique(patterns)[1:])
        pairs = (np.outer(a, b.conj()) for a in self.others.T for b in self.others.T)
        mixers = ((1 + 1j) / 2 * pair for pair in pairs)
        return [*(row.conj().T @ row for row in rows), *(m + m.conj().T for m in mixers)]
