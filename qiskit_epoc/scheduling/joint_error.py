"""The error of a circuit's pulses taken together.

The shortest pulses for similar gates fall short in much the same way, so even different pulses can
err in step. The product of their fidelities is then too hopeful.
"""

from __future__ import annotations

import numpy as np

from qiskit_epoc.circuit.gates import PulseGate
from qiskit_epoc.circuit.tape import Tape
from qiskit_epoc.control.evaluate import Solution, propagator
from qiskit_epoc.device.device import Device
from qiskit_epoc.device.model import LocalModel
from qiskit_epoc.support.linalg import apply

# These keep it to about a second. The work is the gates times the amplitudes that each acts on.
_MAX_QUBITS, _MAX_GATES, _MAX_WORK = 16, 10_000, 50_000_000
# The trace is taken on this many amplitudes, or one state. Where that is not the whole operator,
# the states are random, and the error is right to within a few per cent.
_AMPLITUDES = 1024


def _performed(solution: Solution, model: LocalModel) -> np.ndarray:
    inside = propagator(model, solution.amplitudes)[np.ix_(model.qubit_states, model.qubit_states)]
    bits = np.arange(len(inside))[:, None] >> np.arange(len(solution.virtual_z)) & 1
    return np.exp(1j * (bits @ np.array(solution.virtual_z)))[:, None] * inside


def joint_infidelity(tape: Tape, device: Device, from_ground_state: bool = False) -> float:
    """That of the product of the pulses outside branches, or 0 where it is not worked out."""
    if len(tape.kind_ids) > _MAX_GATES:
        return 0.0
    if from_ground_state and any(op.bodies or op.name == "reset" for op in tape.kinds):
        return 0.0  # Without these, the product would give pulses inputs that never reach them.
    ops = [op for op in tape.ops() if isinstance(op.operation, PulseGate)]
    used = sorted({qubit for op in ops for qubit in op.qubits})
    levels, size = (2,) * len(used), 2 ** len(used)
    if not 0 < len(used) <= _MAX_QUBITS or len(ops) * size > _MAX_WORK:
        return 0.0
    probes = np.eye(size, min(size, max(_AMPLITUDES // size, 1)), dtype=complex)
    if from_ground_state:
        probes = probes[:, :1]
    elif probes.shape[1] < size:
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
