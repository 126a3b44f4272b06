"""Which states can reach each gate from |0…0⟩, and which phases after it no measurement sees."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from qiskit_epoc.circuit.ops import Op
from qiskit_epoc.device.space import bits_of
from qiskit_epoc.support.linalg import apply

# A state with less amplitude counts as absent. Its probability is far below any pulse's error.
_NEGLIGIBLE = 1e-7
_MOST_AMPLITUDES = 2**14  # For qubits that are followed together. A gate then takes a few ms.
COLLAPSING = ("measure", "reset")


def span(columns: np.ndarray) -> np.ndarray:
    """Orthonormal columns with the same span."""
    if columns.shape[1] > 2 * len(columns):  # The triangle has the same span, at less cost.
        columns = np.asarray(np.linalg.qr(columns.conj().T, mode="r")).conj().T
    left, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return np.asarray(left[:, sizes > _NEGLIGIBLE])


def split(columns: np.ndarray, bits: int) -> np.ndarray:
    """The part of each column for each pattern of the qubits ``bits``."""
    patterns = np.arange(len(columns)) & bits
    return np.hstack([columns * (patterns == each)[:, None] for each in np.unique(patterns)])


@dataclass(eq=False)
class _Group:
    """Qubits whose density matrix is at most about states·states†."""

    qubits: list[int]
    states: np.ndarray

    def part(self, qubits: Sequence[int]) -> np.ndarray:
        """``states`` for some of the qubits, with the others traced out."""
        count = len(self.qubits)
        axes = [count - 1 - self.qubits.index(qubit) for qubit in reversed(qubits)]
        moved = np.moveaxis(self.states.reshape(*(2,) * count, -1), axes, range(len(axes)))
        return moved.reshape(2 ** len(qubits), -1)

    def others(self, qubits: Sequence[int]) -> list[int]:
        return [qubit for qubit in self.qubits if qubit not in qubits]


class Reach:
    """The states that a circuit can be in so far, whatever its measurements give.

    Where entangled qubits get too many it forgets how they are correlated, which only adds states.
    """

    def __init__(self) -> None:
        self._groups: dict[int, _Group] = {}

    def _forget(self, qubits: Sequence[int]) -> None:
        self._groups.update({q: _Group([q], np.eye(2, dtype=complex)) for q in qubits})

    def _set(self, qubits: list[int], states: np.ndarray) -> None:
        if states.shape[1] >= len(states):
            states = span(states)
        if states.shape[1] == len(states):
            self._forget(qubits)
        else:
            self._groups.update(dict.fromkeys(qubits, _Group(qubits, states)))

    def _touching(self, qubits: Sequence[int]) -> list[_Group]:
        for qubit in qubits:
            if qubit not in self._groups:
                self._set([qubit], np.eye(2, 1, dtype=complex))
        return list(dict.fromkeys(self._groups[qubit] for qubit in qubits))

    def _cut(self, qubits: Sequence[int]) -> None:
        """Forget how ``qubits`` are correlated with the rest, and so how likely each state is."""
        for group in self._touching(qubits):
            if rest := group.others(qubits):
                for side in (rest, group.others(rest)):
                    self._set(side, span(group.part(side)))

    def _joined(self, qubits: Sequence[int]) -> _Group:
        groups = self._touching(qubits)
        if np.prod([float(group.states.size) for group in groups]) > _MOST_AMPLITUDES:
            self._cut(qubits)
            groups = self._touching(qubits)
        states = reduce(np.kron, [group.states for group in reversed(groups)])
        return _Group([qubit for group in groups for qubit in group.qubits], states)

    def _settle(self, group: _Group, changed: Sequence[int]) -> None:
        """A qubit that is in one state leaves its group, which keeps classical circuits small."""
        for qubit in changed:
            if (rest := group.others([qubit])) and (own := span(group.part([qubit]))).size == 2:
                self._set([qubit], own)
                both = group.part([*rest, qubit]).reshape(2, 2 ** len(rest), -1)
                group = _Group(rest, np.tensordot(own[:, 0].conj(), both, 1))
        self._set(group.qubits, group.states)

    def inputs(self, qubits: Sequence[int]) -> np.ndarray:
        """Orthonormal columns that span the states of ``qubits``."""
        groups = self._touching(qubits)
        sides = [[qubit for qubit in group.qubits if qubit in qubits] for group in groups]
        spans = [span(group.part(side)) for group, side in zip(groups, sides, strict=True)]
        both = _Group([qubit for side in sides for qubit in side], reduce(np.kron, spans[::-1]))
        return both.part(qubits)

    def follow(self, op: Op, matrix: np.ndarray | None) -> None:
        """Take in a gate's ``matrix``, a measurement or a reset. All else may do anything."""
        if matrix is None and op.name not in COLLAPSING:
            self._cut(op.qubits)
            self._forget(op.qubits)
            return
        is_lost = all(group.states.shape == (2, 2) for group in self._touching(op.qubits))
        if is_lost and op.name != "reset":
            return
        group = self._joined(op.qubits)
        positions, levels = list(map(group.qubits.index, op.qubits)), (2,) * len(group.qubits)
        if matrix is not None:
            group.states = apply(matrix, positions, group.states, levels)
        else:
            ends = (0, 1 if op.name == "measure" else 0)
            jumps = (np.outer(np.eye(2)[end], np.eye(2)[start]) for start, end in enumerate(ends))
            outcomes = [apply(jump, positions, group.states, levels) for jump in jumps]
            group.states = span(np.hstack(outcomes))
        self._settle(group, op.qubits)


def phase_images(matrix: np.ndarray) -> list[int | None]:
    """For a Z on each qubit before a gate, the qubits of the diagonal gate that it is after it.

    They are the bits of a number. ``None`` says that it is not diagonal.
    """
    states, images = np.arange(len(matrix)), []
    bits = bits_of(len(matrix).bit_length() - 1).T
    for own in bits:
        image = matrix * (1 - 2 * own) @ matrix.conj().T
        signs = np.sign(image.diagonal().real)
        felt = sum(1 << k for k in range(len(bits)) if (signs != signs[states ^ 1 << k]).any())
        images.append(felt if np.abs(image - np.diag(signs)).max() < _NEGLIGIBLE else None)
    return images
