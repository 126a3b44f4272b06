"""Which operation comes next: the one that can start first, and then the one that most follows."""

from __future__ import annotations

import heapq
from collections import defaultdict, deque
from collections.abc import Sequence

from qiskit_epoc.circuit.ops import Op


class Queue:
    """Operations without control flow, from the time ``start``."""

    def __init__(self, ops: Sequence[Op], lengths: Sequence[int], start: int) -> None:
        self._ops, self.end = ops, start
        self._free: defaultdict[int, int] = defaultdict(lambda: start)
        self._waiting: defaultdict[int, deque[int]] = defaultdict(deque)
        self._tails = [0] * len(ops)
        for index in reversed(range(len(ops))):
            queues = [self._waiting[wire] for wire in ops[index].wires]
            self._tails[index] = lengths[index] + max(
                [0, *(self._tails[q[0]] for q in queues if q)]
            )
            for queue in queues:
                queue.appendleft(index)
        self._ready: list[tuple[int, int, int]] = []
        self._offer({queue[0] for queue in self._waiting.values()})

    def _offer(self, indices: set[int]) -> None:
        for index in indices:
            wires = self._ops[index].wires
            if all(self._waiting[wire][0] == index for wire in wires):
                self.put_off(index, max(self._free[wire] for wire in wires))

    def __bool__(self) -> bool:
        return bool(self._ready)

    def take(self) -> tuple[int, int]:
        """An operation and its start. It must then be put off or finished."""
        time, _, index = heapq.heappop(self._ready)
        return index, time

    def put_off(self, index: int, time: int) -> None:
        heapq.heappush(self._ready, (time, -self._tails[index], index))

    def finish(self, index: int, time: int) -> None:
        wires, self.end = self._ops[index].wires, max(self.end, time)
        for wire in wires:
            self._free[wire] = time
            self._waiting[wire].popleft()
        self._offer({self._waiting[wire][0] for wire in wires if self._waiting[wire]})
