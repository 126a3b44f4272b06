"""Conditions on classical bits and variables, as plain data.

A condition is an integer, ``("bits", least significant, ..., most significant)``,
``("variable", number)``, or ``(operator, left, right)`` with a key of ``OPERATORS`` and two
conditions. ``&&`` and ``||`` look at their right side only if it matters.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from typing import Any

from qiskit_epoc.support.errors import EpocError


def _divide(value: int, divisor: int) -> int:
    if not divisor:
        raise EpocError("The circuit divides by zero in some shot. Test the divisor first.")
    return value // divisor


OPERATORS: dict[str, Callable[[int, int], int]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "&": operator.and_,
    "|": operator.or_,
    "^": operator.xor,
    ">>": operator.rshift,
    "<<": lambda value, shift: value << min(shift, 1 << 16),
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": _divide,
    "&&": lambda left, right: bool(left and right),
    "||": lambda left, right: bool(left or right),
}


def evaluate(condition: Any, clbits: int, variables: Mapping[int, int]) -> int:
    """The value of ``condition``, where bit k of ``clbits`` is classical bit k."""
    if isinstance(condition, int):
        return condition
    name, *operands = condition
    if name == "bits":
        return sum((clbits >> bit & 1) << place for place, bit in enumerate(operands))
    if name == "variable":
        return variables.get(operands[0], 0)
    left = evaluate(operands[0], clbits, variables)
    if name == ("||" if left else "&&"):
        return int(bool(left))
    return int(OPERATORS[name](left, evaluate(operands[1], clbits, variables)))


def bits_in(condition: Any) -> set[int]:
    if isinstance(condition, int):
        return set()
    name, *operands = condition
    return set(operands) if name == "bits" else set().union(*map(bits_in, operands))


def checked(value: Any) -> Any:
    """A condition from the lists that JSON makes of one."""
    if isinstance(value, int):
        return value
    name, *operands = value
    is_place = name == "bits" or (name == "variable" and len(operands) == 1)
    if is_place and all(isinstance(bit, int) and bit >= 0 for bit in operands):
        return name, *operands
    if name not in OPERATORS or len(operands) != 2:
        raise ValueError(f"a condition has the operator {name!r}")
    return name, *map(checked, operands)
