"""Starting every operation as soon as its bits are free."""

from __future__ import annotations

import math
import warnings
from collections import defaultdict
from dataclasses import replace
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.utils import apply_prefix

from qiskit_epoc import checks
from qiskit_epoc.errors import EpocError
from qiskit_epoc.library.supply import Ledger
from qiskit_epoc.pulse.events import Branch, Event, Marker, Play
from qiskit_epoc.pulse.pulse import Pulse
from qiskit_epoc.pulse.report import Report
from qiskit_epoc.pulse.schedule import Schedule
from qiskit_epoc.transpiler.attach import attach_pulses
from qiskit_epoc.transpiler.classical import branching, unroll_loops
from qiskit_epoc.transpiler.gates import PulseGate
from qiskit_epoc.transpiler.ops import Op, read, walk
from qiskit_epoc.transpiler.target import EpocTarget

_MARKERS = {"break_loop": "break", "continue_loop": "continue"}


def _delay_samples(delay: Any, dt_ns: float) -> int:
    value = delay.params[0]
    if getattr(value, "parameters", None):
        return 0
    if delay.unit == "expr":
        raise EpocError("A delay cannot be an expression or a stretch. Give it a fixed length.")
    value = checks.number("A delay", float(value), 0)
    samples = value if delay.unit == "dt" else apply_prefix(value, delay.unit) * 1e9 / dt_ns
    if abs(samples - round(samples)) > 1e-6:
        warnings.warn(
            f"A delay of {value:g} {delay.unit} is rounded to {round(samples)} samples of "
            f"{dt_ns:g} ns.",
            stacklevel=2,
        )
    return round(samples)


def length_of(op: Op, target: EpocTarget) -> int:
    if isinstance(op.operation, PulseGate):
        return len(op.operation.design.solution.amplitudes)
    if op.name == "for_loop":
        passes = len(op.operation.params[0]) if len(op.bodies) == 1 else 1
        return passes * sum(start_times(body, target)[1] for body in op.bodies)
    if op.bodies:
        return max(start_times(body, target)[1] for body in op.bodies)
    if op.name == "delay":
        return _delay_samples(op.operation, target.device.dt_ns)
    if op.name in ("barrier", "break_loop", "continue_loop") or not op.wires:
        return 0
    return target.samples_of(op.name, op.qubits)


def start_times(ops: list[Op], target: EpocTarget) -> tuple[list[int], int]:
    """When each operation starts, and when the last ends, in samples.

    Control flow waits for the whole device, and holds it. A gate with unbound parameters is given
    the longest time that it can take.
    """
    free: defaultdict[int, int] = defaultdict(int)
    starts, held_until, end = [], 0, 0
    for op in ops:
        wires = op.wires if op.clbits else op.qubits
        start = end if op.scope is not None else max([held_until, *[free[w] for w in wires]])
        stop = start + length_of(op, target)
        for wire in wires:
            free[wire] = stop
        if op.scope is not None:
            held_until = stop
        starts.append(start)
        end = max(end, stop)
    return starts, end


def _assemble(ops: list[Op], target: EpocTarget, pulses: dict[Any, Pulse]) -> Schedule:
    starts, end = start_times(ops, target)
    events: list[Event] = []
    for start, op in zip(starts, ops, strict=True):
        gate = op.operation
        if isinstance(gate, PulseGate):
            placed = gate.design, op.qubits
            if placed not in pulses:
                pulses[placed] = target.supply.place(*placed)
            if pulses[placed].num_samples:
                events.append(Play(start, pulses[placed], gate.label))
        elif op.bodies:
            kind, condition, cases = branching(op)
            bodies = tuple(_assemble(body, target, pulses) for body in op.bodies)
            events.append(Branch(start, length_of(op, target), kind, bodies, condition, cases))
        elif op.name in ("measure", "reset"):
            events.append(Marker(start, length_of(op, target), op.name, op.qubits, op.clbits))
        elif op.name in _MARKERS:
            events.append(Marker(start, 0, _MARKERS[op.name]))
        elif op.name not in ("barrier", "delay") and op.wires:
            raise target.cannot_play(op.name, op.qubits)
    events.sort(key=lambda event: event.start)
    return Schedule(device=target.device, num_samples=end, events=tuple(events))


def _report(ops: list[Op]) -> Report:
    gates = [op.operation for op in walk(ops) if isinstance(op.operation, PulseGate)]
    playing = [gate.design.solution for gate in gates if len(gate.design.solution.amplitudes)]
    ledgers = dict.fromkeys(gate.ledger for gate in gates)
    solver_runs = sum(ledger.solver_runs for ledger in ledgers)
    distances = (math.sqrt(2 - 2 * math.sqrt(1 - solution.infidelity)) for solution in playing)
    return Report(
        pulses=len(playing),
        distinct_pulses=len(set(playing)),
        solver_runs=solver_runs,
        reuse_rate=max(0.0, 1 - solver_runs / len(playing)) if playing else 0.0,
        esp=math.prod((1 - distance for distance in distances), start=1.0),
        stages=tuple(stage for ledger in ledgers for stage in ledger.stages),
    )


def _refuse_unbound(ops: list[Op]) -> None:
    values = (value for op in walk(ops) if op.scope is None for value in op.operation.params)
    names = sorted({p.name for value in values for p in getattr(value, "parameters", ())})
    if names:
        listed = ", ".join(names[:10]) + (", ..." if len(names) > 10 else "")
        raise EpocError(f"Pulses need a value for {listed}. Call assign_parameters first.")


def build_schedule(circuit: QuantumCircuit, target: EpocTarget) -> Schedule:
    """The schedule of a circuit on physical qubits. Gates that lack a pulse get one."""
    if circuit.num_qubits > target.num_qubits:
        raise EpocError(
            f"The circuit has {circuit.num_qubits} qubits and the device has {target.num_qubits}. "
            "Transpile it for this backend."
        )
    ops = unroll_loops(read(circuit))
    if circuit.parameters:
        _refuse_unbound(ops)
    ops = attach_pulses(ops, target.supply, Ledger())
    schedule = _assemble(ops, target, {})
    return replace(schedule, report=_report(ops))
