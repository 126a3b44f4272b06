"""Checking a rewrite against the gates that it replaces."""

from __future__ import annotations

import numpy as np

from qiskit_epoc.circuit.greedy import greedy_blocks
from qiskit_epoc.circuit.ops import Op
from qiskit_epoc.support.linalg import apply

_PROBES = 4
TOLERANCE = 1e-8


def with_phase_of(original: list[Op], candidate: list[Op]) -> list[Op] | None:
    """``candidate`` with the global phase of ``original``, or ``None`` if they differ otherwise.

    Both act on the same random states, which any difference between the operators would move.
    """
    qubits = sorted({qubit for op in (*original, *candidate) for qubit in op.qubits})
    rng, levels = np.random.default_rng(0), (2,) * len(qubits)
    probes = rng.normal(size=(2 ** len(qubits), 2 * _PROBES)).view(complex)

    def evolved(ops: list[Op]) -> np.ndarray:
        states = probes
        for op in greedy_blocks(ops, 2) if len(qubits) > 5 else ops:
            assert op.matrix is not None
            states = apply(op.matrix, [qubits.index(qubit) for qubit in op.qubits], states, levels)
        return states

    wanted, actual = evolved(original), evolved(candidate)
    phase = np.exp(1j * np.angle(np.vdot(actual, wanted)))
    if np.linalg.norm(phase * actual - wanted) > TOLERANCE * np.linalg.norm(wanted):
        return None
    return [*candidate, Op((qubits[0],), phase * np.eye(2))]
