"""Qiskit's conditions and stores, as a schedule holds them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from qiskit.circuit import (
    CASE_DEFAULT,
    ClassicalRegister,
    Clbit,
    ForLoopOp,
    IfElseOp,
    Qubit,
    SwitchCaseOp,
)
from qiskit.circuit.classical import expr, types

from qiskit_epoc.circuit.ops import Op
from qiskit_epoc.pulse.events import Store
from qiskit_epoc.support.errors import EpocError

_BINARY = {
    "BIT_AND": "&",
    "BIT_OR": "|",
    "BIT_XOR": "^",
    "LOGIC_AND": "&&",
    "LOGIC_OR": "||",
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
    "DIV": "/",
}

Variables = dict[expr.Var, int]  # Their numbers. Names will not do, since a body may reuse one.


def _mask(node: Any) -> int:
    return (1 << getattr(node.type, "width", 1)) - 1


def _expression(node: Any, scope: Mapping[Any, int], variables: Variables) -> Any:
    def inner(operand: Any) -> Any:
        return _expression(operand, scope, variables)

    if node.type.kind not in (types.Bool, types.Uint):
        what = f"variable {node.name!r}" if isinstance(node, expr.Var) else f"expression {node}"
        raise EpocError(
            f"The {what} is a {node.type.kind.__name__}, which a schedule cannot hold. "
            "Use bits and whole numbers: the types Bool and Uint."
        )
    if isinstance(node, expr.Var) and node.standalone:
        return "variable", variables.setdefault(node, len(variables))
    if isinstance(node, expr.Var):
        return _condition(node.var, scope, variables)
    if isinstance(node, expr.Value):
        return int(node.value)
    if isinstance(node, expr.Cast):
        operand = inner(node.operand)
        return ("!=", operand, 0) if node.type.kind is types.Bool else ("&", operand, _mask(node))
    if isinstance(node, expr.Unary) and node.op.name.endswith("NOT"):
        return "^", inner(node.operand), _mask(node)
    if isinstance(node, expr.Index):
        return "&", (">>", inner(node.target), inner(node.index)), 1
    if isinstance(node, expr.Binary) and node.op.name in _BINARY:
        name = _BINARY[node.op.name]
        result = name, inner(node.left), inner(node.right)
        return ("&", result, _mask(node)) if name in ("<<", "+", "-", "*") else result
    raise EpocError(
        f"The expression {node} cannot be scheduled. "
        "Write it with comparisons, logic, shifts and the four operations of arithmetic."
    )


def _condition(value: Any, scope: Mapping[Any, int], variables: Variables) -> Any:
    if isinstance(value, Clbit):
        return "bits", scope[value]
    if isinstance(value, ClassicalRegister):
        return "bits", *(scope[bit] for bit in value)
    if isinstance(value, tuple):
        return "==", _condition(value[0], scope, variables), int(value[1])
    return _expression(value, scope, variables)


def _bits_read(value: Any) -> list[Clbit]:
    if isinstance(value, expr.Expr):
        return [bit for variable in expr.iter_vars(value) for bit in _bits_read(variable.var)]
    if isinstance(value, tuple):
        return _bits_read(value[0])
    if isinstance(value, ClassicalRegister):
        return list(value)
    return [value] if isinstance(value, Clbit) else []


def narrowed(op: Op) -> Op:
    """``op`` with only the bits that it uses in its scope, so that it waits for no others."""
    if op.scope is None:
        return op
    parts = (getattr(op.operation, n, None) for n in ("condition", "target", "lvalue", "rvalue"))
    used = {*op.clbits, *(op.scope[bit] for part in parts for bit in _bits_read(part))}
    return replace(op, scope={bit: number for bit, number in op.scope.items() if number in used})


def spanning(op: Op, qubits: Iterable[int]) -> Op:
    """Control flow on ``qubits`` too. So is that within it, or gates could slip past a break."""
    span = (*op.qubits, *sorted(set(qubits).difference(op.qubits)))
    if op.scope is None or op.name == "store":
        return op
    if not op.bodies:
        return replace(op, qubits=span, operation=type(op.operation)(len(span), len(op.clbits)))
    extra, blocks = [Qubit() for _ in span[len(op.qubits) :]], []
    for block in op.operation.blocks:
        blocks.append(block.copy())
        blocks[-1].add_bits(extra)
    bodies = tuple([spanning(inner, span) for inner in body] for body in op.bodies)
    return replace(op, qubits=span, operation=op.operation.replace_blocks(blocks), bodies=bodies)


def storing(op: Op, variables: Variables) -> Store:
    """A store into one bit of a number rewrites the whole number."""
    place, scope = op.operation.lvalue, op.scope or {}
    whole = place.target if isinstance(place, expr.Index) else place
    target = _expression(whole, scope, variables)
    value = _expression(op.operation.rvalue, scope, variables)
    if whole is not place:
        bit = "&", ("<<", 1, _expression(place.index, scope, variables)), _mask(whole)
        value = "|", ("&", target, ("^", bit, _mask(whole))), ("*", value, bit)
    return Store(0, target, value)


def branching(op: Op, variables: Variables) -> tuple[str, Any, tuple[tuple[int, ...] | None, ...]]:
    """The kind, condition and cases of a ``Branch`` for a control-flow operation."""
    operation, scope = op.operation, op.scope or {}
    if isinstance(operation, ForLoopOp):
        return "for", None, ()
    if isinstance(operation, IfElseOp):
        return (
            "switch",
            _condition(operation.condition, scope, variables),
            ((1,), None)[: len(op.bodies)],
        )
    if isinstance(operation, SwitchCaseOp):
        cases = tuple(
            None if any(value is CASE_DEFAULT for value in values) else tuple(map(int, values))
            for values, _ in operation.cases_specifier()
        )
        return "switch", _condition(operation.target, scope, variables), cases
    if op.name == "while_loop":
        return "while", _condition(operation.condition, scope, variables), ()
    raise EpocError(
        f"The instruction {op.name!r} cannot be scheduled. Transpile the circuit first."
    )
