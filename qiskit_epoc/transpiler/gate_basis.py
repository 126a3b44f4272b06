"""What a gate backend can express exactly, and what is expensive on it."""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import Gate
from qiskit.circuit import library as gates
from qiskit.synthesis import OneQubitEulerDecomposer

from qiskit_epoc.circuit.ops import Op, unitary_of, walk

_STANDARD = gates.get_standard_gate_name_mapping()
_ABOUT_Z = frozenset(("rz", "p", "u1"))
_OF_CLIFFORD_T = frozenset(("h", "s", "sdg", "t", "tdg"))
# The gates that turn about Z by 0, 1, ..., 7 eighths.
_BY_EIGHTHS = ((), ("t",), ("s",), ("s", "t"), ("z",), ("z", "t"), ("sdg",), ("tdg",))
_ROUNDING = 1e-10


class Cost(NamedTuple):
    two_qubit_gates: int
    wider_gates: int
    t_gates: int  # This and the next count only on a fault-tolerant basis.
    rotations: int  # By angles that no T gate gives.
    error: float  # The sum of the target's error rates.

    def is_better_than(self, other: Cost) -> bool:
        """Whether it has fewer two-qubit gates, and no more of anything else."""
        return self[0] < other[0] and all(a <= b for a, b in zip(self, other, strict=True))


def two_qubit_gates(ops: list[Op]) -> int:
    return sum(len(op.qubits) == 2 and op.name != "barrier" and not op.bodies for op in walk(ops))


def _turns(matrix: np.ndarray) -> list[tuple[bool, float]]:
    """Rotations that make a one-qubit gate: whether each is about X or Z, and its eighths."""
    if abs(matrix[1, 0]) < _ROUNDING:
        angles = [(False, cmath.phase(matrix[1, 1] / matrix[0, 0]))]
    elif abs(matrix[0, 0]) < _ROUNDING:
        angles = [(True, math.pi), (False, cmath.phase(matrix[1, 0] / matrix[0, 1]))]
    else:
        theta, phi, lam = OneQubitEulerDecomposer("ZXZ").angles(np.array(matrix, complex))
        angles = [(False, lam), (True, theta), (False, phi)]
    return [(about_x, 4 * angle / math.pi) for about_x, angle in angles]


def _is_whole(eighths: float) -> bool:
    return abs(eighths - round(eighths)) < _ROUNDING


def _spelled_out(op: Op) -> Iterator[Op]:
    """A one-qubit gate in Clifford gates and T, and RZ where those will not do."""
    assert op.matrix is not None
    word: list[Gate] = []
    for about_x, eighths in _turns(op.matrix):
        if _is_whole(eighths):
            turn = [_STANDARD[name] for name in _BY_EIGHTHS[round(eighths) % 8]]
        else:
            turn = [gates.RZGate(eighths * math.pi / 4)]
        word += [gates.HGate(), *turn, gates.HGate()] if about_x else turn
    spelled = [Op(op.qubits, gate.to_matrix(), gate) for gate in word]
    yield from spelled
    if phase := cmath.phase(np.vdot(unitary_of(spelled, op.qubits), op.matrix)):
        yield Op((), None, gates.GlobalPhaseGate(phase))


class GateBasis:
    """The gates of a pass manager's configuration.

    Attributes:
        is_discrete: No gate takes an angle, so Qiskit could only approximate a rotation.
        is_fault_tolerant: It is discrete, or Clifford+RZ. There T and rotations cost the most.
    """

    def __init__(self, config: Any) -> None:
        self._target = target = config.target
        names = set(config.basis_gates or ()) | set(() if target is None else target)
        known = {name: _STANDARD.get(name) for name in names}
        known |= {name: target.operation_from_name(name) for name in target or ()}
        turning = {name for name, gate in known.items() if isinstance(gate, Gate) and gate.params}
        turning -= {"global_phase"}
        self.is_discrete = bool(names) and not turning and "unitary" not in names
        self.is_fault_tolerant = self.is_discrete or (
            turning <= _ABOUT_Z and bool(names & _OF_CLIFFORD_T)
        )

    def exact(self, ops: list[Op]) -> list[Op] | None:
        """``ops`` in gates that Qiskit translates with no approximation, or ``None``."""
        if not self.is_fault_tolerant:
            return ops
        result: list[Op] = []
        for op in ops:
            is_made = op.operation is None or op.name in ("rx", "rz")
            if op.matrix is None or not is_made:
                result.append(op)
            elif len(op.qubits) == 1:
                result += _spelled_out(op)
            elif np.array_equal(op.matrix, _STANDARD["cx"].to_matrix()):
                result.append(Op(op.qubits, op.matrix, gates.CXGate()))
            else:
                return None
        return None if self.is_discrete and any(op.name == "rz" for op in result) else result

    def _error(self, op: Op) -> float:
        if self._target is None or op.name not in self._target:
            return 0.0
        places = self._target[op.name]
        return getattr(places.get(op.qubits, places.get(None)), "error", None) or 0.0

    def cost(self, ops: list[Op]) -> Cost:
        plain = [op for op in walk(ops) if not op.bodies and op.name != "barrier"]
        turns = [
            eighths
            for op in plain
            if self.is_fault_tolerant and len(op.qubits) == 1 and op.matrix is not None
            for _, eighths in _turns(op.matrix)
        ]
        return Cost(
            two_qubit_gates(ops),
            sum(len(op.qubits) > 2 for op in plain),
            sum(round(eighths) % 2 for eighths in turns if _is_whole(eighths)),
            sum(not _is_whole(eighths) for eighths in turns),
            math.fsum(map(self._error, plain)),
        )
