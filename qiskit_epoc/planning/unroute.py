"""Taking swaps out of a routed circuit, so that it can be routed again."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from qiskit_epoc.circuit.ops import Op

SWAP = np.eye(4, dtype=complex)[[0, 2, 1, 3]]


class Moves(NamedTuple):
    """How a circuit was routed again. A wire is named by the qubit where it used to start."""

    last_wires: Sequence[int]  # The wire that used to end on each qubit.
    starts: Sequence[int]
    ends: Sequence[int]


class Result(NamedTuple):
    """Blocks on the device, and the moves if they were routed again."""

    ops: list[Op]
    moves: Moves | None = None


def remove_swaps(ops: list[Op], num_qubits: int) -> tuple[list[Op], list[int]]:
    """The circuit on wires, each named by the qubit where it starts, and each qubit's last wire."""
    wire_on = list(range(num_qubits))
    result, has_swapped = [], False
    for op in ops:
        if op.name == "swap" and op.matrix is not None and np.array_equal(op.matrix, SWAP):
            a, b = op.qubits
            wire_on[a], wire_on[b] = wire_on[b], wire_on[a]
            has_swapped = True
        else:
            result.append(op.on(wire_on) if has_swapped else op)
    return result, wire_on


def split_ending(ops: list[Op]) -> tuple[list[Op], list[Op]]:
    """The circuit, and the measurements and barriers that no gate follows."""
    followed: set[int] = set()
    body, ending = [], []
    for op in reversed(ops):
        if op.name in ("measure", "barrier", "delay") and followed.isdisjoint(op.wires):
            ending.append(op)
        else:
            body.append(op)
            followed.update(op.wires)
    return body[::-1], ending[::-1]


def complete(places: Mapping[int, int], num_qubits: int) -> list[int]:
    """A qubit for every wire. Those without a place stay where they are if they can."""
    taken = set(places.values())
    spare = iter(sorted(places.keys() - taken))
    return [
        places[wire] if wire in places else next(spare) if wire in taken else wire
        for wire in range(num_qubits)
    ]
