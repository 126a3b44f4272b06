"""An OpenPulse program, followed statement by statement with a clock for each frame."""

import operator
import re
from collections import defaultdict
from itertools import chain, repeat

import numpy as np
import openpulse
from openpulse import ast

UNITS_NS = {"ns": 1, "us": 1e3, "ms": 1e6, "s": 1e9}
SIGNS = {"+": "add", "-": "sub", "*": "mul", "/": "floordiv", "<<": "lshift", ">>": "rshift"}
SIGNS |= {"&": "and_", "|": "or_", "^": "xor", "==": "eq", "!=": "ne"}
SIGNS |= {"<": "lt", "<=": "le", ">": "gt", ">=": "ge"}


class Jump(Exception):
    pass


class Reader:
    """A frame belongs to the qubits whose numbers are in its name."""

    def __init__(self, dt_ns, externs, lengths, outcomes):
        self.dt_ns, self.externs, self.lengths = dt_ns, externs, lengths
        self.outcomes = chain(outcomes, repeat(0))
        self.shapes, self.registers, self.values, self.widths = {}, {}, {}, {}
        self.carriers_hz, self.measured, self.resets = {}, [], []
        self.samples, self.phases = defaultdict(list), defaultdict(float)
        self.clocks = defaultdict(int)

    @property
    def rows(self):
        return {name.removeprefix("frame_"): np.array(row) for name, row in self.samples.items()}

    def now(self, qubit):
        rows = self.samples.items()
        own = (len(row) for name, row in rows if qubit[1:] in re.findall(r"\d+", name))
        return max([self.clocks[qubit], *own])

    def value(self, node):
        match node:
            case ast.UnaryExpression(expression=operand):
                return -self.value(operand)
            case ast.BinaryExpression(op=sign, lhs=left, rhs=right):
                left = self.value(left)
                if sign.name in SIGNS:
                    return getattr(operator, SIGNS[sign.name])(left, self.value(right))
                assert isinstance(left, bool)
                return (
                    left and self.value(right) if sign.name == "&&" else left or self.value(right)
                )
            case ast.Cast(type=ast.UintType(size=size), argument=operand):
                return int(self.value(operand)) % 2**size.value
            case ast.IndexExpression(collection=register, index=[place]):
                return self.values[register.name] >> place.value & 1
            case ast.Identifier(name=name):
                return np.pi if name == "pi" else self.values[name]
        return node.value * (1j if isinstance(node, ast.ImaginaryLiteral) else 1)

    def assign(self, target, value):
        if isinstance(target, ast.Identifier):
            self.values[target.name] = value % 2 ** self.widths[target.name]
        else:
            name, place = target.name.name, target.indices[0][0].value
            assert value in (0, 1)
            self.values[name] = self.values[name] & ~(1 << place) | value << place

    def declare(self, kind, target, value):
        name = target.name
        match kind:
            case ast.WaveformType() if isinstance(value, ast.ArrayLiteral):
                self.shapes[name] = np.array(list(map(self.value, value.values)))
            case ast.WaveformType():
                self.shapes[name] = self.externs[value.name.name]
            case ast.FrameType():
                self.carriers_hz[name.removeprefix("frame_")] = self.value(value.arguments[1])
            case ast.BitType(size=size):
                self.registers[name], self.values[name] = size.value, 0
            case ast.UintType(size=size):
                self.widths[name] = size.value
                self.assign(target, self.value(value))

    def loop(self, passes, block):
        for _ in passes:
            try:
                self.follow(block)
            except Jump as jump:
                if isinstance(jump.args[0], ast.BreakStatement):
                    break

    def follow(self, statements):
        for statement in statements:
            self.step(statement)

    def step(self, statement):
        match statement:
            case ast.CalibrationStatement(body=body):
                self.follow(body)
            case ast.ClassicalDeclaration(type=kind, identifier=name, init_expression=value):
                self.declare(kind, name, value)
            case ast.ClassicalAssignment(lvalue=target, rvalue=value):
                self.assign(target, self.value(value))
            case ast.DelayInstruction(duration=duration, qubits=[where]):
                samples = duration.value * UNITS_NS[duration.unit.name] / self.dt_ns
                assert abs(samples - round(samples)) < 1e-4
                if where.name.startswith("$"):
                    self.clocks[where.name] = self.now(where.name) + round(samples)
                else:
                    self.samples[where.name] += [0] * round(samples)
            case ast.ExpressionStatement(expression=ast.FunctionCall(arguments=[frame, other])):
                if statement.expression.name.name == "shift_phase":
                    self.phases[frame.name] += self.value(other)
                else:
                    turn = np.exp(1j * self.phases[frame.name]) if self.phases[frame.name] else 1
                    self.samples[frame.name] += list(turn * self.shapes[other.name])
            case ast.QuantumBarrier(qubits=qubits):
                names = [qubit.name for qubit in qubits]
                self.clocks.update(dict.fromkeys(names, max(map(self.now, names))))
            case ast.QuantumMeasurementStatement(measure=measure, target=bit):
                qubit, place = measure.qubit.name, bit.indices[0][0].value
                self.measured.append((self.now(qubit), int(qubit[1:]), bit.name.name, place))
                self.clocks[qubit] = self.now(qubit) + self.lengths[0]
                self.assign(bit, next(self.outcomes))
            case ast.QuantumReset(qubits=qubit):
                self.resets.append((self.now(qubit.name), int(qubit.name[1:])))
                self.clocks[qubit.name] = self.now(qubit.name) + self.lengths[1]
            case ast.BranchingStatement(condition=test, if_block=then, else_block=otherwise):
                assert isinstance(self.value(test), bool)
                self.follow(then if self.value(test) else otherwise)
            case ast.WhileLoop(while_condition=test, block=block):
                self.loop(iter(lambda: self.value(test), False), block)
            case ast.ForInLoop(identifier=name, set_declaration=span, block=block):
                counts = range(span.start.value, span.end.value + 1)
                self.loop((self.values.update({name.name: count}) for count in counts), block)
            case ast.BreakStatement() | ast.ContinueStatement():
                raise Jump(statement)
            case _:
                known = ast.CalibrationGrammarDeclaration, ast.ExternDeclaration
                assert isinstance(statement, known), statement


def read_back(text, dt_ns, externs=None, measure_samples=0, reset_samples=0, outcomes=()):
    """Each frame's ``rows``, the ``registers``, and what is ``measured`` when.

    Those are (sample, qubit, register, bit). Measurements give the ``outcomes``, and then 0.
    """
    reader = Reader(dt_ns, externs, (measure_samples, reset_samples), outcomes)
    reader.follow(openpulse.parse(text).statements)
    return reader
