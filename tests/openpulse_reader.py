"""An OpenPulse program, followed statement by statement with a clock for each frame."""

import re
from collections import defaultdict
from types import SimpleNamespace

import numpy as np
import openpulse
from openpulse import ast

UNITS_NS = {"ns": 1, "us": 1e3, "ms": 1e6, "s": 1e9}


def number(node):
    match node:
        case ast.UnaryExpression(expression=operand):
            return -number(operand)
        case ast.BinaryExpression(op=sign, lhs=left, rhs=right):
            return number(left) + (-1 if sign.name == "-" else 1) * number(right)
    return node.value * (1j if isinstance(node, ast.ImaginaryLiteral) else 1)


def read_back(text, dt_ns, externs=None, measure_samples=0):
    """Each frame's samples, the registers, and (sample, qubit, register, bit) per measurement.

    A frame belongs to the qubits whose numbers are in its name.
    """
    shapes, rows, registers, measured = {}, defaultdict(list), {}, []
    clocks = defaultdict(int)

    def now(qubit):
        own = (len(row) for name, row in rows.items() if qubit[1:] in re.findall(r"\d+", name))
        return max([clocks[qubit], *own])

    outer = openpulse.parse(text).statements
    blocks = (s.body if isinstance(s, ast.CalibrationStatement) else [s] for s in outer)
    for statement in (statement for block in blocks for statement in block):
        match statement:
            case ast.ClassicalDeclaration(
                type=ast.WaveformType(), identifier=name, init_expression=value
            ):
                inline = isinstance(value, ast.ArrayLiteral)
                shapes[name.name] = (
                    list(map(number, value.values)) if inline else externs[value.name.name]
                )
            case ast.ClassicalDeclaration(type=ast.BitType(size=size), identifier=name):
                registers[name.name] = size.value
            case ast.DelayInstruction(duration=duration, qubits=[where]):
                samples = duration.value * UNITS_NS[duration.unit.name] / dt_ns
                assert abs(samples - round(samples)) < 1e-4
                if where.name.startswith("$"):
                    clocks[where.name] = now(where.name) + round(samples)
                else:
                    rows[where.name] += [0] * round(samples)
            case ast.ExpressionStatement(expression=ast.FunctionCall(arguments=[frame, shape])):
                rows[frame.name] += list(shapes[shape.name])
            case ast.QuantumBarrier(qubits=qubits):
                names = [qubit.name for qubit in qubits]
                clocks.update(dict.fromkeys(names, max(map(now, names))))
            case ast.QuantumMeasurementStatement(measure=measure, target=bit):
                qubit = measure.qubit.name
                measured.append(
                    (now(qubit), int(qubit[1:]), bit.name.name, bit.indices[0][0].value)
                )
                clocks[qubit] = now(qubit) + measure_samples
    rows = {name.removeprefix("frame_"): np.array(row) for name, row in rows.items()}
    return SimpleNamespace(rows=rows, registers=registers, measured=measured)
