"""Spending a circuit's slack on pulses of lower energy."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import replace

from qiskit_epoc.library.supply import Ledger
from qiskit_epoc.transpiler.gates import PulseGate
from qiskit_epoc.transpiler.ops import Op
from qiskit_epoc.transpiler.tape import Tape
from qiskit_epoc.transpiler.target import EpocTarget
from qiskit_epoc.transpiler.timing import length_of

# Few distinct lengths keep equal blocks equal.
_FACTORS = (2.5, 1.8, 1.4, 1.2, 1.1, 1.04)


def _can_be_leaner(op: Op) -> bool:
    return type(op.operation) is PulseGate and op.operation.design.is_fastest


def _stretched_lengths(ops: list[Op], target: EpocTarget) -> list[int]:
    """Each block takes its share of the slack on its longest path, so the end does not move."""
    lengths, step = [length_of(op, target) for op in ops], target.device.granularity
    backward = Tape.of(ops[::-1])
    starts, total = backward.starts([length_of(op, target) for op in backward.kinds])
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


def with_lean_pulses(tape: Tape, target: EpocTarget, ledger: Ledger) -> Tape:
    """``tape`` with the same duration, and the least energy found in each solved pulse."""
    if not any(map(_can_be_leaner, tape.kinds)):
        return tape
    ops = tape.ops()
    # While parameters are unbound, or gaps must be filled, the slack is not known.
    fixed = ledger.is_ahead or bool(target.device._hamiltonian.drifting)
    lengths = [length_of(op, target) for op in ops] if fixed else _stretched_lengths(ops, target)
    chosen = [index for index, op in enumerate(ops) if _can_be_leaner(op)]
    jobs = [
        (ops[k].operation.unitary, ops[k].qubits, ops[k].operation.design, lengths[k])
        for k in chosen
    ]
    for index, design in zip(chosen, target.supply.lean(jobs, ledger), strict=True):
        old = ops[index].operation
        ops[index] = replace(
            ops[index], operation=PulseGate(old.unitary, design, ledger, old.label)
        )
    return Tape.of(ops)
