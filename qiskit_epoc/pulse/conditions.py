"""Conditions on classical bits, as plain data.

A condition is an integer, ``("bits", least significant, ..., most significant)``, or
``(operator, left, right)`` with a key of ``OPERATORS`` and two conditions.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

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
}


def evaluate(condition: Any, clbits: int) -> int:
    """The value of ``condition``, where bit k of ``clbits`` is classical bit k."""
    if isinstance(condition, int):
        return condition
    name, *operands = condition
    if name == "bits":
        return sum((clbits >> bit & 1) << place for place, bit in enumerate(operands))
    return int(OPERATORS[name](*(evaluate(operand, clbits) for operand in operands)))


def checked(value: Any) -> Any:
    """A condition from the lists that JSON makes of one."""
    if isinstance(value, int):
        return value
    name, *operands = value
    if name == "bits" and all(isinstance(bit, int) and bit >= 0 for bit in operands):
        return name, *operands
    if name not in OPERATORS or len(operands) != 2:
        raise ValueError(f"a condition has the operator {name!r}")
    return name, *map(checked, operands)
