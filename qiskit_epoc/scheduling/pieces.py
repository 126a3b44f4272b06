"""Cutting a pulse into gates of their own, whose product is the pulse's gate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from qiskit_epoc.circuit.gates import PulseGate
from qiskit_epoc.circuit.ops import Op
from qiskit_epoc.control.evaluate import Solution, propagator
from qiskit_epoc.device.device import Device
from qiskit_epoc.device.model import Limits
from qiskit_epoc.library.supply import Design
from qiskit_epoc.support.linalg import reorder


def can_cut(device: Device) -> bool:
    """Whether a pulse can stop at any sample and go on later, with nothing lost meanwhile."""
    is_plain = device.figures is None and set(device.levels) == {2}
    drifts = any(term.strength_ghz for term in device.drift)
    return is_plain and not drifts and device.hamiltonian.limits == Limits()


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
