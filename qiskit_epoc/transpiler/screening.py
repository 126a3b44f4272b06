"""Catching what Qiskit's own passes would silently get wrong.

They know gates by name, so a user's own gate called ``x`` would become Qiskit's X. They also
synthesise a matrix without asking whether it is unitary, and fail on one that was rounded.
"""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import qiskit
from qiskit.circuit import AnnotatedOperation, ControlFlowOp, Gate, Instruction, QuantumCircuit
from qiskit.circuit.library import UnitaryGate, get_standard_gate_name_mapping
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import TransformationPass
from qiskit.transpiler.passes import HLSConfig
from qiskit.transpiler.passes.synthesis.plugin import HighLevelSynthesisPlugin

from qiskit_epoc.support import checks
from qiskit_epoc.support.errors import EpocError

MAX_GATES = 20_000_000
MAX_NESTING = 100
_STANDARD_NAMES = frozenset(get_standard_gate_name_mapping())
_WIDE_NAMES = ("ccx", "ccz", "cswap", "rccx")
# Qiskit's two-qubit decomposition wants 1e-13, also of a product of several gates.
_EXACT = 1e-14
# These replace the whole circuit by a matrix on three qubits or more. qiskit-dynamics needs 1.3.0.
LOSES_CIRCUITS = qiskit.__version__ in ("1.3.0", "1.3.1")


def polished(name: str, matrix: np.ndarray, num_qubits: int) -> np.ndarray:
    """The unitary that ``matrix`` was rounded from: the nearest one, or else itself."""
    checked = checks.unitary(name, matrix, num_qubits)
    if np.abs(checked.conj().T @ checked - np.eye(len(checked))).max() <= _EXACT:
        return matrix
    left, _, right = np.linalg.svd(checked)
    return left @ right


class Screen:
    """Polishes matrices, and counts gates as they unfold.

    With ``rename``, users' gates that have a standard name get another. With ``define_wide``,
    a matrix on three qubits or more becomes a gate with the same definition.
    """

    def __init__(self, *, rename: bool = True, define_wide: bool = False) -> None:
        self._gates, self._rename, self._define_wide = 0, rename, define_wide

    def count(self, gates: int) -> None:
        self._gates += gates
        if self._gates > MAX_GATES:
            raise EpocError(f"The circuit unfolds to over {MAX_GATES:,} gates. Split it.")

    def operation(self, operation: Any, depth: int = 0) -> Any:
        """``operation`` itself if it needs no change."""
        if depth > MAX_NESTING:
            raise EpocError(
                f"{operation.name!r} is nested over {MAX_NESTING} deep. Flatten the circuit."
            )
        if isinstance(operation, UnitaryGate):
            given = operation.params[0]
            if (matrix := polished("A matrix gate", given, operation.num_qubits)) is not given:
                operation = copy.copy(operation)
                operation.params, operation.definition = [matrix], None
            if self._define_wide and operation.num_qubits > 2:
                body, operation = operation.definition, Gate("matrix", operation.num_qubits, [])
                operation.definition = body
        elif isinstance(operation, AnnotatedOperation):
            if (base := self.operation(operation.base_op, depth + 1)) is not operation.base_op:
                return AnnotatedOperation(base, operation.modifiers)
        elif isinstance(operation, ControlFlowOp):
            blocks = [self.circuit(block, depth + 1) for block in operation.blocks]
            if any(new is not old for new, old in zip(blocks, operation.blocks, strict=True)):
                return operation.replace_blocks(blocks)
        elif _is_defined_by_user(operation):
            body = operation.definition
            inner = None if body is None else self.circuit(body, depth + 1)
            if inner is not body or (self._rename and operation.name in _STANDARD_NAMES):
                operation = copy.copy(operation)
                operation.definition = inner
                if self._rename:
                    operation.name = f"own_{operation.name}"
        return operation

    def circuit(self, circuit: QuantumCircuit, depth: int = 0) -> QuantumCircuit:
        """``circuit`` itself if it needs no change."""
        self.count(len(circuit.data))
        result = circuit
        for index, item in enumerate(circuit.data):
            if item.is_standard_gate():
                continue
            if (changed := self.operation(given := item.operation, depth)) is not given:
                result = circuit.copy() if result is circuit else result
                result.data[index] = item.replace(operation=changed)
        return result


def _is_defined_by_user(operation: Any) -> bool:
    home = getattr(operation, "base_class", type(operation)).__module__
    return type(operation) in (Gate, Instruction) or (
        isinstance(operation, Gate) and not home.startswith(("qiskit.circuit.", "qiskit_epoc."))
    )


class ScreenGates(TransformationPass):
    def __init__(self, *, rename: bool = True, define_wide: bool = False) -> None:
        super().__init__()
        self._rename, self._define_wide = rename, define_wide

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        screen = Screen(rename=self._rename, define_wide=self._define_wide)
        screen.count(len(nodes := dag.op_nodes()))
        for node in (node for node in nodes if not node.is_standard_gate()):
            if (changed := screen.operation(given := node.op)) is not given:
                dag.substitute_node(node, changed)
        return dag


class _OwnDefinition(HighLevelSynthesisPlugin):
    def run(self, operation: Any, *args: Any, **options: Any) -> QuantumCircuit | None:
        return operation.definition if _is_defined_by_user(operation) else None


def guard_wide_gates(config: Any) -> None:
    """Gates on three qubits unfold in the first stage, which a backend reaches only this way."""
    guarded = copy.copy(config.hls_config) or HLSConfig()
    guarded.methods = {name: [_OwnDefinition()] for name in _WIDE_NAMES} | guarded.methods
    config.hls_config = guarded
