"""Unbound parameters in a circuit."""

from __future__ import annotations

import math
import zlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from qiskit.circuit.library import RXGate, RZGate

from qiskit_epoc.control.rotations import rotation
from qiskit_epoc.transpiler.ops import Op, walk
from qiskit_epoc.variational.formula import Formula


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


def typical(parameter: Any) -> float:
    """A value to plan for: neither small nor special, and different for each parameter."""
    return 0.6 + 0.3 * (zlib.crc32(parameter.name.encode()) % 1000) / 1000


def angle_at(angle: Any, values: Mapping[Any, float]) -> float:
    """An expression's value, with typical ones for other parameters; 1 where it has none."""
    try:
        result = complex(
            angle.bind({p: values.get(p, typical(p)) for p in angle.parameters}).numeric()
        )
    except (ArithmeticError, RuntimeError, TypeError, ValueError):
        return 1.0
    return result.real if math.isfinite(abs(result)) and not result.imag else 1.0


def with_formulas(ops: list[Op]) -> list[Op]:
    """``ops`` with each unbound rotation as a gate that has a formula."""
    result = []
    for op in ops:
        if op.matrix is None and is_rotation(op):
            about_x, (angle,) = op.name == "rx", op.operation.params
            formula = Formula(np.array([np.eye(2)] * 2), (0,), (about_x,), (angle,))
            op = Op(op.qubits, rotation(about_x, angle_at(angle, {})), formula=formula)
        result.append(op)
    return result
