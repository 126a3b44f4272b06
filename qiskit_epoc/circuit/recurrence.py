"""Finding a stretch that a circuit repeats, such as a Trotter step.

Qiskit lists independent gates in any order, so the repeats are sought on each wire by itself.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qiskit_epoc.circuit.gates import CompiledGate
from qiskit_epoc.circuit.ops import Op

LEAST_REPEATS = 3  # With fewer, too little work is saved to pay for the seams.


class Sections(NamedTuple):
    """The circuit is ``before``, then ``repeats`` times ``section``, and then ``after``."""

    before: list[Op]
    section: list[Op]
    repeats: int
    after: list[Op]


@dataclass(frozen=True)
class Recurrence:
    """``turns`` has the period of each operation: −1 before the first, ``count`` after the last."""

    ops: list[Op]
    turns: np.ndarray
    count: int

    def _within(self, first: int, stop: int) -> list[Op]:
        return [self.ops[k] for k in np.flatnonzero((self.turns >= first) & (self.turns < stop))]

    def periods_for(self, size: int, depth: int) -> int:
        """How many periods hold ``size`` operations, and ``depth`` that entangle some qubit."""
        period = self._within(0, 1)
        met = [q for op in period if op.matrix is not None and op.qubits[1:] for q in op.qubits]
        deepest = np.bincount(met).max() if met else depth
        return math.ceil(max(size / len(period), depth / deepest))

    def sections(self, least_periods: int) -> Sections | None:
        """A section is longer than asked if that leaves fewer periods over."""
        most = min(2 * least_periods, self.count // LEAST_REPEATS)
        periods = min(range(least_periods, most + 1), key=lambda n: n + self.count % n, default=0)
        if not periods:
            return None
        repeats = self.count // periods
        after = self._within(repeats * periods, self.count + 1)
        return Sections(self._within(-1, 0), self._within(0, periods), repeats, after)


def _tokens(ops: list[Op]) -> np.ndarray:
    """A number for each operation, equal for those that do the same on the same wires."""
    numbers: dict[Any, int] = {}
    kinds: dict[tuple[int, int], int] = {}
    tokens = []
    for op in ops:
        if (kind := kinds.get(known := (id(op.matrix), id(op.operation)))) is None:
            what: Any = known
            if op.name in ("barrier", "measure", "reset", "delay"):
                what = op.name, *op.operation.params, op.name == "delay" and op.operation.unit
            elif op.matrix is not None and not isinstance(op.operation, CompiledGate):
                what = known if op.formula else op.matrix.tobytes()
            kind = kinds[known] = numbers.setdefault(("kind", what), len(numbers))
        tokens.append(numbers.setdefault((kind, op.qubits, op.clbits), len(numbers)))
    return np.array(tokens, np.int64)


def _run(tokens: np.ndarray) -> tuple[int, int, int] | None:
    """The start, period and end of the repeats that cover the middle third, if there are any."""
    third = len(tokens) // 3
    middle = tokens[third : 2 * third]
    period = middle.tobytes().find(middle[: third // 2].tobytes(), 1) // tokens.itemsize
    if period < 1:
        return None
    breaks = np.flatnonzero(tokens[period:] != tokens[:-period])
    start = breaks[breaks < third].max(initial=-1) + 1
    stop = breaks[breaks >= third].min(initial=len(tokens) - period) + period
    return (int(start), period, int(stop)) if stop >= 2 * third else None


def _lead_in(ops: list[Op], lasts: set[int]) -> np.ndarray:
    """Whether each operation is one of ``lasts``, or must come before one."""
    needed, wires = np.zeros(len(ops), bool), set[int]()
    for index in range(max(lasts, default=-1), -1, -1):
        if index in lasts or not wires.isdisjoint(ops[index].wires):
            needed[index] = True
            wires.update(ops[index].wires)
    return needed


def find_recurrence(ops: list[Op]) -> Recurrence | None:
    """Periods that are equal on every wire, and that no operation straddles."""
    listed = defaultdict(list)
    for index, op in enumerate(ops):
        if op.scope is not None:
            return None
        for wire in op.wires:
            listed[wire].append(index)
    tokens, on_wire = _tokens(ops), {wire: np.array(each) for wire, each in listed.items()}
    runs = {wire: run for wire, each in on_wire.items() if (run := _run(tokens[each]))}
    if not runs:
        return None
    is_early = _lead_in(ops, {int(on_wire[w][run[0] - 1]) for w, run in runs.items() if run[0]})
    # A wire may repeat itself several times within one period of the whole.
    counts = {wire: (stop - start) / period for wire, (start, period, stop) in runs.items()}
    fewest = min(counts.values())
    strides = {wire: run[1] * round(counts[wire] / fewest) for wire, run in runs.items()}
    firsts = {wire: int(is_early[each].sum()) for wire, each in on_wire.items()}
    count = min((runs[wire][2] - firsts[wire]) // stride for wire, stride in strides.items())
    if count < LEAST_REPEATS:
        return None
    turns, own = np.where(is_early, -1, count), {}
    for wire, each in on_wire.items():
        places = np.arange(len(each)) - firsts[wire]
        periods = places // strides[wire] if wire in strides else np.where(places < 0, -1, count)
        turns[each] = own[wire] = np.clip(periods, -1, count)
    agree = all(np.array_equal(turns[each], own[wire]) for wire, each in on_wire.items())
    return Recurrence(ops, turns, count) if agree else None
