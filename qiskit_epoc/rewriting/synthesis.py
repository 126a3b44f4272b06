"""Replacing small pieces of a circuit by synthesised ones with fewer two-qubit gates."""

from __future__ import annotations

import hashlib
import warnings
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from importlib.util import find_spec
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np

from qiskit_epoc.circuit.greedy import greedy_groups
from qiskit_epoc.circuit.ops import Op, unitary_of
from qiskit_epoc.library.keys import pack
from qiskit_epoc.library.store import Notes
from qiskit_epoc.rewriting.qsearch import qsearch
from qiskit_epoc.rewriting.verify import with_phase_of
from qiskit_epoc.support.linalg import PAULIS, embed

_RECORD = np.dtype([("qubits", "<i8", 2), ("matrix", "<c16", (4, 4))])
_X_AND_Z = np.array([[embed(p, [qubit], (2, 2, 2)) for p in PAULIS[::2]] for qubit in range(3)])


def _to_bytes(ops: list[Op]) -> bytes:
    records = np.zeros(len(ops), _RECORD)
    for record, op in zip(records, ops, strict=True):
        size = 2 * len(op.qubits)
        record["qubits"], record["matrix"][:size, :size] = (*op.qubits, -1)[:2], op.matrix
    return records.tobytes()


def _from_bytes(data: bytes, qubits: list[int]) -> list[Op]:
    ops = []
    for places, matrix in np.frombuffer(data, _RECORD):
        on = tuple(qubits[place] for place in places if place >= 0)
        ops.append(Op(on, np.array(matrix[: 2 * len(on), : 2 * len(on)])))
    return ops


def _needs_two_gates_at_most(unitary: np.ndarray) -> bool:
    """Three qubits need no more exactly if some qubit has no influence on another."""
    images = (unitary @ _X_AND_Z @ unitary.conj().T)[:, :, None]
    return any(
        np.abs(images[a] @ _X_AND_Z[b] - _X_AND_Z[b] @ images[a]).max() < 1e-7
        for a, b in permutations(range(3), 2)
    )


class Budget(NamedTuple):
    nodes_per_piece: int  # Of one search.
    searches: int  # How many different pieces may be searched.


@dataclass
class Synthesiser:
    """Where a search fails or the budget has run out, the original gates stay.

    Attributes:
        allows: Whether a gate may act on two qubits.
        with_cx: Whether to count CX gates, or else runs on one pair of qubits, as pulses do.
        only_if_sure: Search only pieces that are known to need two runs at most.
        notes: Keeps results, failures too.
    """

    allows: Callable[[int, int], bool]
    budget: Budget
    _: KW_ONLY
    with_cx: bool = False
    only_if_sure: bool = False
    notes: Notes | dict[str, bytes] = field(default_factory=dict)
    _met: set[str] = field(default_factory=set)

    def cost(self, ops: list[Op]) -> int:
        if self.with_cx:
            return sum(len(op.qubits) > 1 for op in ops)
        return sum(any(len(op.qubits) > 1 for op in run) for run in greedy_groups(ops, 2))

    def rewrite(self, region: list[Op], max_qubits: int) -> list[Op]:
        pieces = greedy_groups(region, max_qubits)
        better = [self._piece(piece, max_qubits) for piece in pieces]
        if all(new is old for new, old in zip(better, pieces, strict=True)):
            return region
        return [op for piece in better for op in piece]

    def _piece(self, piece: list[Op], width: int) -> list[Op]:
        qubits, cost = sorted({qubit for op in piece for qubit in op.qubits}), self.cost(piece)
        if len(qubits) != width or cost < width:
            return piece
        unitary, most = unitary_of(piece, qubits), cost - 1
        if not self.with_cx and width == 3 and (self.only_if_sure or most == 2):
            if not _needs_two_gates_at_most(unitary):
                return piece
            most = 2
        edges = [
            (a, b) for a, b in combinations(range(width), 2) if self.allows(qubits[a], qubits[b])
        ]
        question = edges, most, self.budget.nodes_per_piece // (width - 2) ** 2, self.with_cx
        name = (
            "synthesis " + hashlib.sha256(repr(question).encode() + pack(unitary)).hexdigest()[:32]
        )
        # Known answers count against the budget too, so that a second compile takes the same path.
        if name not in self._met and len(self._met) >= self.budget.searches:
            return piece
        self._met.add(name)
        if (known := self.notes.get(name)) is None:
            if find_spec("bqskit") is None:
                warnings.warn("Synthesis is skipped. For it, pip install bqskit.", stacklevel=2)
                return piece
            known = self.notes[name] = _to_bytes(qsearch(unitary, *question) or [])
        found = _from_bytes(known, qubits)
        return (with_phase_of(piece, found) if found else None) or piece
