"""Circuits as plain lists of operations on numbered bits, which is what the passes work on."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import qiskit
from qiskit.circuit import (
    AnnotatedOperation,
    CircuitInstruction,
    ControlFlowOp,
    Gate,
    IfElseOp,
    QuantumCircuit,
)
from qiskit.circuit.library import UnitaryGate
from qiskit.converters import dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from qiskit_epoc import checks
from qiskit_epoc.control.search import MAX_QUBITS
from qiskit_epoc.linalg import apply
from qiskit_epoc.transpiler.gates import PulseGate

QISKIT_1 = qiskit.__version__.startswith("1.")

# A wire that keeps everything classical in order, whichever variables it touches.
CLASSICAL_ORDER = -1


@dataclass(frozen=True, slots=True, eq=False)
class Op:
    """A gate with a ``matrix``, or any other Qiskit ``operation``.

    A gate that was made here has no ``operation``. Control flow has ``bodies``, in the numbering
    of the outermost circuit, and ``scope`` numbers the classical bits that it can see.
    """

    qubits: tuple[int, ...]
    matrix: np.ndarray | None = None
    operation: Any = None
    clbits: tuple[int, ...] = ()
    bodies: tuple[list[Op], ...] = ()
    scope: Mapping[Any, int] | None = None

    @property
    def name(self) -> str:
        return "block" if self.operation is None else self.operation.name

    @property
    def wires(self) -> tuple[int, ...]:
        """Qubits as themselves and classical bits as negative numbers."""
        if self.scope is None:
            return self.qubits + tuple(-2 - clbit for clbit in self.clbits)
        return (*self.qubits, CLASSICAL_ORDER, *(-2 - clbit for clbit in self.scope.values()))

    def on(self, places: Sequence[int] | Mapping[int, int]) -> Op:
        """The same operation with each qubit q moved to ``places[q]``."""
        bodies = tuple([op.on(places) for op in body] for body in self.bodies)
        qubits = tuple(places[qubit] for qubit in self.qubits)
        return Op(qubits, self.matrix, self.operation, self.clbits, bodies, self.scope)


def unitary_of(ops: Iterable[Op], qubits: Sequence[int]) -> np.ndarray:
    levels = (2,) * len(qubits)
    total = np.eye(2 ** len(qubits), dtype=complex)
    for op in ops:
        assert op.matrix is not None
        total = apply(op.matrix, [qubits.index(qubit) for qubit in op.qubits], total, levels)
    return total


def fuse(ops: Sequence[Op], qubits: Sequence[int] | None = None) -> Op:
    """One gate that does what the gates ``ops`` do in turn."""
    if qubits is None:
        if len(ops) == 1:
            return ops[0]
        qubits = sorted({qubit for op in ops for qubit in op.qubits})
    return Op(tuple(qubits), unitary_of(ops, qubits))


def walk(ops: Iterable[Op]) -> Iterator[Op]:
    """Every operation, those in bodies too."""
    for op in ops:
        yield op
        for body in op.bodies:
            yield from walk(body)


def transform(ops: list[Op], change: Callable[[list[Op]], list[Op]]) -> list[Op]:
    """Apply ``change`` to the circuit and to every body in it."""
    return change(
        [
            replace(op, bodies=tuple(transform(body, change) for body in op.bodies))
            if op.bodies
            else op
            for op in ops
        ]
    )


def _matrix(operation: Any) -> np.ndarray | None:
    if isinstance(operation, PulseGate):
        return operation.unitary
    if not isinstance(operation, Gate | AnnotatedOperation) or operation.num_qubits > MAX_QUBITS:
        return None
    if any(getattr(value, "parameters", None) for value in operation.params):
        return None
    try:
        matrix = Operator(operation).data
    except QiskitError:  # An opaque gate.
        return None
    return checks.unitary(f"The gate {operation.name!r}", matrix, operation.num_qubits)


def _as_control_flow(item: Any) -> Any:
    """Qiskit 1 lets any instruction carry a condition."""
    operation = item.operation.to_mutable()
    condition, operation._condition = operation._condition, None
    body = QuantumCircuit(list(item.qubits), list(item.clbits))
    body.append(operation, item.qubits, item.clbits)
    return IfElseOp(condition, body)


def read(
    circuit: QuantumCircuit,
    qubits: Sequence[int] | None = None,
    clbits: Sequence[int] | None = None,
    outer_scope: Mapping[Any, int] | None = None,
) -> list[Op]:
    """The operations of ``circuit``, whose bits have the numbers ``qubits`` and ``clbits``."""
    qubit_at = dict(zip(circuit.qubits, qubits or range(circuit.num_qubits), strict=True))
    scope = dict(outer_scope or {})
    scope.update(zip(circuit.clbits, clbits or range(circuit.num_clbits), strict=True))
    standard: dict[tuple[Any, ...], tuple[Any, np.ndarray | None]] = {}
    ops = []
    for item in circuit.data:
        on = tuple([qubit_at[qubit] for qubit in item.qubits])
        if item.is_standard_gate() and not item.label and not _conditioned(item):
            # Standard gates repeat, and making their Python objects is the slow part.
            same = item.name, *item.params
            if same not in standard:
                standard[same] = item.operation, _matrix(item.operation)
            operation, matrix = standard[same]
            ops.append(Op(on, matrix, operation))
            continue
        operation, bits = item.operation, tuple(scope[clbit] for clbit in item.clbits)
        if not isinstance(operation, ControlFlowOp) and _conditioned(item):
            operation = _as_control_flow(item)
        if isinstance(operation, ControlFlowOp):
            bodies = tuple(read(block, on, bits, scope) for block in operation.blocks)
            ops.append(Op(on, None, operation, bits, bodies, scope))
        elif operation.name in ("store", "break_loop", "continue_loop"):
            ops.append(Op(on, None, operation, bits, scope=scope))
        else:
            ops.append(Op(on, _matrix(operation), operation, bits))
    return ops


def _conditioned(item: Any) -> bool:
    return QISKIT_1 and item.condition is not None


def read_dag(dag: DAGCircuit) -> list[Op]:
    return read(dag_to_circuit(dag, copy_operations=False))


def _operation(op: Op) -> Any:
    if op.operation is None:
        return UnitaryGate(op.matrix, check_input=False)
    if not op.bodies:
        return op.operation
    blocks = []
    for block, body in zip(op.operation.blocks, op.bodies, strict=True):
        qubits = dict(zip(op.qubits, block.qubits, strict=True))
        clbits = dict(zip(op.clbits, block.clbits, strict=True))
        blocks.append(block.copy_empty_like())
        for inner in body:
            on, bits = [qubits[q] for q in inner.qubits], [clbits[c] for c in inner.clbits]
            blocks[-1]._append(CircuitInstruction(_operation(inner), on, bits))
    return op.operation.replace_blocks(blocks)


def write(ops: Iterable[Op], dag: DAGCircuit) -> list[Any]:
    """Append ``ops`` to ``dag``, and return their nodes."""
    qubits, clbits = list(dag.qubits), list(dag.clbits)
    return [
        dag.apply_operation_back(
            _operation(op),
            tuple([qubits[qubit] for qubit in op.qubits]),
            tuple([clbits[clbit] for clbit in op.clbits]),
            check=False,
        )
        for op in ops
    ]


def rewritten(dag: DAGCircuit, ops: Iterable[Op]) -> DAGCircuit:
    """A circuit with the bits and global phase of ``dag``, and the operations ``ops``."""
    result = dag.copy_empty_like()
    write(ops, result)
    return result
