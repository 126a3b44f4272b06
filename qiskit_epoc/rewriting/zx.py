"""Equivalent circuits from the ZX-calculus, by PyZX (EPOC, section 3.1)."""

from __future__ import annotations

import math
from collections.abc import Iterator
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np
from qiskit.circuit import library as gates
from qiskit.synthesis import OneQubitEulerDecomposer

from qiskit_epoc.circuit.ops import Op
from qiskit_epoc.rewriting.verify import with_phase_of

_FIXED = {
    "HAD": gates.HGate(),
    "CNOT": gates.CXGate(),
    "CZ": gates.CZGate(),
    "SWAP": gates.SwapGate(),
}
_MATRICES = {name: gate.to_matrix() for name, gate in _FIXED.items()}
# At default effort, graph rewriting is tried only on regions with few non-Clifford rotations for
# each two-qubit gate. On others it is slow, and seldom gains.
_NEARLY_CLIFFORD = 0.25


def _in_half_turns(angle: float) -> Fraction:
    """Exact, except that rounding noise around a multiple of π/1024 is dropped."""
    turns = angle / math.pi
    nearest = Fraction(round(turns * 1024), 1024)
    return (nearest if abs(turns - nearest) < 1e-13 else Fraction(turns)) % 2


@lru_cache(maxsize=4096)
def _single_qubit_gates(matrix: bytes) -> list[tuple[str, Fraction | None]]:
    unitary = np.frombuffer(matrix, complex).reshape(2, 2)
    if np.allclose(unitary, _MATRICES["HAD"], rtol=0, atol=1e-15):
        return [("HAD", None)]
    if abs(unitary[0, 0] - unitary[1, 1]) + abs(unitary[0, 1] - unitary[1, 0]) < 1e-15:
        ratio = (unitary[0, 0] - unitary[0, 1]) / (unitary[0, 0] + unitary[0, 1])
        rotations = [("XPhase", float(np.angle(ratio)))]
    else:
        theta, phi, lam = OneQubitEulerDecomposer("ZXZ").angles(unitary.copy())
        rotations = [("ZPhase", lam), ("XPhase", theta), ("ZPhase", phi)]
        rotations = rotations if abs(theta) > 1e-15 else [("ZPhase", lam + phi)]
    return [(name, _in_half_turns(angle)) for name, angle in rotations if _in_half_turns(angle)]


def _to_pyzx(region: list[Op], qubits: list[int]) -> Any:
    """Gate by gate, since PyZX's QASM reader rounds angles. ``None`` for other gates."""
    import pyzx

    circuit = pyzx.Circuit(len(qubits))
    for op in region:
        assert op.matrix is not None
        on = [qubits.index(qubit) for qubit in op.qubits]
        if len(on) == 1:
            for name, phase in _single_qubit_gates(op.matrix.tobytes()):
                circuit.add_gate(name, *on, **({} if phase is None else {"phase": phase}))
        elif known := [name for name, m in _MATRICES.items() if np.array_equal(m, op.matrix)]:
            circuit.add_gate(known[0], *on)
        else:
            return None
    return circuit.to_basic_gates()


def _from_pyzx(circuit: Any, qubits: list[int]) -> list[Op]:
    ops = []
    for gate in circuit.gates:
        on = tuple(
            qubits[getattr(gate, role)] for role in ("control", "target") if hasattr(gate, role)
        )
        if gate.name in _FIXED:
            ops.append(Op(on, _MATRICES[gate.name], _FIXED[gate.name]))
        else:
            about_x = gate.name in ("XPhase", "NOT", "SX")
            rotation = (gates.RXGate if about_x else gates.RZGate)(math.pi * float(gate.phase))
            ops.append(Op(on, rotation.to_matrix(), rotation))
    return ops


def _rewrites(circuit: Any, thorough: bool) -> Iterator[Any]:
    import pyzx

    def tidy(result: Any) -> Any:
        return pyzx.basic_optimization(result.to_basic_gates().split_phase_gates(), do_swaps=False)

    yield tidy(circuit)
    if thorough:
        yield tidy(pyzx.Circuit.from_graph(pyzx.teleport_reduce(circuit.to_graph())))
    if thorough or circuit.tcount() <= _NEARLY_CLIFFORD * circuit.twoqubitcount():
        graph = circuit.to_graph()
        pyzx.full_reduce(graph)
        yield tidy(pyzx.extract_circuit(graph))


def zx_candidates(region: list[Op], thorough: bool) -> Iterator[list[Op]]:
    """Circuits equal to ``region``, global phase included, with no more two-qubit gates."""
    qubits = sorted({qubit for op in region for qubit in op.qubits})
    pairs = [frozenset(op.qubits) for op in region if len(op.qubits) > 1]
    # Gates can only cancel where some of them close a loop.
    if len(qubits) < 3 or len(pairs) < len(qubits):
        return
    circuit = _to_pyzx(region, qubits)
    for rewritten in _rewrites(circuit, thorough) if circuit is not None else ():
        fewer = rewritten.twoqubitcount() < circuit.twoqubitcount() + thorough
        if fewer and (exact := with_phase_of(region, _from_pyzx(rewritten, qubits))):
            yield exact
