"""The two-level pulse cache (SmartQCache, section VI.B).

L2 is static, and holds single gates. L1 holds the most frequent gates and whole windows. Under a
Pcode, a tree tests the calibration and then the shape; an amplitude that differs only scales.
"""

from __future__ import annotations

import heapq
import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from qiskit_epoc.fpga.gate_list import Gate, Window

_KEY_BYTES = 32
_MAX_COUNTED = 100_000


class Segment(NamedTuple):
    """A gate's samples for its line, and the filter state that makes their tail."""

    body: np.ndarray
    state: np.ndarray
    amplitude: complex
    size: int  # In bytes, as the controller would store it.


Key = tuple[int, bytes]


class Level:
    def __init__(self, capacity: int) -> None:
        self.capacity, self.used, self.entries = capacity, 0, 0
        self.trees: dict[int, dict[bytes, list[Segment]]] = {}

    def find(self, key: Key) -> list[Segment] | None:
        tree = self.trees.get(key[0])
        return tree.get(key[1]) if tree else None

    def add(self, key: Key, segments: list[Segment]) -> bool:
        """Whether there was room."""
        size = _KEY_BYTES + sum(segment.size for segment in segments)
        if fits := self.used + size <= self.capacity:
            self.trees.setdefault(key[0], {})[key[1]] = segments
            self.used, self.entries = self.used + size, self.entries + 1
        return fits


class Cache:
    def __init__(
        self, l1_bytes: int, l2_bytes: int, l1_share: float, calculate: Callable[[Gate], Segment]
    ) -> None:
        self.l1, self.l2 = Level(l1_bytes), Level(l2_bytes)
        self._share, self._calculate = l1_share, calculate
        self._seen: list[Sequence[Window]] = []
        self._frequencies: Counter[Key] = Counter()
        self._gates: dict[Key, Sequence[Gate]] = {}

    def fill(self, gates: Iterable[Gate]) -> None:
        """Load L2 with ``gates``, the most wanted first, until it is full."""
        for gate in gates:
            if self.l2.find(key := (gate.word, gate.parameters)) is None:
                if not self.l2.add(key, [self._calculate(gate)]):
                    break
                self._gates[key] = [gate]
        self.refresh()

    def count(self, windows: Sequence[Window]) -> None:
        """Note one job's windows. Counting them is left for later, off the job's critical path."""
        self._seen.append(windows)
        if sum(map(len, self._seen)) > _MAX_COUNTED or len(self._seen) > 100:
            self._tally()

    def _tally(self) -> None:
        for pcode, parameters, gates in chain.from_iterable(self._seen):
            singles = [((gate.word, gate.parameters), [gate]) for gate in gates]
            for key, members in singles + [((pcode, parameters), gates)] * (len(gates) > 1):
                if key in self._frequencies or len(self._frequencies) < _MAX_COUNTED:
                    self._frequencies[key] += 1
                    self._gates.setdefault(key, members)
        self._seen.clear()

    def refresh(self) -> None:
        """Give L1 the most frequent share of what is known, and start a new count."""
        self._tally()
        self.l1, count = Level(self.l1.capacity), math.ceil(self._share * len(self._gates))
        for key in heapq.nlargest(count, self._gates, key=self._frequencies.__getitem__):
            self.l1.add(key, self.l2.find(key) or list(map(self._calculate, self._gates[key])))
        self._frequencies.clear()
        self._gates = {key: gates for key, gates in self._gates.items() if self.l2.find(key)}
