"""The error of a circuit's pulses taken together.

What a pulse leaves of a static coupling is much the same in every pulse, so on such a device even
different pulses err in step, and the product of their fidelities is too hopeful.
"""

from __future__ import annotations

from functools import reduce

import numpy as np

from qiskit_epoc.circuit.gates import PulseGate
from qiskit_epoc.circuit.tape import Tape
from qiskit_epoc.control.evaluate import Solution, propagator
from qiskit_epoc.device.device import Device
from qiskit_epoc.device.model import LocalModel
from qiskit_epoc.support.linalg import apply

_MAX_QUBITS = 12
# Over more states than this, the trace is taken on as many random ones, to within a few per cent.
_PROBES = 16


def _performed(solution: Solution, model: LocalModel) -> np.ndarray:
    inside = propagator(model, solution.amplitudes)[np.ix_(model.qubit_states, model.qubit_states)]
    turns = ([1, np.exp(1j * angle)] for angle in reversed(solution.virtual_z))
    return reduce(np.kron, turns, np.ones(1))[:, None] * inside


def joint_infidelity(tape: Tape, device: Device) -> float:
    """That of the product of the pulses outside branches, or 0 where it is not worked out."""
    if not device.hamiltonian.static_couplings:
        return 0.0
    ops = [op for op in tape.ops() if isinstance(op.operation, PulseGate)]
    used = sorted({qubit for op in ops for qubit in op.qubits})
    if not 0 < len(used) <= _MAX_QUBITS:
        return 0.0
    levels, size = (2,) * len(used), 2 ** len(used)
    probes = np.eye(size, _PROBES, dtype=complex)
    if size > _PROBES:
        probes = np.exp(2j * np.pi * np.random.default_rng(0).random(probes.shape))
    wanted = actual = probes / np.linalg.norm(probes)
    known: dict[Solution, np.ndarray] = {}
    for op in ops:
        design = op.operation.design
        qubits = tuple(op.qubits[index] for index in design.order)
        if design.solution not in known:
            model, _ = device.hamiltonian.local(qubits)
            known[design.solution] = _performed(design.solution, model)
        actual = apply(known[design.solution], list(map(used.index, qubits)), actual, levels)
        wanted = apply(op.operation.unitary, list(map(used.index, op.qubits)), wanted, levels)
    return max(0.0, 1 - float(abs(np.vdot(wanted, actual))) ** 2)
