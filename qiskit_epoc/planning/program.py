"""From a list of steps to the arrays that the router reads."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from qiskit_epoc.control.estimate import Tariff
from qiskit_epoc.planning.kernels.state import MAX_GROUP, TICKS_PER_NS, Program

# Inside a block, a gate adds about this share of the time that it takes alone.
_SHARE_IN_BLOCK = 0.65
_NEGLIGIBLE_ANGLE, _FAINT_ANGLE = 0.005, 0.08  # Below the first, a pulse can leave the gate out.
_X_BASIS = np.kron([[1, 1], [1, -1]], [[1, 1], [1, -1]]) / 2
_STRENGTHENING = _X_BASIS @ np.diag(np.exp(1j * _FAINT_ANGLE * np.array([1, -1, -1, 1]))) @ _X_BASIS


class Step(NamedTuple):
    """A gate on one or two wires, or else something that takes ``length_ns``.

    ``commutes`` says, for each wire of a two-qubit gate, whether the gate commutes with X there.
    No two one-qubit gates may follow each other on a wire.
    """

    wires: tuple[int, ...]
    matrix: np.ndarray | None = None
    commutes: tuple[bool, ...] = (False, False)
    length_ns: float = 0.0

    def inverse(self) -> Step:
        return self if self.matrix is None else self._replace(matrix=self.matrix.conj().T)


@dataclass
class _Group:
    members: list[int] = field(default_factory=list)
    is_open: bool = False
    is_gates: bool = False
    edges: list[int] = field(default_factory=lambda: [-1, -1])


class Encoded(NamedTuple):
    program: Program
    op_steps: list[int]  # The step behind each operation.
    edge_steps: list[list[int]]  # The steps that lead and trail each group, or -1.


def _chains(steps: Sequence[Step], wires: int) -> tuple[list[list[_Group]], list[int]]:
    """Each wire's groups, and the steps that are operations in their own right."""
    chains: list[list[_Group]] = [[] for _ in range(wires)]
    loose: dict[int, int] = {}
    op_steps: list[int] = []

    def settle(wire: int) -> None:
        """A one-qubit gate with no gate after it trails the one before, or else stands alone."""
        if wire in loose and chains[wire] and chains[wire][-1].is_gates:
            chains[wire][-1].edges[1] = loose.pop(wire)
        elif wire in loose:
            chains[wire].append(_Group([len(op_steps)]))
            op_steps.append(loose.pop(wire))

    for index, step in enumerate(steps):
        if step.matrix is not None and len(step.wires) == 1:
            loose[step.wires[0]] = index
            continue
        for wire in step.wires if step.matrix is None else ():
            settle(wire)
        for side, wire in enumerate(step.wires):
            chain, commutes = chains[wire], step.matrix is not None and step.commutes[side]
            joins = commutes and wire not in loose and chain and chain[-1].is_open
            if not joins or len(chain[-1].members) == MAX_GROUP:
                chain.append(
                    _Group([], commutes, step.matrix is not None, [loose.pop(wire, -1), -1])
                )
            chain[-1].members.append(len(op_steps))
        op_steps.append(index)
    for wire in list(loose):
        settle(wire)
    return chains, op_steps


def _tails(
    groups: list[_Group], first_groups: list[int], met: list[list[int]], costs: list[int]
) -> tuple[list[int], list[int]]:
    """The ticks to the end of the circuit, from each operation's start and each group's end."""
    tails, afters, firsts = [0] * len(costs), [0] * len(groups), set(first_groups)
    for op in reversed(range(len(costs))):
        tails[op] = costs[op] + max(afters[group] for group in met[op])
        for group in met[op]:
            members = groups[group].members
            if members[0] == op and group not in firsts:
                in_turn = afters[group] + sum(costs[member] for member in members)
                afters[group - 1] = max(in_turn, *(tails[member] for member in members))
    return tails, afters


def _as_priced(matrix: np.ndarray) -> np.ndarray:
    """A faint XX rotation is nearly free between neighbours, but across a third qubit it takes as
    long as a strong one. The networks see that only in a stronger one.
    """
    phases = np.einsum("ij,jk,ik->i", _X_BASIS, matrix, _X_BASIS)
    angle = abs(np.angle(phases[0] * phases[3] * (phases[1] * phases[2]).conj())) / 2
    is_faint = np.abs(phases).min() > 1 - 1e-9 and _NEGLIGIBLE_ANGLE < angle < _FAINT_ANGLE
    return _STRENGTHENING @ matrix if is_faint else matrix


def encode(steps: Sequence[Step], wires: int, tariff: Tariff) -> Encoded:
    chains, op_steps = _chains(steps, wires)
    groups = [group for chain in chains for group in chain]
    first_groups = np.cumsum([0, *map(len, chains)]).tolist()
    meetings = {
        (op, wire): (first_groups[wire] + index, 1 << place)
        for wire, chain in enumerate(chains)
        for index, group in enumerate(chain)
        for place, op in enumerate(group.members)
    }
    known: dict[bytes, tuple[int, float]] = {}

    def kind_and_ns(matrix: np.ndarray) -> tuple[int, float]:
        same = (np.round(matrix, 6) + 0.0).tobytes()
        if same not in known:
            known[same] = len(known) + 1, tariff.price(matrix)
        return known[same]

    kinds, costs = np.zeros(len(op_steps), np.int64), []
    matrices = np.zeros((len(op_steps), 4, 4), complex)
    for op, index in enumerate(op_steps):
        matrix, length_ns = steps[index].matrix, steps[index].length_ns
        if matrix is not None and len(matrix) == 4:
            kinds[op], length_ns = kind_and_ns(matrix)
            matrices[op], length_ns = _as_priced(matrix), length_ns * _SHARE_IN_BLOCK
        elif matrix is not None:
            length_ns = tariff.price(matrix)
        costs.append(round(length_ns * TICKS_PER_NS))
    edges = np.zeros((len(groups), 2, 2, 2), complex)
    edge_kinds = np.zeros((len(groups), 2), np.int64)
    for number, group in enumerate(groups):
        for side, index in enumerate(group.edges):
            if index >= 0 and (matrix := steps[index].matrix) is not None:
                edges[number, side], edge_kinds[number, side] = matrix, kind_and_ns(matrix)[0]

    met = [[meetings[op, wire] for wire in steps[index].wires] for op, index in enumerate(op_steps)]
    tails, afters = _tails(groups, first_groups, [[g for g, _ in row] for row in met], costs)

    def integers(values: Sequence[int]) -> np.ndarray:
        return np.array(values, np.int64)

    program = Program(
        starts=np.cumsum([0, *map(len, met)]),
        wires=integers([wire for index in op_steps for wire in steps[index].wires]),
        groups=integers([group for row in met for group, _ in row]),
        bits=integers([bit for row in met for _, bit in row]),
        kinds=kinds,
        matrices=matrices,
        costs=integers(costs),
        tails=integers(tails),
        first_groups=integers(first_groups),
        member_starts=np.cumsum([0, *(len(group.members) for group in groups)]),
        members=integers([op for group in groups for op in group.members]),
        afters=integers(afters),
        edges=edges,
        edge_kinds=edge_kinds,
        gate_count=int(np.count_nonzero(kinds)),
    )
    return Encoded(program, op_steps, [group.edges for group in groups])
