"""EPOC's greedy partition (Algorithm 1) into regions of a few qubits, the unit for rewriting."""

from __future__ import annotations

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator

from qiskit_epoc.circuit.ops import Op

MAX_REGION_QUBITS = 8
_LOOKAHEAD = 40


def _neighbourhood(ops: list[Op], queues: dict[int, deque[int]], first: Op, limit: int) -> set[int]:
    """The horizontal cut: the qubits of ``first``, and those that they meet soonest and most."""
    group, pull = set(first.qubits), Counter[int]()
    added = list(group)
    while len(group) < limit:
        for qubit in added:
            for rank, index in zip(range(_LOOKAHEAD), queues[qubit], strict=False):
                if ops[index].matrix is not None:
                    pull.update(dict.fromkeys(ops[index].qubits, _LOOKAHEAD - rank))
        added = [qubit for qubit, _ in pull.most_common() if qubit not in group][:1]
        if not added:
            break
        group.update(added)
    return group


def partition(
    ops: list[Op], max_qubits: int = MAX_REGION_QUBITS, max_gates: int = 400
) -> Iterator[list[Op]]:
    """Regions in a valid order. An operation that is not a gate is a region of its own."""
    queues: dict[int, deque[int]] = defaultdict(deque)
    for index, op in enumerate(ops):
        for wire in op.wires:
            queues[wire].append(index)
    taken = [False] * len(ops)

    def take(index: int) -> Op:
        taken[index] = True
        for wire in ops[index].wires:
            queues[wire].popleft()
        return ops[index]

    for index, first in enumerate(ops):
        if taken[index]:
            continue
        if first.matrix is None or not first.qubits:
            yield [take(index)]
            continue
        group = _neighbourhood(ops, queues, first, max_qubits)
        region, size = [take(index)], 0
        # The vertical cut: fill the region with every gate that stays within the group.
        while size < len(region) < max_gates:
            size = len(region)
            for head in sorted({queues[qubit][0] for qubit in group if queues[qubit]}):
                op = ops[head]
                inside = op.matrix is not None and group.issuperset(op.qubits)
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
