"""Planning once what a long circuit repeats. The section's plan ends where it starts."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from qiskit_epoc.circuit.ops import Op
from qiskit_epoc.circuit.recurrence import LEAST_REPEATS, Sections, find_recurrence
from qiskit_epoc.planning.flow import swaps_back
from qiskit_epoc.planning.merge import merge_neighbours
from qiskit_epoc.planning.unroute import Moves, Result, remove_swaps
from qiskit_epoc.pulse.report import Stage

if TYPE_CHECKING:
    from qiskit_epoc.planning.pipeline import Pipeline

# No block crosses a seam. So a section has as many gates as take a few seconds to plan, and at
# least this many entangling ones on its busiest qubit.
_SECTION_GATES, _SECTION_DEPTH = 3000, 32
_MOST_CLOSING = 0.05  # The share that swapping back may add. If it is more, the section grows.


def _joined(pipeline: Pipeline, inner: list[Pipeline], found: Sections) -> list[Op]:
    """The whole circuit. ``pipeline`` records each stage of its three parts as one."""
    times, stages = (1, found.repeats, 1), []
    for parts in zip(*(each.stages for each in inner), strict=True):
        depth = sum(n * part.depth for n, part in zip(times, parts, strict=True))
        duration_ns = sum(n * part.duration_ns for n, part in zip(times, parts, strict=True))
        seconds = sum(part.seconds for part in parts)
        stages.append(Stage(parts[0].name, depth, round(duration_ns, 2), seconds))
    pipeline.adopt(stages)
    return found.before + found.section * found.repeats + found.after


def _in_place(pipeline: Pipeline, found: Sections) -> list[Op]:
    inner, blocks = [], []
    for part in (found.before, found.section, found.after):
        inner.append(pipeline.anew())
        blocks.append(inner[-1].keep_routing(part).ops)
    return _joined(pipeline, inner, Sections(blocks[0], blocks[1], found.repeats, blocks[2]))


def _closed(pipeline: Pipeline, planned: Result) -> list[Op]:
    """The blocks, and swaps after which each wire is where it started."""
    assert planned.moves is not None
    last_wires, starts, ends = planned.moves
    moves = Moves([last_wires[wire] for wire in np.argsort(starts)], starts, ends)
    blocks = planned.ops + swaps_back(moves, range(len(starts)), pipeline.context.device)
    return merge_neighbours(blocks, pipeline.forecast, min(pipeline.recipe.max_qubits, 3))


def _rerouted(pipeline: Pipeline, ops: list[Op]) -> Result | None:
    """The section chooses the layout, and the rest of the circuit keeps to it."""
    device, total_ns = pipeline.context.device, pipeline.forecast.total_ns
    logical, last_wires = remove_swaps(ops, device.num_qubits)
    if (recurrence := find_recurrence(logical)) is None:
        return None
    given = frozenset(qubit for op in ops if op.matrix is not None for qubit in op.qubits)
    periods = recurrence.periods_for(_SECTION_GATES, _SECTION_DEPTH)
    while found := recurrence.sections(periods):
        middle = pipeline.anew()
        planned = middle.reroute(found.section, given)
        section = _closed(pipeline, planned)
        closing = total_ns(section) / max(total_ns(planned.ops), 1.0) - 1
        if closing <= _MOST_CLOSING:
            break
        periods = math.ceil(periods * max(2.0, closing / _MOST_CLOSING))
    else:
        return None
    assert planned.moves is not None
    starts, region = planned.moves.starts, given
    if list(starts) != sorted(starts):
        used = {qubit for op in logical if op.matrix is not None for qubit in op.qubits}
        region = frozenset(starts[wire] for wire in used)
        if not device.hamiltonian.connects(tuple(region)):
            return None
    first = pipeline.anew(may_place=False)
    before = _closed(pipeline, first.reroute([op.on(starts) for op in found.before], region))
    last = pipeline.anew(may_place=False)
    after, moves = last.reroute([op.on(starts) for op in found.after], region)
    assert moves is not None
    blocks = _joined(
        pipeline, [first, middle, last], Sections(before, section, found.repeats, after)
    )
    ends = [moves.ends[moves.last_wires[start]] for start in starts]
    return Result(blocks, Moves(last_wires, starts, ends))


def plan_in_sections(pipeline: Pipeline, ops: list[Op], *, reroutes: bool) -> Result | None:
    """Blocks for a circuit that fits the coupling map, if it is long and recurs."""
    if len(ops) < LEAST_REPEATS * _SECTION_GATES:
        return None
    # A circuit that needs no swap gains little from any that it would have to undo.
    if reroutes and any(op.name == "swap" for op in ops):
        return _rerouted(pipeline, ops)
    recurrence = find_recurrence(ops)
    found = recurrence and recurrence.sections(
        recurrence.periods_for(_SECTION_GATES, _SECTION_DEPTH)
    )
    if not found:
        return None
    unmoved = range(pipeline.context.device.num_qubits)
    return Result(
        _in_place(pipeline, found), Moves(unmoved, unmoved, unmoved) if reroutes else None
    )
