"""The two-level pulse cache (SmartQCache, section VI.B).

L2 holds single gates that never change, and recent sequences in the room that those leave. L1 holds
the most frequent gates and whole windows. A key has the Pcode, the calibration and the shape; an
amplitude that differs only scales.
"""

from __future__ import annotations

import heapq
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from qiskit_epoc.fpga.gate_list import KEY_BYTES, Encoder, GateList, Keys, samples_of, to_planes
from qiskit_epoc.fpga.kernels.listing import ROW
from qiskit_epoc.fpga.sequences import Sequences

_MAX_COUNTED, _MAX_UNCOUNTED_JOBS = 100_000, 100
_BATCH = 256  # Rows that are described at once. A library may have far more than L2 takes.


class Row(NamedTuple):
    """One line's part of a pulse."""

    line: int
    samples: np.ndarray
    amplitude: complex


class Segment(NamedTuple):
    """A row's samples for its line, and the filter state that makes their tail."""

    body: np.ndarray
    state: np.ndarray
    amplitude: complex
    size: int  # In bytes, as the controller would store it.


class Level:
    def __init__(self, capacity: int) -> None:
        self.capacity, self.used = capacity, 0
        self.segments: dict[bytes, Segment] = {}
        self.windows: set[bytes] = set()

    def _take(self, size: int) -> bool:
        if fits := self.used + KEY_BYTES + size <= self.capacity:
            self.used += KEY_BYTES + size
        return fits

    def add(self, key: bytes, segment: Segment) -> bool:
        """Whether there was room."""
        if fits := self._take(segment.size):
            self.segments[key] = segment
        return fits

    def add_window(self, key: bytes, members: list[bytes]) -> None:
        """Its gates are at least as frequent, so they are here if there was room for them."""
        found = [self.segments[member] for member in members if member in self.segments]
        if len(found) == len(members) and self._take(sum(segment.size for segment in found)):
            self.windows.add(key)


class Contents:
    """Both levels between two refreshes, packed for the kernels. Slot -1 stands for a miss."""

    def __init__(self, l1: Level, l2: Level, dtype: type) -> None:
        both = l2.segments | l1.segments
        self.slots, self.windows = {key: slot for slot, key in enumerate(both)}, l1.windows
        self.planes = to_planes([part for s in both.values() for part in (s.body, s.state)], dtype)
        self.places, offset = np.full((len(both) + 1, 2), -1, np.int64), 0
        for slot, segment in enumerate(both.values()):
            self.places[slot] = offset, len(segment.state)
            offset += len(segment.body) + len(segment.state)
        self.amplitudes = np.array([*(s.amplitude for s in both.values()), 1], complex)
        self.levels = np.array([*(1 if key in l1.segments else 2 for key in both), 0])
        # Their filter states depend on which gates were hits, so they end with these contents.
        self.sequences = Sequences(l2.capacity - l2.used)


def _rows(job: GateList, keys: Keys, chosen: Iterable[int]) -> Iterable[tuple[bytes, Row]]:
    for k in chosen:
        line, offset, length = job.rows[k].tolist()
        yield keys.keys[k], Row(line, samples_of(job.planes, offset, length), keys.amplitudes[k])


class Cache:
    def __init__(
        self,
        sizes: tuple[int, int, float],
        encoder: Encoder,
        calculate: Callable[[Row], Segment],
        dtype: type,
    ) -> None:
        self.l1, self.l2, self._share = Level(sizes[0]), Level(sizes[1]), sizes[2]
        self._encoder, self._calculate, self._dtype = encoder, calculate, dtype
        self._seen: list[tuple[GateList, Keys]] = []
        self._uncounted = 0
        self._frequencies: Counter[bytes] = Counter()
        self._known: dict[bytes, Row | list[bytes]] = {}  # Gates, and the members of windows.
        self.refresh()

    def fill(self, known: Iterable[tuple[str, np.ndarray]]) -> None:
        """Load L2 with rows by channel name, the most wanted first, until it is full."""
        for key, row in self._described(iter(known)):
            if key not in self.l2.segments:
                if not self.l2.add(key, self._calculate(row)):
                    break
                self._known[key] = row
        self.refresh()

    def _described(self, known: Iterator[tuple[str, np.ndarray]]) -> Iterator[tuple[bytes, Row]]:
        while batch := list(islice(known, _BATCH)):
            listed = self._encoder.of_rows(batch)
            yield from _rows(listed, self._encoder.keys(listed), range(len(listed.rows)))

    def count(self, job: GateList, keys: Keys) -> None:
        """Note one job's gates. Counting them is left for later, off the job's critical path."""
        self._seen.append((job, keys))
        self._uncounted += len(job.gates)
        if self._uncounted > _MAX_COUNTED or len(self._seen) > _MAX_UNCOUNTED_JOBS:
            self._tally()

    def _add_count(self, key: bytes, count: int) -> bool:
        """Whether the key is counted, and not known yet."""
        if key not in self._frequencies and len(self._frequencies) >= _MAX_COUNTED:
            return False
        self._frequencies[key] += count
        return key not in self._known

    def _tally(self) -> None:
        repeats = Counter(id(keys) for _, keys in self._seen)
        for job, keys in {id(each[1]): each for each in self._seen}.values():
            rows, times = job.gates[:, ROW], repeats[id(keys)]
            for row, count in Counter(rows.tolist()).items():
                if self._add_count(keys.keys[row], count * times):
                    self._known.update(_rows(job, keys, [row]))
            windows = self._encoder.windows(job)
            members: dict[int, list[bytes]] = {}
            for window, row in zip(windows.tolist(), rows.tolist(), strict=True):
                members.setdefault(window, []).append(keys.keys[row])
            for window, key in enumerate(self._encoder.window_keys(job, keys, windows)):
                if len(members[window]) > 1 and self._add_count(key, times):
                    self._known[key] = members[window]
        self._seen, self._uncounted = [], 0

    def refresh(self) -> None:
        """Give L1 the most frequent share of what is known, and start a new count."""
        self._tally()
        self.l1, count = Level(self.l1.capacity), math.ceil(self._share * len(self._known))
        for key in heapq.nlargest(count, self._known, key=self._frequencies.__getitem__):
            if isinstance(entry := self._known[key], Row):
                self.l1.add(key, self.l2.segments.get(key) or self._calculate(entry))
            else:
                self.l1.add_window(key, entry)
        self._frequencies.clear()
        self._known = {key: row for key, row in self._known.items() if key in self.l2.segments}
        self.contents = Contents(self.l1, self.l2, self._dtype)
