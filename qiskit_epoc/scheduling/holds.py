"""Fitting a circuit around the branches and stores that hold the whole device."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from qiskit_epoc.circuit.gates import PulseGate
from qiskit_epoc.circuit.ops import Op
from qiskit_epoc.circuit.tape import Tape
from qiskit_epoc.scheduling.branches import narrowed
from qiskit_epoc.scheduling.context import Context
from qiskit_epoc.scheduling.pieces import can_cut, cut
from qiskit_epoc.scheduling.timing import length_of, start_times

# A pulse that is under way when a hold is due goes first if this share of it has played.
_SHARES = (0.0, 0.5, 1.0)


def _lengths(ops: list[Op], context: Context) -> np.ndarray:
    """On a clock that stops during holds. A ``for`` loop is written out later, so it counts."""
    stops = (op.scope is not None and op.name != "for_loop" for op in ops)
    return np.array([0 if s else length_of(op, context) for op, s in zip(ops, stops, strict=True)])


def _earliest(ops: Sequence[Op], lengths: np.ndarray) -> np.ndarray:
    free: defaultdict[int, int] = defaultdict(int)
    starts = []
    for op, length in zip(ops, lengths.tolist(), strict=True):
        wires = narrowed(op).wires
        starts.append(max([0, *(free[wire] for wire in wires)]))
        free.update(dict.fromkeys(wires, starts[-1] + length))
    return np.array(starts)


def time_ranges(ops: list[Op], context: Context) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each operation's length, and its earliest and latest start, with holds taking no time."""
    lengths = _lengths(ops, context)
    earliest, tails = _earliest(ops, lengths), _earliest(ops[::-1], lengths[::-1])[::-1] + lengths
    return lengths, earliest, tails.max(initial=0) - tails


def _has_holds(tape: Tape, context: Context) -> bool:
    return context.device.figures is None and any(op.scope is not None for op in tape.kinds)


def around_holds(tape: Tape, context: Context) -> Tape:
    """``tape`` in the order that ends soonest, of a few. A hold waits for all listed before it."""
    if not _has_holds(tape, context):
        return tape
    ops = tape.ops()
    lengths, earliest, latest = time_ranges(ops, context)
    orders = (
        np.lexsort((np.arange(len(ops)), np.sign(lengths) * (1 - 2 * share), at + share * lengths))
        for at in (earliest, latest)
        for share in _SHARES
    )
    tapes = (Tape(tape.kinds, tape.places, tape.kind_ids[o], tape.place_ids[o]) for o in orders)
    return min((tape, *tapes), key=lambda each: start_times(each, context)[1])


def paused(tape: Tape, context: Context) -> Tape:
    """``tape`` with its pulses cut where a hold is due, if that ends sooner than waiting."""
    if not _has_holds(tape, context) or not can_cut(context.device):
        return tape
    ops = tape.ops()
    lengths = _lengths(ops, context)
    starts = _earliest(ops, lengths).tolist()
    holds = zip(ops, starts, lengths, strict=True)
    due = sorted({start for op, start, length in holds if op.scope is not None and not length})
    pieces = []
    for op, start, length in zip(ops, starts, lengths.tolist(), strict=True):
        within = due[bisect_right(due, start) : bisect_left(due, start + length)]
        if within and type(op.operation) is PulseGate:
            pieces += cut(op, [time - start for time in within], context.device)
        else:
            pieces.append(op)
    tapes = around_holds(tape, context), around_holds(Tape.of(pieces), context)
    return min(tapes, key=lambda each: start_times(each, context)[1])
