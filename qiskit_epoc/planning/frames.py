"""Choosing the frame in which a qubit passes from one block to the next.

Any one-qubit gate can end a block if its inverse starts the next. Where the qubit idles between
them, each block takes the frame that suits it and a short pulse in the gap joins the two.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from qiskit_epoc.circuit.ops import Op, fuse
from qiskit_epoc.control.estimate import Tariff
from qiskit_epoc.planning.forecast import Forecast
from qiskit_epoc.support.linalg import PAULIS

# No turn, the turns that bring X and Y to Z, and a flip. Turns about Z cost next to nothing.
_TURNS = [np.eye(2, dtype=complex), *((np.eye(2) - 1j * PAULIS[:2]) / math.sqrt(2)), PAULIS[0]]
_LEAST_GAIN_NS = 0.12  # A smaller predicted gain is within the prediction's noise.
_SLACK_SCALE_NS = 3.0  # A block's length counts 1/e as much with this much slack.
_SPARE_GAP_NS = 0.2  # A joining pulse may come out longer than predicted.


def _is_block(op: Op | None) -> bool:
    return op is not None and op.matrix is not None and 2 <= len(op.qubits) <= 3


def _changes(
    tariff: Tariff, op: Op | None, qubit: int, turns: list[np.ndarray], *, at_end: bool
) -> np.ndarray:
    """How much longer ``op`` gets with each turn at its end, or the turn's inverse at its start."""
    if op is None or op.matrix is None:
        return np.array([0.0] + [np.inf] * (len(turns) - 1))
    unitary = op.matrix if at_end else op.matrix.conj().T  # An inverse takes the same time.
    durations = tariff.turned(unitary, op.qubits.index(qubit), np.array(turns))
    changes = durations - durations[0] + _LEAST_GAIN_NS
    changes[0] = 0
    return changes


def choose_frames(
    ops: list[Op], forecast: Forecast, leads: Mapping[tuple[Op, int], np.ndarray]
) -> list[Op]:
    """``leads[block, qubit]`` is a gate with which that block starts, and so a frame to try."""
    total, tariff = forecast.total_ns(ops), forecast.tariff
    result: list[Op] = []
    last: dict[int, int] = {}
    free: dict[int, float] = {}
    slack_of: dict[int, float] = {}

    def weight(slack: float) -> float:
        return math.exp(-max(slack, 0) / _SLACK_SCALE_NS)

    def cross(
        qubit: int, op: Op | None, tail: float, start: float, extra: list[np.ndarray]
    ) -> Op | None:
        """Settle the boundary before ``op``, given its tail and start. Returns ``op`` anew."""
        before = result[last[qubit]] if qubit in last else None
        before = before if _is_block(before) else None
        arrival, turns = free.get(qubit, 0.0), [*_TURNS, *extra]
        gap = total - tail - arrival if op is None else start - arrival
        slack = slack_of.get(last.get(qubit, -1), 0)
        ending = _changes(tariff, before, qubit, turns, at_end=True) * weight(slack)
        starting = _changes(tariff, op, qubit, turns, at_end=False) * weight(total - start - tail)
        costs = ending[:, None] + starting
        first, second = 0, 0
        for a, b in zip(*np.unravel_index(np.argsort(costs, axis=None), costs.shape), strict=True):
            joint = turns[b] @ turns[a].conj().T
            if costs[a, b] >= 0 or a == b or tariff.price(joint) <= gap - _SPARE_GAP_NS:
                first, second = (a, b) if costs[a, b] < 0 else (0, 0)
                break
        if first and before is not None:
            result[last[qubit]] = fuse([before, Op((qubit,), turns[first])], before.qubits)
        if first != second:
            result.append(Op((qubit,), turns[second] @ turns[first].conj().T))
        if second and op is not None:
            return fuse([Op((qubit,), turns[second].conj().T), op], op.qubits)
        return op

    for op, tail in zip(ops, forecast.tails(ops), strict=True):
        start = max([0.0, *(free.get(wire, 0.0) for wire in op.wires)])
        end, changed = start + forecast.ns(op), op
        for qubit in op.qubits:
            if _is_block(op):
                extra = [leads[op, qubit]] if (op, qubit) in leads else []
                changed = cross(qubit, changed, tail, start, extra) or op
            elif qubit in last and _is_block(result[last[qubit]]):
                cross(qubit, None, tail, start, [])
        slack_of[len(result)] = total - start - tail
        last.update(dict.fromkeys(op.qubits, len(result)))
        free.update(dict.fromkeys(op.wires, end))
        result.append(changed)
    for qubit, index in last.items():
        if _is_block(result[index]):
            cross(qubit, None, 0.0, total, [])
    return result
