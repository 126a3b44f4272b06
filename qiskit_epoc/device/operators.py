"""Operators written as text, such as ``"adag0*a1 + a0*adag1"`` or ``"XX"``.

The text is parsed into a tree and the tree is walked here. Nothing in it is ever run.
"""

from __future__ import annotations

import ast
import math
import re
import warnings
from collections.abc import Sequence

import numpy as np

from qiskit_epoc.support.errors import EpocError
from qiskit_epoc.support.linalg import PAULIS, embed

MAX_LENGTH = 2000
_GRAMMAR = (
    "Use numbers, + - * /, whole powers and brackets with I, X, Y, Z, a, adag and n, "
    "each followed by its qubit's number, as in X0*X1."
)


def _single(name: str, levels: int) -> np.ndarray:
    lowering = np.diag(np.sqrt(np.arange(1, levels)), 1)
    if name in "XYZ":  # On the two lowest levels.
        return np.pad(PAULIS["XYZ".index(name)], (0, levels - 2))
    number = np.diag(np.arange(levels))
    return {"I": np.eye(levels), "a": lowering, "adag": lowering.T, "n": number}[name]


def _named(name: str, qubits: Sequence[int], levels: Sequence[int]) -> np.ndarray:
    match = re.fullmatch(r"(adag|[IXYZan])([0-9]{0,6})", name)
    if match and (int(match[2]) in qubits if match[2] else len(qubits) == 1):
        position = qubits.index(int(match[2])) if match[2] else 0
        return embed(_single(match[1], levels[position]), [position], levels)
    if re.fullmatch("[IXYZ]{2}", name) and len(qubits) == 2:
        return np.kron(_single(name[0], levels[1]), _single(name[1], levels[0]))
    raise ValueError(f"{name!r} is not an operator on the qubits {list(qubits)}")


def _value(node: ast.expr, qubits: Sequence[int], levels: Sequence[int]) -> np.ndarray:
    identity = np.eye(math.prod(levels), dtype=complex)
    match node:
        case ast.Constant(int() | float() | complex() as number):
            return number * identity
        case ast.Name(name):
            return _named(name, qubits, levels)
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
            return (-1 if isinstance(sign, ast.USub) else 1) * _value(operand, qubits, levels)
        case ast.BinOp(left, ast.Add() | ast.Sub() as sign, right):
            first, second = _value(left, qubits, levels), _value(right, qubits, levels)
            return first + second if isinstance(sign, ast.Add) else first - second
        case ast.BinOp(left, ast.Mult(), right):
            return _value(left, qubits, levels) @ _value(right, qubits, levels)
        case ast.BinOp(left, ast.Div(), ast.Constant(int() | float() as divisor)) if divisor:
            return _value(left, qubits, levels) / divisor
        case ast.BinOp(left, ast.Pow(), ast.Constant(int() as power)) if power <= 8:
            return np.linalg.matrix_power(_value(left, qubits, levels), power)
    raise ValueError(f"{ast.unparse(node)[:40]!r} is not allowed")


def parse_operator(
    name: str, text: str, qubits: Sequence[int], levels: Sequence[int]
) -> np.ndarray:
    """The matrix of ``text``. A Pauli pair's last letter is for ``qubits[0]``, as in Qiskit."""
    if len(text) > MAX_LENGTH:
        raise EpocError(f"{name} is over {MAX_LENGTH} characters long. Give it as a matrix.")
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            return _value(ast.parse(text.strip(), mode="eval").body, qubits, levels)
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError) as error:
        cause = getattr(error, "msg", None) or str(error) or "it nests too deeply"
        raise EpocError(f"{name}, {text[:60]!r}, cannot be read: {cause}. {_GRAMMAR}") from None
