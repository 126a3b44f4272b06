"""Spending a circuit's slack on pulses of lower energy."""

from __future__ import annotations

import math
from collections import defaultdict

from qiskit_epoc.circuit.gates import PulseGate
from qiskit_epoc.circuit.ops import Op
from qiskit_epoc.circuit.tape import Tape
from qiskit_epoc.library.supply import Request
from qiskit_epoc.scheduling.clusters import strong_pairs
from qiskit_epoc.scheduling.context import Context
from qiskit_epoc.scheduling.timing import length_of

# Few distinct lengths keep equal blocks equal.
_FACTORS = (2.5, 1.8, 1.4, 1.2, 1.1, 1.04)


def _can_be_leaner(op: Op) -> bool:
    return type(op.operation) is PulseGate and op.operation.design.is_fastest


def _stretched_lengths(ops: list[Op], context: Context) -> list[int]:
    """Each block takes its share of the slack on its longest path, so the end does not move."""
    lengths, step = [length_of(op, context) for op in ops], context.device.granularity
    backward = Tape.of(ops[::-1])
    starts, total = backward.starts([length_of(op, context) for op in backward.kinds])
    free: defaultdict[int, int] = defaultdict(int)
    held = end = 0
    for index, (op, after) in enumerate(zip(ops, starts[::-1].tolist(), strict=True)):
        start = end if op.scope is not None else max([held, *(free[wire] for wire in op.wires)])
        if _can_be_leaner(op) and (length := lengths[index]):
            most = length * (total - start) / (length + after)
            options = (math.floor(length * factor / step) * step for factor in _FACTORS)
            lengths[index] = next((samples for samples in options if samples <= most), length)
        free.update(dict.fromkeys(op.wires, start + lengths[index]))
        end = max(end, start + lengths[index])
        held = end if op.scope is not None else held
    return lengths


def lean_requests(ops: list[Op], context: Context, *, is_ahead: bool) -> dict[int, Request]:
    """By index, a request for each pulse that was made for speed alone."""
    if not any(map(_can_be_leaner, ops)):
        return {}
    # While parameters are unbound, or gaps must be filled, the slack is not known.
    fixed = is_ahead or bool(context.device.hamiltonian.drifting or strong_pairs(context.device))
    lengths = [length_of(op, context) for op in ops] if fixed else _stretched_lengths(ops, context)
    return {
        index: Request(op.operation.unitary, op.qubits, samples=n, leaner_than=op.operation.design)
        for index, (op, n) in enumerate(zip(ops, lengths, strict=True))
        if _can_be_leaner(op)
    }
