"""A long circuit as two columns of numbers: what each operation is, and where it acts.

Python then works once per distinct gate and place, and compiled loops once per operation.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from qiskit_epoc.circuit.kernels.timeline import earliest_starts
from qiskit_epoc.circuit.ops import Op


@dataclass(frozen=True, eq=False)
class Tape:
    """Operation k is ``kinds[kind_ids[k]]``, moved to the qubits ``places[place_ids[k]]``."""

    kinds: list[Op]
    places: list[tuple[int, ...]]
    kind_ids: np.ndarray
    place_ids: np.ndarray

    @classmethod
    def of(cls, ops: Sequence[Op]) -> Tape:
        numbers: dict[Any, int] = {}
        places: dict[tuple[int, ...], int] = {}
        kinds: list[Op] = []
        kind_ids = []
        for op in ops:
            same = op if op.matrix is None else (id(op.matrix), id(op.operation))
            kind_ids.append(numbers.setdefault(same, len(kinds)))
            if kind_ids[-1] == len(kinds):
                kinds.append(op)
        place_ids = [places.setdefault(op.qubits, len(places)) for op in ops]
        return cls(kinds, list(places), np.array(kind_ids, np.int64), np.array(place_ids, np.int64))

    def ops(self) -> list[Op]:
        pairs = zip(self.kind_ids.tolist(), self.place_ids.tolist(), strict=True)
        parts = [
            (k.matrix, k.operation, k.clbits, k.bodies, k.scope, k.formula) for k in self.kinds
        ]
        return [Op(self.places[place], *parts[kind]) for kind, place in pairs]

    def uses(self) -> np.ndarray:
        return np.bincount(self.kind_ids, minlength=len(self.kinds))

    def pairs(self, labels: np.ndarray) -> tuple[list[int], list[int], np.ndarray]:
        """The kind and a place for each distinct (kind, ``labels[place]``), and each op's pair."""
        codes = self.kind_ids * max(len(self.places), 1) + labels[self.place_ids]
        distinct, inverse = np.unique(codes, return_inverse=True)
        example = np.empty(len(distinct), np.int64)
        example[inverse] = np.arange(len(codes))
        return self.kind_ids[example].tolist(), self.place_ids[example].tolist(), inverse

    def starts(self, lengths: Sequence[int]) -> tuple[np.ndarray, int]:
        """When each operation starts, and the last ends, given the length of each kind."""
        qubits = max(chain([0], *self.places)) + 1
        rows = [*self.places, *([qubits + bit for bit in op.clbits] for op in self.kinds), (0,)]
        times = earliest_starts(
            np.column_stack([self.place_ids, len(self.places) + self.kind_ids]),
            np.array(lengths, np.int64)[self.kind_ids],
            np.array([op.scope is not None for op in self.kinds], bool)[self.kind_ids],
            np.cumsum([0, *map(len, rows)]),
            np.fromiter(chain.from_iterable(rows), np.int64),
        )
        return times[:-1], int(times[-1])
