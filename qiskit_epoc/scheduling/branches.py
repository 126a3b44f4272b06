"""Qiskit's conditions, as a schedule's branches hold them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from qiskit.circuit import CASE_DEFAULT, ClassicalRegister, Clbit, ForLoopOp, IfElseOp, SwitchCaseOp
from qiskit.circuit.classical import expr, types

from qiskit_epoc.circuit.ops import Op
from qiskit_epoc.support.errors import EpocError

_BINARY = {
    "BIT_AND": "&",
    "BIT_OR": "|",
    "BIT_XOR": "^",
    "LOGIC_AND": "&",
    "LOGIC_OR": "|",
    "EQUAL": "==",
    "NOT_EQUAL": "!=",
    "LESS": "<",
    "LESS_EQUAL": "<=",
    "GREATER": ">",
    "GREATER_EQUAL": ">=",
    "SHIFT_LEFT": "<<",
    "SHIFT_RIGHT": ">>",
    "ADD": "+",
    "SUB": "-",
    "MUL": "*",
}


def _mask(node: Any) -> int:
    return (1 << getattr(node.type, "width", 1)) - 1


def _expression(node: Any, scope: Mapping[Any, int]) -> Any:
    if isinstance(node, expr.Var) and isinstance(node.var, Clbit | ClassicalRegister):
        return _condition(node.var, scope)
    if isinstance(node, expr.Value) and isinstance(node.value, int):
        return int(node.value)
    if isinstance(node, expr.Cast) and node.type.kind in (types.Bool, types.Uint):
        operand = _expression(node.operand, scope)
        return ("!=", operand, 0) if node.type.kind is types.Bool else ("&", operand, _mask(node))
    if isinstance(node, expr.Unary) and node.op.name.endswith("NOT"):
        return "^", _expression(node.operand, scope), _mask(node)
    if isinstance(node, expr.Index):
        return "&", (">>", _expression(node.target, scope), _expression(node.index, scope)), 1
    if isinstance(node, expr.Binary) and node.op.name in _BINARY:
        name = _BINARY[node.op.name]
        result = name, _expression(node.left, scope), _expression(node.right, scope)
        return ("&", result, _mask(node)) if name in ("<<", "+", "-", "*") else result
    raise EpocError(
        f"The condition {node} cannot be scheduled. "
        "Write it with classical bits, registers and whole numbers."
    )


def _condition(value: Any, scope: Mapping[Any, int]) -> Any:
    if isinstance(value, Clbit):
        return "bits", scope[value]
    if isinstance(value, ClassicalRegister):
        return "bits", *(scope[bit] for bit in value)
    if isinstance(value, tuple):
        return "==", _condition(value[0], scope), int(value[1])
    return _expression(value, scope)


def branching(op: Op) -> tuple[str, Any, tuple[tuple[int, ...] | None, ...]]:
    """The kind, condition and cases of a ``Branch`` for a control-flow operation."""
    operation, scope = op.operation, op.scope or {}
    if isinstance(operation, ForLoopOp):
        return "for", None, ()
    if isinstance(operation, IfElseOp):
        return "switch", _condition(operation.condition, scope), ((1,), None)[: len(op.bodies)]
    if isinstance(operation, SwitchCaseOp):
        cases = tuple(
            None if any(value is CASE_DEFAULT for value in values) else tuple(map(int, values))
            for values, _ in operation.cases_specifier()
        )
        return "switch", _condition(operation.target, scope), cases
    if op.name == "while_loop":
        return "while", _condition(operation.condition, scope), ()
    raise EpocError(
        f"The instruction {op.name!r} cannot be scheduled. Transpile the circuit first."
    )
