"""Covering a circuit with mined patterns."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from qiskit_epoc.circuit.gates import CompiledGate
from qiskit_epoc.circuit.ops import Op
from qiskit_epoc.circuit.tape import Tape
from qiskit_epoc.patterns.convolution import anchor_slots, cell_values, match
from qiskit_epoc.patterns.matrix import BLOCKED, EMPTY, cell_codes, gate_name, row_order

_MARGIN = 3
_MAX_CELLS = 2**22
# One order of the rows makes neighbours of only half of a grid's couplers.
_ROW_ORDERS = 3


class Sieve(NamedTuple):
    """The patterns of one kernel, sorted by their convolutions. Closed ones have ``blocks``."""

    anchors: np.ndarray
    weights: np.ndarray
    sums: np.ndarray
    windows: np.ndarray
    blocks: list[Op] | None


class Strip:
    """Some layers of a circuit matrix. Its cells are listed by layer, after one for all empties."""

    def __init__(self, first_layer: int, count: int, columns: Sequence[np.ndarray]) -> None:
        padded = (np.concatenate([[0], column]) for column in columns)
        self.ops, self.layers, self.qubits, self.partners, self.roles, self.gates = padded
        self.first_layer, self._count = first_layer, count
        self.layers[1:] -= first_layer
        self.matrix = np.zeros((self.layers[-1] + 1 + _MARGIN, count + 1), np.int32)
        self.matrix[self.layers[1:], self.qubits[1:]] = np.arange(1, len(self.ops))
        self.next_cells = self.matrix[self.layers + 1, self.qubits]

    def best_order(self) -> list[int]:
        """An order of the rows that suits the gates which no pattern has taken."""
        free = self.gates >= 0
        return row_order(self.qubits[free], self.partners[free], self._count)

    def laid_out(self, qubits: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """With ``qubits`` as rows: each row's matrix column, and each cell's row and code."""
        order = np.array([*[self._count] * _MARGIN, *qubits, *[self._count] * _MARGIN])
        row_of = _MARGIN + np.argsort(qubits)
        rows = row_of[self.qubits]
        codes = cell_codes(self.gates, rows - row_of[self.partners], self.roles)
        codes[0] = EMPTY
        return order, rows, codes


def is_plain_gate(op: Op) -> bool:
    is_small = op.matrix is not None and 0 < len(op.qubits) <= 2
    return is_small and not isinstance(op.operation, CompiledGate)


def strips_of(tape: Tape, layers: np.ndarray, gate_ids: Mapping[bytes, int]) -> Iterator[Strip]:
    """The circuit matrix in pieces of bounded size. Gates that ``gate_ids`` lacks are blocked."""
    known = (
        op.matrix is not None and is_plain_gate(op) and gate_name(op.matrix) for op in tape.kinds
    )
    gates = np.array([gate_ids.get(name, -1) if name else -1 for name in known], np.int64)
    widths = np.array([len(place) for place in tape.places], np.int64)
    place_qubits = np.fromiter(chain.from_iterable(tape.places), np.int64)
    by_layer = np.argsort(layers, kind="stable")
    sizes = widths[tape.place_ids[by_layer]]
    ops = np.repeat(by_layer, sizes)
    roles = np.arange(len(ops)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    ends = np.cumsum(widths)[tape.place_ids[ops]]
    qubits = place_qubits[ends - np.repeat(sizes, sizes) + roles]
    partners = place_qubits[ends - 1 - roles]
    columns = ops, layers[ops], qubits, partners, roles & 1, gates[tape.kind_ids[ops]]
    count = int(place_qubits.max(initial=0)) + 1
    step = max(_MAX_CELLS // count, 16)
    for first in range(0, int(columns[1].max(initial=-1)) + 1, step):
        part = slice(*np.searchsorted(columns[1], [first, first + step]))
        yield Strip(first, count, [column[part] for column in columns])


def layers_of(tape: Tape) -> np.ndarray:
    return tape.starts([1] * len(tape.kinds))[0]


def cover(
    tape: Tape, gate_ids: Mapping[bytes, int], values: np.ndarray, sieves: Sequence[Sieve]
) -> tuple[Tape, int]:
    """``tape`` with each closed pattern as one gate, and how many gates any pattern covers."""
    kinds, places = list(tape.kinds), {place: index for index, place in enumerate(tape.places)}
    layers, extra, covered = layers_of(tape), [], 0
    joined = np.zeros(len(layers), bool)
    for strip in strips_of(tape, layers, gate_ids):
        candidates, orders = strip.gates[1:] >= 0, []
        for closed in (True, False):
            for turn in range(_ROW_ORDERS):
                orders += [strip.best_order()] * closed
                order, rows, codes = strip.laid_out(orders[turn])
                cells = strip.matrix, order, strip.layers, rows, codes, cell_values(codes, values)
                slots = anchor_slots(codes, codes[strip.next_cells])
                for anchors, weights, sums, windows, blocks in sieves:
                    if closed != (blocks is not None):
                        continue
                    found = match(*cells, slots, anchors, weights, sums, windows)
                    if blocks is not None and len(found):
                        tops, top_ids = np.unique(found[:, 2], return_inverse=True)
                        spans = order[tops[:, None] + np.arange(len(weights))].tolist()
                        ids = np.array([places.setdefault(tuple(s), len(places)) for s in spans])
                        at_layers = strip.first_layer + found[:, 1]
                        extra.append((len(kinds) + found[:, 0], ids[top_ids], at_layers))
                        kinds += blocks
                strip.gates[codes == BLOCKED] = -1
            taken = candidates & (strip.gates[1:] < 0)
            joined[strip.ops[1:][taken]] |= closed
        # A gate counts only if all its cells are covered.
        whole = np.bincount(strip.ops[1:][taken], minlength=len(layers))
        covered += int(
            np.sum((whole > 0) & (whole == np.bincount(strip.ops[1:], minlength=len(layers))))
        )
    kept = tape.kind_ids[~joined], tape.place_ids[~joined], layers[~joined]
    kind_ids, place_ids, layers = map(np.concatenate, zip(kept, *extra, strict=True))
    order = np.argsort(layers, kind="stable")
    return Tape(kinds, list(places), kind_ids[order], place_ids[order]), covered
