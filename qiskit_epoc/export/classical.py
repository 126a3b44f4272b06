"""A schedule's bits, variables and conditions in OpenQASM 3."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from qiskit_epoc.pulse.events import Branch, Store
from qiskit_epoc.support.errors import require

if TYPE_CHECKING:
    from qiskit_epoc.pulse.schedule import Schedule

PLAIN_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]*")
# OpenPulse's words, OpenQASM's constants, and the names that the export makes.
_TAKEN_NAME = re.compile(
    r"(port|frame|waveform|samples|register)(_.*)?|(variable|pass|stored)_\d+"
    r"|newframe|play|capture|shift_phase|pi|tau|euler|U"
)
_COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
_LOGIC = ("&&", "||")
_LEAST_WIDTH = 32


def _is_free(name: str) -> bool:
    """Whether a register may keep its name. The parser knows the keywords."""
    if not PLAIN_NAME.fullmatch(name) or _TAKEN_NAME.fullmatch(name):
        return False
    parser = require("openqasm3.parser", extra="openpulse")
    lexer = parser.qasm3Lexer(parser.InputStream(name))
    return bool(lexer.nextToken().type == lexer.Identifier)


def _leaves(condition: Any) -> Iterator[Any]:
    """The numbers, bits and variables in a condition."""
    if isinstance(condition, int) or condition[0] in ("bits", "variable"):
        yield condition
    else:
        for operand in condition[1:]:
            yield from _leaves(operand)


def _conditions(schedule: Schedule) -> Iterator[Any]:
    for event in schedule.templates:
        if isinstance(event, Store):
            yield from (event.target, event.value)
        elif isinstance(event, Branch):
            yield from () if event.condition is None else (event.condition,)
            for body in event.bodies:
                yield from _conditions(body)


class Classical:
    """Declares the registers and variables in ``program``, and writes expressions on them.

    All numbers are unsigned and of one width, the greatest that occurs. A condition masks each
    result that could overflow its own type, so wrapping round at that width changes nothing.
    """

    def __init__(self, oqpy: Any, program: Any, schedule: Schedule) -> None:
        self._oqpy, self._program = oqpy, program
        self._ast = require("openpulse.ast", extra="openpulse")
        self.bits: list[Any] = []
        self._registers: dict[tuple[int, ...], Any] = {}
        for index, (name, size) in enumerate(schedule.register_sizes()):
            if size:
                register = oqpy.BitVar[size](name=name if _is_free(name) else f"register_{index}")
                program.declare(register)
                self._registers[tuple(range(len(self.bits), len(self.bits) + size))] = register
                self.bits += [register[place] for place in range(size)]
        leaves = [leaf for condition in _conditions(schedule) for leaf in _leaves(condition)]
        widths = [leaf.bit_length() if isinstance(leaf, int) else len(leaf) - 1 for leaf in leaves]
        self._width, self._stores = max([_LEAST_WIDTH, *widths]), 0
        places = [leaf for leaf in leaves if not isinstance(leaf, int)]
        self._variables = {
            number: self._declared(f"variable_{number}", 0)
            for number in sorted({place[1] for place in places if place[0] == "variable"})
        }

    def _declared(self, name: str, value: Any) -> Any:
        variable = self._oqpy.UintVar[self._width](value, name)
        self._program.declare(variable)
        return variable

    def _node(self, value: Any) -> Any:
        return value.to_ast(self._program)

    def _binary(self, sign: str, left: Any, right: Any) -> Any:
        return self._ast.BinaryExpression(self._ast.BinaryOperator[sign], left, right)

    def _unsigned(self, node: Any, width: int) -> Any:
        return self._ast.Cast(self._ast.UintType(self._ast.IntegerLiteral(width)), node)

    def number(self, condition: Any) -> Any:
        if isinstance(condition, int):
            return self._ast.IntegerLiteral(int(condition))
        name, *operands = condition
        if name == "variable":
            return self._node(self._variables[operands[0]])
        if name in _COMPARISONS + _LOGIC:
            return self._unsigned(self.truth(condition), self._width)
        if name != "bits":
            return self._binary(name, *map(self.number, operands))
        if tuple(operands) in self._registers:
            register = self._node(self._registers[tuple(operands)])
            return self._unsigned(self._unsigned(register, len(operands)), self._width)
        if len(operands) == 1:
            return self._unsigned(self.truth(condition), self._width)
        total: Any = 0
        for place, bit in enumerate(operands):
            total = "|", total, ("<<", ("bits", bit), place)
        return self.number(total)

    def _compared(self, condition: Any) -> Any:
        """A bit or a register compares with a number as it is, which every compiler takes."""
        if not isinstance(condition, int) and condition[0] == "bits":
            if len(condition) == 2:
                return self._node(self.bits[condition[1]])
            if condition[1:] in self._registers:
                return self._node(self._registers[condition[1:]])
        return self.number(condition)

    def truth(self, condition: Any) -> Any:
        """Whether ``condition`` is not zero."""
        name, *operands = ("",) if isinstance(condition, int) else condition
        if name in _LOGIC:
            return self._binary(name, *map(self.truth, operands))
        if name not in _COMPARISONS:
            return self.truth(("!=", condition, 0))
        left, right = operands
        side = self._compared if isinstance(right, int) else self.number
        return self._binary(name, side(left), self.number(right))

    def is_among(self, condition: Any, values: tuple[int, ...]) -> Any:
        is_boolean = not isinstance(condition, int) and condition[0] in _COMPARISONS + _LOGIC
        if is_boolean and values == (1,):
            return self.truth(condition)
        test: Any = "==", condition, values[0]
        for value in values[1:]:
            test = "||", test, ("==", condition, value)
        return self.truth(test)

    def store(self, event: Store) -> None:
        (kind, *places), program = event.target, self._program
        if kind == "variable":
            program.set(self._variables[places[0]], self.number(event.value))
        elif len(places) == 1:
            program.set(self.bits[places[0]], self.truth(event.value))
        else:
            # The value may read the bits that it is about to replace.
            value = self._node(self._declared(f"stored_{self._stores}", self.number(event.value)))
            self._stores += 1
            for place, bit in enumerate(places):
                masked = self._binary("&", value, self.number(1 << place))
                program.set(self.bits[bit], self._binary("!=", masked, self.number(0)))
