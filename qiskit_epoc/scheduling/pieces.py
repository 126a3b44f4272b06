"""Cutting a pulse into gates of their own, whose product is the pulse's gate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, pairwise

import numpy as np

from qiskit_epoc.circuit.gates import PulseGate
from qiskit_epoc.circuit.ops import Op, unitary_of
from qiskit_epoc.control.evaluate import Solution, propagator
from qiskit_epoc.device.device import Device
from qiskit_epoc.device.model import Limits
from qiskit_epoc.library.supply import Design
from qiskit_epoc.pulse.report import Ledger
from qiskit_epoc.support.linalg import frozen, reorder

_EDGE_SHARE = 0.1  # Of a window's goal, what an exact piece may give up for less energy.


def can_cut(device: Device) -> bool:
    """Whether a pulse can stop at any sample and go on later, with nothing lost meanwhile."""
    is_plain = device.figures is None and set(device.levels) == {2}
    drifts = any(term.strength_ghz for term in device.drift)
    return is_plain and not drifts and device.hamiltonian.limits == Limits()


def _groups(qubits: list[int], device: Device) -> list[tuple[int, ...]]:
    """``qubits``, in the groups that couplers join."""
    groups: list[list[int]] = []
    for qubit in qubits:
        near = [g for g in groups if any(device.hamiltonian.couples(qubit, q) for q in g)]
        groups = [g for g in groups if g not in near] + [[qubit, *chain.from_iterable(near)]]
    return [tuple(sorted(group)) for group in groups]


def rectangles(
    block: Op, solution: Solution, goal: float, device: Device, ledger: Ledger
) -> list[Op]:
    """Gates for a ragged pulse on ascending qubits, each on those that play together then.

    The gate on all the qubits bears the pulse's error. If they never play together, it gives none.
    """
    model, channels = device.hamiltonian.local(block.qubits)
    needs = np.array([[k in on for k in range(len(block.qubits))] for on in model.supports])
    busy = (solution.amplitudes != 0) @ needs
    firsts, lasts = busy.argmax(axis=0), len(busy) - busy[::-1].argmax(axis=0)
    spans: dict[tuple[tuple[int, ...], bool], tuple[int, int]] = {}
    for start, stop in pairwise(sorted({*firsts.tolist(), *lasts.tolist()})):
        playing = np.array(block.qubits)[(firsts <= start) & (stop <= lasts)].tolist()
        for group in _groups(playing, device):
            key = group, bool(start >= lasts.min())
            spans[key] = spans.get(key, (start, stop))[0], stop
    if (whole := spans.pop((block.qubits, False), None)) is None:
        return []

    def gate(qubits: tuple[int, ...], matrix: np.ndarray, part: Solution) -> Op:
        own = device.hamiltonian.local(qubits)[0].fingerprint
        share = 1.0 if qubits == block.qubits else _EDGE_SHARE
        design = Design(part, own, tuple(range(len(qubits))), share * goal)
        return Op(qubits, matrix, PulseGate(matrix, design, ledger, "block"))

    before: list[Op] = []
    after: list[Op] = []
    for (qubits, is_after), (start, stop) in spans.items():
        own, names = device.hamiltonian.local(qubits)
        rows = model.to_channels(solution.amplitudes[start:stop])[list(map(channels.index, names))]
        part = Solution(frozen(own.to_controls(rows).copy()), 0.0, 0, solution.stop_reason)
        (after if is_after else before).append(gate(qubits, propagator(own, part.amplitudes), part))
    undo_before, undo_after = (unitary_of(ops, block.qubits).conj().T for ops in (before, after))
    core = replace(solution, amplitudes=solution.amplitudes[slice(*whole)])
    return [*before, gate(block.qubits, undo_after @ block.matrix @ undo_before, core), *after]


def cut(op: Op, samples: Sequence[int], device: Device) -> list[Op]:
    """A pulse gate in parts, which end at ``samples``. The last part bears the pulse's error."""
    gate, design = op.operation, op.operation.design
    model, _ = device.hamiltonian.local(tuple(op.qubits[index] for index in design.order))
    amplitudes, left, parts = design.solution.amplitudes, gate.unitary, []
    for start, stop in pairwise([0, *samples]):
        done = reorder(propagator(model, amplitudes[start:stop]), np.argsort(design.order).tolist())
        exact = Solution(amplitudes[start:stop], 0.0, 0, design.solution.stop_reason)
        parts.append((done, exact))
        left = left @ done.conj().T
    parts.append((left, replace(design.solution, amplitudes=amplitudes[samples[-1] :])))
    designs = ((matrix, Design(part, design.fingerprint, design.order)) for matrix, part in parts)
    return [Op(op.qubits, m, PulseGate(m, each, gate.ledger, gate.label)) for m, each in designs]
