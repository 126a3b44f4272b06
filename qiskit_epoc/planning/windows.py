"""Choosing windows: neighbouring blocks, with the idle time around them, to be solved as one.

Every idle gap is shared between the blocks on either side, so windows never overlap on a qubit. If
each keeps its outline and shrinks, no path through the circuit gets longer.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from qiskit_epoc.circuit.gates import PulseGate
from qiskit_epoc.circuit.ops import Op

# In the time of a CX: the idle time that a window takes in at either end, the longest wait between
# its blocks, the least time for which all its qubits are there, and its greatest length.
_MARGIN, _MOST_WAIT, _LEAST_CORE, _LONGEST = 1.4, 0.7, 0.15, 7.0


@dataclass(eq=False)
class Group:
    """Operations that follow each other on every qubit, and the samples that each qubit has."""

    members: list[int]
    spans: dict[int, tuple[int, int]]
    start: int  # Of its first block,
    stop: int  # and the end of its last.

    @property
    def core(self) -> tuple[int, int]:
        """When all its qubits are there."""
        firsts, lasts = zip(*self.spans.values(), strict=True)
        return max(firsts), min(lasts)

    def joined(self, later: Group) -> Group:
        spans = self.spans | later.spans
        for qubit in self.spans.keys() & later.spans.keys():
            spans[qubit] = self.spans[qubit][0], later.spans[qubit][1]
        times = min(self.start, later.start), max(self.stop, later.stop)
        return Group(sorted(self.members + later.members), spans, *times)


def _blocks(ops: Sequence[Op], starts: list[int], stops: list[int], end: int) -> list[Group]:
    """A group for each block on several qubits, with the one-qubit pulses next to it."""
    groups: list[Group] = []
    last: dict[int, Group] = {}
    free: dict[int, int] = {}
    waiting: dict[int, list[int]] = {}

    def close(qubit: int, time: int) -> None:
        if (group := last.pop(qubit, None)) is not None:
            group.spans[qubit] = group.spans[qubit][0], time
            group.members += waiting.pop(qubit, [])

    for index, op in enumerate(ops):
        if type(op.operation) is not PulseGate:
            for qubit in op.qubits:
                close(qubit, starts[index])
                waiting.pop(qubit, None)
                free[qubit] = stops[index]
        elif len(op.qubits) == 1:
            waiting.setdefault(op.qubits[0], []).append(index)
        elif op.qubits:
            groups.append(group := Group([index], {}, starts[index], stops[index]))
            for qubit in op.qubits:
                first = free.get(qubit, 0)
                if qubit in last and waiting.get(qubit):
                    first = (stops[waiting[qubit][-1]] + starts[index]) // 2
                elif qubit in last:
                    first = (last[qubit].stop + starts[index]) // 2
                close(qubit, first)
                group.members += waiting.pop(qubit, [])
                group.spans[qubit], last[qubit] = (first, end), group
    for qubit in list(last):
        close(qubit, end)
    return groups


def choose_windows(
    ops: Sequence[Op], starts: np.ndarray, lengths: np.ndarray, width: int, cx_samples: int
) -> list[Group]:
    """Groups on up to ``width`` qubits. Blocks that wait least for each other are joined first."""
    stops = starts + lengths
    blocks = _blocks(ops, starts.tolist(), stops.tolist(), int(stops.max(initial=0)))
    last: dict[int, Group] = {}
    links, before, after = [], defaultdict(list), defaultdict(list)
    for block in blocks:
        for earlier in dict.fromkeys(last[qubit] for qubit in block.spans if qubit in last):
            shared, wait = len(earlier.spans.keys() & block.spans), block.start - earlier.stop
            if wait <= _MOST_WAIT * cx_samples:
                first, second = earlier.members[0], block.members[0]
                links.append((-shared, wait, block.start, first, second))
                before[second].append(first)
                after[first].append(second)
        last.update(dict.fromkeys(block.spans, block))

    group_of = {index: block for block in blocks for index in block.members}
    previous, latest = {}, dict[int, int]()
    for index, op in enumerate(ops):
        previous.update({(index, qubit): latest.get(qubit, -1) for qubit in op.qubits})
        latest.update(dict.fromkeys(op.qubits, index))

    def follows(a: Group, b: Group, qubit: int) -> bool:
        first = min(index for index in b.members if qubit in ops[index].qubits)
        return previous[first, qubit] in a.members

    def join(earlier: Group, later: Group) -> Group | None:
        shared = earlier.spans.keys() & later.spans
        fits = earlier is not later and len(earlier.spans | later.spans) <= width
        if not fits or not all(follows(earlier, later, qubit) for qubit in shared):
            return None
        both = earlier.joined(later)
        return both if both.stop - both.start <= _LONGEST * cx_samples else None

    def options(earlier: int, later: int) -> Iterator[Group | None]:
        """Two blocks in a staircase have no core, which a third beside either can give them."""
        yield (both := join(group_of[earlier], group_of[later]))
        if both is not None:
            others = (k for k in before[later] if k not in both.members)
            yield from (join(group_of[other], both) for other in others)
            others = (k for k in after[earlier] if k not in both.members)
            yield from (join(both, group_of[other]) for other in others)

    for *_, first, second in sorted(links):
        for group in filter(None, options(first, second)):
            if group.core[1] - group.core[0] >= _LEAST_CORE * cx_samples:
                group_of.update(dict.fromkeys(group.members, group))
                break

    margin = round(_MARGIN * cx_samples)
    groups = list(dict.fromkeys(group_of.values()))
    for group in groups:
        low, high = group.start - margin, group.stop + margin
        group.spans = {q: (max(a, low), min(b, high)) for q, (a, b) in sorted(group.spans.items())}
    return [group for group in groups if group.core[1] - group.core[0] > 1]
