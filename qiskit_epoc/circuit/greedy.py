"""Grouping gates into the largest blocks that come to hand."""

from __future__ import annotations

from qiskit_epoc.circuit.ops import Op, fuse


def greedy_groups(ops: list[Op], max_qubits: int) -> list[list[Op]]:
    """Groups in a valid order. Gates on coupled qubits give groups on connected qubits.

    An operation without a matrix is a group of its own, and ends the groups on its qubits.
    """
    closed: list[list[Op]] = []
    open_on: dict[int, tuple[set[int], list[Op]]] = {}

    def close(group: tuple[set[int], list[Op]]) -> None:
        closed.append(group[1])
        for qubit in group[0]:
            del open_on[qubit]

    for op in ops:
        touched = list({id(open_on[q]): open_on[q] for q in op.qubits if q in open_on}.values())
        if op.matrix is None or not 0 < len(op.qubits) <= max_qubits:
            for group in touched:
                close(group)
            closed.append([op])
            continue
        qubits = set(op.qubits)
        members: list[Op] = []
        for group in sorted(touched, key=lambda group: len(group[0])):
            if len(qubits | group[0]) <= max_qubits:
                qubits |= group[0]
                shorter, members = sorted((members, group[1]), key=len)
                members += shorter
            else:
                close(group)
        members.append(op)
        open_on.update(dict.fromkeys(qubits, (qubits, members)))
    return closed + list({id(group): group[1] for group in open_on.values()}.values())


def greedy_blocks(ops: list[Op], max_qubits: int) -> list[Op]:
    return [fuse(group) for group in greedy_groups(ops, max_qubits)]
