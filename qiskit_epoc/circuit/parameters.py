"""Unbound parameters in a circuit."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
from qiskit.circuit.library import RXGate, RZGate

from qiskit_epoc.circuit.formula import Formula
from qiskit_epoc.circuit.ops import Op, walk
from qiskit_epoc.control.rotations import rotation

# Plans are made for a small and a large angle, and judged at random points of these ranges.
PLANNING_CENTRES = (0.75, 2.0)
_SCATTER = 0.3  # Around a centre, so that no two parameters cancel by chance.
_DRAWN_WIDTHS = (2.0,) * 3 + (2 * math.pi,) * 6


def is_rotation(op: Op) -> bool:
    return type(op.operation) in (RXGate, RZGate)


def unbound_names(ops: Iterable[Op]) -> list[str]:
    plain = (op for op in walk(ops) if op.scope is None and op.matrix is None)
    values = (value for op in plain for value in op.operation.params)
    return sorted({p.name for value in values for p in getattr(value, "parameters", ())})


def is_ahead(ops: Iterable[Op]) -> bool:
    """Whether the circuit still waits for values. A loop's own counter does not count."""
    ops = list(ops)
    counters = {op.operation.params[1] for op in walk(ops) if op.name == "for_loop"} - {None}
    return bool(set(unbound_names(ops)) - {counter.name for counter in counters})


def _share(parameter: Any, draw: int) -> float:
    """A number in [0, 1) that depends on the parameter's name alone, so that plans repeat."""
    digest = hashlib.sha256(f"{draw} {parameter.name}".encode()).digest()
    return int.from_bytes(digest[:4]) / 2**32


def typical(parameter: Any, centre: float = PLANNING_CENTRES[0]) -> float:
    """A value to plan for, different for each parameter."""
    return centre + _SCATTER * (_share(parameter, 0) - 0.5)


def angle_at(angle: Any, value_of: Callable[[Any], float] = typical) -> float:
    """An expression's value, or 1 where it has none."""
    try:
        result = complex(angle.bind({p: value_of(p) for p in angle.parameters}).numeric())
    except (ArithmeticError, RuntimeError, TypeError, ValueError):
        return 1.0
    return result.real if math.isfinite(abs(result)) and not result.imag else 1.0


def _drawn(draw: int, width: float, parameter: Any) -> float:
    return width * (_share(parameter, draw) - 0.5)


def at_random_values(ops: list[Op]) -> Iterator[list[Op]]:
    """``ops`` with its formulas evaluated at several points, both small and from a whole turn."""
    angles = {angle for op in ops if op.formula for angle in op.formula.angles}
    for draw, width in enumerate(_DRAWN_WIDTHS, 1):
        values = {angle: angle_at(angle, partial(_drawn, draw, width)) for angle in angles}
        yield [
            Op(op.qubits, op.formula.at([values[angle] for angle in op.formula.angles]))
            if op.formula
            else op
            for op in ops
        ]


def with_formulas(ops: list[Op], centre: float) -> list[Op]:
    """``ops`` with each unbound rotation as a gate that has a formula."""
    result = []
    for op in ops:
        if op.matrix is None and is_rotation(op):
            about_x, (angle,) = op.name == "rx", op.operation.params
            formula = Formula(np.array([np.eye(2)] * 2), (0,), (about_x,), (angle,))
            matrix = rotation(about_x, angle_at(angle, partial(typical, centre=centre)))
            op = Op(op.qubits, matrix, formula=formula)
        result.append(op)
    return result
