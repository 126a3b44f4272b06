"""Predicted lengths, start times and slack of operations, before any pulse is solved."""

from __future__ import annotations

import statistics
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import pairwise, permutations

from qiskit_epoc.circuit.ops import Op, fuse
from qiskit_epoc.circuit.parameters import at_random_values
from qiskit_epoc.control.chips.prices import forecast
from qiskit_epoc.control.estimate import CX_NS, GMON, Tariff, tariff_for
from qiskit_epoc.device.chip import ChipHamiltonian
from qiskit_epoc.planning.regions import edge_slowness
from qiskit_epoc.scheduling.context import Context
from qiskit_epoc.scheduling.timing import length_of
from qiskit_epoc.support.errors import UnreachableTargetError

# What a block on four qubits is taken to last until it has been measured.
_WIDE_BLOCK_NS = 30.0


def _tariff(context: Context) -> Tariff:
    """From the device's own gates on its first edge that can make them. They are solved anyway."""
    device = context.device
    for edge in device.hamiltonian.edges:
        with suppress(UnreachableTargetError):  # A coupler need not be able to make a CX.
            cx_ns = context.samples_of("cx", edge) * device.dt_ns
            if device.figures is not None:
                return GMON._replace(scale=cx_ns / CX_NS)
            swap_ns = context.samples_of("swap", edge) * device.dt_ns
            x_ns = context.samples_of("x", edge[:1]) * device.dt_ns
            return tariff_for(device.hamiltonian.local(edge)[0], cx_ns, swap_ns, x_ns)
    return GMON


class Forecast:
    """Works in its ``tariff``'s units, which are ns on gmon; ``scale`` converts them to ns."""

    def __init__(self, context: Context) -> None:
        self.context, self.device = context, context.device
        self.tariff = _tariff(context)
        self.scale, self._slowness = self.tariff.scale, edge_slowness(self.device)
        self.known: dict[Op, float] = {}
        self._by_gate: dict[bytes, float] = {}

    def in_line(self, qubits: Iterable[int]) -> tuple[int, ...]:
        """The qubits in order, with three arranged so that the middle one touches both others."""
        ordered = tuple(sorted(qubits))
        couples = self.device.hamiltonian.couples
        lines = (p for p in permutations(ordered) if couples(p[0], p[1]) and couples(p[1], p[2]))
        return next(lines, ordered) if len(ordered) == 3 else ordered

    def ns(self, op: Op) -> float:
        if op not in self.known:
            self.known[op] = self._predict(op)
        return self.known[op]

    def _predict(self, op: Op) -> float:
        if op.name == "for_loop":
            return len(op.operation.params[0]) * self.total_ns(op.bodies[0])
        if op.bodies:
            return max(map(self.total_ns, op.bodies))
        if op.matrix is None or not op.qubits:
            return length_of(op, self.context) * self.device.dt_ns / self.scale
        if len(op.qubits) > 3:
            return _WIDE_BLOCK_NS
        if len(op.qubits) == 3 and not all(
            self.device.hamiltonian.couples(op.qubits[1], q) for q in op.qubits[::2]
        ):
            op = fuse([op], self.in_line(op.qubits))
        assert op.matrix is not None
        chip = self.device.hamiltonian
        if isinstance(chip, ChipHamiltonian) and chip.connects(op.qubits):
            return forecast(chip, op.matrix, op.qubits)[0] / self.scale
        same = op.matrix.tobytes()
        if same not in self._by_gate:
            self._by_gate[same] = self.tariff.price(op.matrix)
        factors = [self._slowness.get((min(e), max(e)), 1.0) for e in pairwise(op.qubits)]
        return self._by_gate[same] * sum(factors) / len(factors) if factors else self._by_gate[same]

    def ends(self, ops: Iterable[Op]) -> list[float]:
        """When each operation ends. For a reversed circuit, that is its tail."""
        free: defaultdict[int, float] = defaultdict(float)
        ends = []
        for op in ops:
            ends.append(max([0.0, *[free[wire] for wire in op.wires]]) + self.ns(op))
            free.update(dict.fromkeys(op.wires, ends[-1]))
        return ends

    def total_ns(self, ops: Iterable[Op]) -> float:
        return max(self.ends(ops), default=0.0)

    def expected_ns(self, ops: list[Op]) -> float:
        """The total, averaged over the values that unbound parameters may take."""
        if not any(op.formula for op in ops):
            return self.total_ns(ops)
        return statistics.fmean(map(self.total_ns, at_random_values(ops)))

    def tails(self, ops: Sequence[Op]) -> list[float]:
        """The time from each operation's start to the end of the circuit."""
        return self.ends(reversed(ops))[::-1]

    def slacks(self, ops: Sequence[Op]) -> list[float]:
        """How much longer each operation could be without delaying the end."""
        ends = self.ends(ops)
        total = max(ends, default=0.0)
        return [
            total - end - tail + self.ns(op)
            for op, end, tail in zip(ops, ends, self.tails(ops), strict=True)
        ]

    def afters(self, ops: Sequence[Op]) -> list[dict[int, float]]:
        """For each operation and wire, the tail of the next operation on that wire."""
        following: dict[int, float] = {}
        afters = []
        for op, tail in zip(reversed(ops), reversed(self.tails(ops)), strict=True):
            afters.append({wire: following.get(wire, 0.0) for wire in op.wires})
            following.update(dict.fromkeys(op.wires, tail))
        return afters[::-1]


def depth(ops: Iterable[Op]) -> int:
    levels: defaultdict[int, int] = defaultdict(int)
    for op in ops:
        level = max([0, *[levels[wire] for wire in op.wires]]) + (op.name != "barrier")
        levels.update(dict.fromkeys(op.wires, level))
    return max(levels.values(), default=0)
