"""Regions to rewrite: EPOC's greedy partition (Algorithm 1), and stretches of any width."""

from __future__ import annotations

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator
from typing import TypeVar

from scipy.cluster.hierarchy import DisjointSet

from qiskit_epoc.circuit.ops import CLASSICAL_ORDER, Op
from qiskit_epoc.rewriting.turns import Turn

_Item = TypeVar("_Item", Op, Turn)

MAX_REGION_QUBITS = 8
_LOOKAHEAD = 40


def _is_gate(item: Op | Turn) -> bool:
    return isinstance(item, Turn) or item.matrix is not None


def _neighbourhood(
    ops: list[_Item], queues: dict[int, deque[int]], first: _Item, limit: int
) -> set[int]:
    """The horizontal cut: the qubits of ``first``, and those that they meet soonest and most."""
    group, pull = set(first.qubits), Counter[int]()
    added = list(group)
    while len(group) < limit:
        for qubit in added:
            for rank, index in zip(range(_LOOKAHEAD), queues[qubit], strict=False):
                if _is_gate(ops[index]):
                    pull.update(dict.fromkeys(ops[index].qubits, _LOOKAHEAD - rank))
        added = [qubit for qubit, _ in pull.most_common() if qubit not in group][:1]
        if not added:
            break
        group.update(added)
    return group


def partition(
    ops: list[_Item], max_qubits: int = MAX_REGION_QUBITS, max_gates: int = 400
) -> Iterator[list[_Item]]:
    """Regions in a valid order. An operation that is not a gate is a region of its own."""
    queues: dict[int, deque[int]] = defaultdict(deque)
    for index, op in enumerate(ops):
        for wire in op.wires:
            queues[wire].append(index)
    taken = [False] * len(ops)

    def take(index: int) -> _Item:
        taken[index] = True
        for wire in ops[index].wires:
            queues[wire].popleft()
        return ops[index]

    for index, first in enumerate(ops):
        if taken[index]:
            continue
        if not _is_gate(first) or not first.qubits:
            yield [take(index)]
            continue
        group = _neighbourhood(ops, queues, first, max_qubits)
        region, size = [take(index)], 0
        # The vertical cut: fill the region with every gate that stays within the group.
        while size < len(region) < max_gates:
            size = len(region)
            for head in sorted({queues[qubit][0] for qubit in group if queues[qubit]}):
                op = ops[head]
                inside = _is_gate(op) and group.issuperset(op.qubits)
                if inside and all(queues[qubit][0] == head for qubit in op.qubits):
                    region.append(take(head))
        yield region


def rewrite_regions(ops: list[Op], rewrite: Callable[[list[Op]], list[Op]]) -> list[Op]:
    """``ops`` with every region of gates rewritten; the very same list if nothing changed."""
    result, changed = [], False
    for region in partition(ops):
        better = rewrite(region) if len(region) > 1 else region
        changed |= better is not region
        result += better
    return result if changed else ops


def _connected(items: list[_Item]) -> list[list[_Item]]:
    """The items in groups that share no qubit."""
    groups = DisjointSet(wire for item in items for wire in item.wires)
    for wires in {item.wires for item in items}:
        groups.merge(wires[0], wires[-1])
    roots = {wire: groups[wire] for wire in groups}
    parts = defaultdict(list)
    for item in items:
        parts[roots[item.wires[0]]].append(item)
    return list(parts.values())


def stretches(
    items: list[_Item], belongs: Callable[[_Item], bool]
) -> Iterator[tuple[bool, list[_Item]]]:
    """The largest connected regions, of any width, of gates on one or two qubits that belong.

    They come in a valid order with the items between them, and each says which of the two it is.
    """
    stage_of: dict[int, int] = defaultdict(int)
    stages: dict[int, list[_Item]] = defaultdict(list)
    for item in items:
        wires = item.wires or (CLASSICAL_ORDER,)
        stage = max([stage_of[wire] for wire in wires])
        stage += stage % 2 == belongs(item)  # Even stages are regions.
        stages[stage].append(item)
        for wire in wires:
            stage_of[wire] = stage
    for stage, members in sorted(stages.items()):
        if stage % 2:
            yield False, members
        else:
            yield from ((True, part) for part in _connected(members))
