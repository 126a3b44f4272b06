"""From Qiskit's circuits to operations, and back."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import chain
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
    Store,
)
from qiskit.circuit.classical import expr
from qiskit.circuit.library import UnitaryGate
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from qiskit_epoc.circuit.gates import MatrixGate, PulseGate
from qiskit_epoc.circuit.ops import Op, transform
from qiskit_epoc.circuit.parameters import unbound_names
from qiskit_epoc.circuit.tape import Tape
from qiskit_epoc.control.search import MAX_QUBITS
from qiskit_epoc.support.errors import EpocError
from qiskit_epoc.transpiler.screening import polished
from qiskit_epoc.variational.gate import ParametricGate

QISKIT_1 = qiskit.__version__.startswith("1.")
MAX_FOR_PASSES = 100_000
EXITS = ("break_loop", "continue_loop")


def _matrix(operation: Any) -> np.ndarray | None:
    if isinstance(operation, MatrixGate):
        return operation.unitary
    if not isinstance(operation, Gate | AnnotatedOperation) or operation.num_qubits > MAX_QUBITS:
        return None
    if any(getattr(value, "parameters", None) for value in operation.params):
        return None
    if any(isinstance(value, float) and not abs(value) < np.inf for value in operation.params):
        raise EpocError(f"The gate {operation.name!r} holds NaN or infinity. Give finite angles.")
    try:
        matrix = Operator(operation).data
    except QiskitError:  # An opaque gate.
        return None
    return polished(f"The gate {operation.name!r}", matrix, operation.num_qubits)


def _as_control_flow(item: Any) -> Any:
    """Qiskit 1 lets any instruction carry a condition."""
    operation = item.operation.to_mutable()
    condition, operation._condition = operation._condition, None  # noqa: SLF001
    body = QuantumCircuit(list(item.qubits), list(item.clbits))
    body.append(operation, item.qubits, item.clbits)
    return IfElseOp(condition, body)


def _read_item(item: Any, on: tuple[int, ...], scope: Mapping[Any, int]) -> Op:
    operation, bits = item.operation, tuple([scope[clbit] for clbit in item.clbits])
    if QISKIT_1 and item.condition is not None and not isinstance(operation, ControlFlowOp):
        operation = _as_control_flow(item)
    elif type(operation) is ParametricGate:
        return Op(on, operation.bound_matrix(), operation)
    elif item.is_standard_gate() and all(type(v) is float and abs(v) < np.inf for v in item.params):
        return Op(on, item.matrix if len(on) <= MAX_QUBITS else None, operation)
    if isinstance(operation, ControlFlowOp):
        bodies = tuple(read(block, on, bits, scope) for block in operation.blocks)
        return Op(on, None, operation, bits, bodies, scope)
    if operation.name in ("store", *EXITS):
        return Op(on, None, operation, bits, scope=scope)
    return Op(on, _matrix(operation), operation, bits)


def read_tape(
    circuit: QuantumCircuit,
    qubits: Sequence[int] | None = None,
    clbits: Sequence[int] | None = None,
    outer_scope: Mapping[Any, int] | None = None,
) -> Tape:
    """The operations of ``circuit``, whose bits have the numbers ``qubits`` and ``clbits``."""
    qubit_at = dict(zip(circuit.qubits, qubits or range(circuit.num_qubits), strict=True))
    scope = dict(outer_scope or {})
    scope.update(zip(circuit.clbits, clbits or range(circuit.num_clbits), strict=True))
    kinds: list[Op] = []
    places: list[tuple[int, ...]] = []
    kind_of: dict[Any, int] = {}
    place_of: dict[Any, int] = {}
    kind_ids: list[int] = []
    place_ids: list[int] = []
    # This loop bounds how fast a schedule can be built, so it does as little as it can.
    slices = (circuit.data[start : start + 256] for start in range(0, len(circuit.data), 256))
    for item in chain.from_iterable(slices):
        on = item.qubits
        if (place := place_of.get(on)) is None:
            place = place_of[on] = len(places)
            places.append(tuple([qubit_at[qubit] for qubit in on]))
        if item.is_standard_gate() and not (QISKIT_1 and item.condition):
            same: Any = (item.name, item.label, *item.params)
        elif isinstance(operation := item.operation, PulseGate) and not (
            QISKIT_1 and item.condition
        ):
            same = id(operation.design), id(operation.unitary)
        else:
            same = len(kind_ids)
        if (kind := kind_of.get(same)) is None:
            kind = kind_of[same] = len(kinds)
            kinds.append(_read_item(item, places[place], scope))
        kind_ids.append(kind)
        place_ids.append(place)
    return Tape(kinds, places, np.array(kind_ids, np.int64), np.array(place_ids, np.int64))


def read(circuit: QuantumCircuit, *numbering: Any) -> list[Op]:
    return read_tape(circuit, *numbering).ops()


def read_dag(dag: DAGCircuit) -> list[Op]:
    return read(dag_to_circuit(dag, copy_operations=False))


def _leaves_early(body: list[Op]) -> bool:
    return any(
        op.name in EXITS or (not op.name.endswith("_loop") and any(map(_leaves_early, op.bodies)))
        for op in body
    )


def _counting(loop: Op, counter: expr.Var, index: int) -> Op:
    if not 0 <= index < 2**counter.type.width:
        raise EpocError(
            f"A for loop counts to {index}, which its variable {counter.name!r} of "
            f"{counter.type.width} bits cannot hold. Widen the variable, and count from 0 up."
        )
    return Op((), None, Store(counter, expr.Value(int(index), counter.type)), scope=loop.scope)


def _passes(op: Op) -> tuple[list[Op], ...]:
    indices, counter, block = op.operation.params
    if len(indices) > MAX_FOR_PASSES:
        raise EpocError(
            f"A for loop has {len(indices):,} passes, and the limit is {MAX_FOR_PASSES:,}."
        )
    if isinstance(counter, expr.Var):
        return tuple([_counting(op, counter, index), *op.bodies[0]] for index in indices)
    if counter is None or counter not in block.parameters:
        return op.bodies * len(indices)
    blocks = (block.assign_parameters({counter: index}) for index in indices)
    return tuple(_unroll_loops(read(bound, op.qubits, op.clbits, op.scope)) for bound in blocks)


def _unroll_loops(ops: list[Op]) -> list[Op]:
    """Write out ``for`` loops. One that can end early stays, with one body for each pass."""

    def unroll(body: list[Op]) -> list[Op]:
        result: list[Op] = []
        for op in body:
            if op.name != "for_loop" or not op.bodies:
                result.append(op)
            elif _leaves_early(op.bodies[0]):
                result.append(replace(op, bodies=_passes(op)))
            else:
                result += (inner for one_pass in _passes(op) for inner in one_pass)
        return result

    return transform(ops, unroll)


def _refuse_inputs(circuit: QuantumCircuit) -> None:
    idle = set(circuit_to_dag(circuit, copy_operations=False).idle_wires())
    for variable in chain(circuit.iter_input_vars(), circuit.iter_captured_vars()):
        if variable not in idle:
            raise EpocError(
                f"The variable {variable.name!r} is an input, and a schedule takes none. "
                "Declare it with add_var and a value."
            )


def read_bound(circuit: QuantumCircuit) -> Tape:
    """The operations as they will play: with loops written out, and a value for every angle."""
    tape = read_tape(circuit)
    if circuit.num_input_vars or circuit.num_captured_vars:
        _refuse_inputs(circuit)
    if any(op.bodies for op in tape.kinds):
        tape = Tape.of(_unroll_loops(tape.ops()))
    if circuit.num_parameters and (names := unbound_names(tape.kinds)):
        listed = ", ".join(names[:10]) + (", ..." if len(names) > 10 else "")
        raise EpocError(f"Pulses need a value for {listed}. Call assign_parameters first.")
    return tape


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
            blocks[-1]._append(CircuitInstruction(_operation(inner), on, bits))  # noqa: SLF001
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
