"""Joining neighbouring blocks where one pulse ends sooner than several."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qiskit_epoc.circuit.greedy import greedy_groups
from qiskit_epoc.circuit.ops import Op, fuse
from qiskit_epoc.planning.forecast import Forecast

_TIE_NS = 0.05  # In a near tie, one pulse is better than two.
_NEARLY_CRITICAL_NS = 2.0  # Timing a wide block takes a solve, so those with more slack go untried.


@dataclass(eq=False)
class _Placed:
    op: Op
    arrivals: dict[int, float]  # When each wire was free before it.
    afters: dict[int, float]
    end: float
    index: int


def merge_neighbours(ops: list[Op], forecast: Forecast, max_qubits: int) -> list[Op]:
    """Join a block with those just before it, if no path through them gets longer."""
    result: list[Op | None] = []
    last: dict[int, _Placed] = {}
    for op, afters in zip(ops, forecast.afters(ops), strict=True):
        arrivals = {wire: last[wire].end if wire in last else 0.0 for wire in op.wires}
        now = _Placed(op, arrivals, afters, max([0.0, *arrivals.values()]) + forecast.ns(op), -1)
        earlier = dict.fromkeys(last[q] for q in op.qubits if q in last and op.matrix is not None)
        for other in sorted(earlier, key=lambda placed: -placed.end):
            qubits = {*now.op.qubits, *other.op.qubits}
            is_open = other.op.matrix is not None and all(last[q] is other for q in other.op.qubits)
            if not is_open or len(qubits) > max_qubits:
                continue
            joined = fuse([other.op, now.op], forecast.in_line(qubits))
            arrivals, afters = now.arrivals | other.arrivals, other.afters | now.afters
            end = max(arrivals.values()) + forecast.ns(joined)
            ends = dict.fromkeys(other.op.qubits, other.end) | dict.fromkeys(now.op.qubits, now.end)
            if end + max(afters.values()) <= max(ends[q] + afters[q] for q in qubits) + _TIE_NS:
                result[other.index] = None
                now = _Placed(joined, arrivals, afters, end, -1)
        now.index = len(result)
        result.append(now.op)
        last.update(dict.fromkeys(now.op.wires, now))
    return [op for op in result if op is not None]


def _pairs(ops: list[Op], skip: int) -> Iterator[list[Op]]:
    """Groups of at most two blocks, after ``skip`` single ones."""
    for group in greedy_groups(ops, 4):
        yield from ([op] for op in group[:skip])
        yield from (group[start : start + 2] for start in range(skip, len(group), 2))


def _accept_shorter(groups: list[list[Op]], forecast: Forecast) -> list[Op]:
    """Measure each group on the critical path as one block, and keep it if that is shorter."""
    ops = [op for group in groups for op in group]
    slack = dict(zip(ops, forecast.slacks(ops), strict=True))
    afters = dict(zip(ops, forecast.afters(ops), strict=True))
    joined = {}
    for index, group in enumerate(groups):
        qubits = tuple(sorted({qubit for op in group for qubit in op.qubits}))
        wide = len(group) > 1 and len(qubits) == 4 and forecast.device.hamiltonian.connects(qubits)
        if wide and min(slack[op] for op in group) < _NEARLY_CRITICAL_NS:
            joined[index] = fuse(group, qubits)
    blocks = [(op.matrix, op.qubits) for op in joined.values() if op.matrix is not None]
    measured = np.array(forecast.context.supply.estimate(blocks)) / forecast.scale
    forecast.known.update(zip(joined.values(), measured.tolist(), strict=True))

    free: defaultdict[int, float] = defaultdict(float)
    result = []
    for index, group in enumerate(groups):
        start = max([0.0, *(free[wire] for op in group for wire in op.wires)])
        for op in group:
            end = max([0.0, *(free[wire] for wire in op.wires)]) + forecast.ns(op)
            free.update(dict.fromkeys(op.wires, end))
        if index in joined:
            after = {wire: tail for op in group for wire, tail in afters[op].items()}
            end = start + forecast.ns(joined[index])
            if end + max(after.values()) < max(free[wire] + tail for wire, tail in after.items()):
                free.update(dict.fromkeys(after, end))
                group = [joined[index]]
        result += group
    return result


def merge_wide(ops: list[Op], forecast: Forecast) -> list[Op]:
    """Try blocks of four qubits, whose durations come from coarse solves."""
    ops = _accept_shorter(greedy_groups(ops, 4), forecast)
    backward = greedy_groups(ops[::-1], 4)
    ops = _accept_shorter([group[::-1] for group in reversed(backward)], forecast)
    for skip in (0, 1):
        ops = _accept_shorter(list(_pairs(ops, skip)), forecast)
    return ops
