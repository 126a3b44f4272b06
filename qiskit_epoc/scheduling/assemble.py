"""From a circuit to its schedule."""

from __future__ import annotations

import math
import warnings
from collections import Counter
from collections.abc import Sequence
from functools import partial

import numpy as np

from qiskit_epoc.circuit.gates import PulseGate
from qiskit_epoc.circuit.ops import Op, walk
from qiskit_epoc.circuit.tape import Tape
from qiskit_epoc.control.evaluate import Solution
from qiskit_epoc.pulse import fidelity
from qiskit_epoc.pulse.events import Branch, Event, Marker, Play
from qiskit_epoc.pulse.report import Ledger, Report
from qiskit_epoc.pulse.schedule import Schedule
from qiskit_epoc.scheduling.attach import attach_pulses
from qiskit_epoc.scheduling.branches import Variables, branching, storing
from qiskit_epoc.scheduling.chips.build import build_on_chip
from qiskit_epoc.scheduling.clusters import Group, remedy
from qiskit_epoc.scheduling.context import Context, cannot_play
from qiskit_epoc.scheduling.holds import around_holds
from qiskit_epoc.scheduling.idling import drifting_qubits, fill_idles
from qiskit_epoc.scheduling.joint_error import joint_infidelity
from qiskit_epoc.scheduling.timing import length_of, start_times

_MARKERS = {"break_loop": "break", "continue_loop": "continue"}


def _event(
    op: Op,
    qubits: tuple[int, ...],
    context: Context,
    active: frozenset[Group],
    variables: Variables,
) -> Event | None:
    """What ``op`` adds to a schedule if it is not a pulse."""
    if op.bodies:
        kind, condition, cases = branching(op, variables)
        bodies = tuple(_assemble(Tape.of(body), context, active, variables) for body in op.bodies)
        length = (sum if kind == "for" else max)(body.num_samples for body in bodies)
        return Branch(0, length, kind, bodies, condition, cases)
    if op.name in ("measure", "reset"):
        return Marker(0, length_of(op, context), op.name, qubits, op.clbits)
    if op.name == "store":
        return storing(op, variables)
    if op.name in _MARKERS:
        return Marker(0, 0, _MARKERS[op.name])
    if op.name not in ("barrier", "delay") and op.wires:
        raise cannot_play(op.name, qubits)
    return None


def _assemble(
    tape: Tape,
    context: Context,
    active: frozenset[Group],
    variables: Variables,
    report: Report | None = None,
) -> Schedule:
    """``active`` are the drifting qubits that the whole circuit uses."""
    if active:
        tape, starts, end = fill_idles(tape, context, active)
    else:
        starts, end = start_times(tape, context)
    kinds, places, pair_ids = tape.pairs(np.arange(len(tape.places)))
    gates = [
        (op.operation.design, op.operation.label) if isinstance(op.operation, PulseGate) else None
        for op in tape.kinds
    ]
    events: list[Event | None] = []
    for kind, place in zip(kinds, places, strict=True):
        if (gate := gates[kind]) is None:
            events.append(_event(tape.kinds[kind], tape.places[place], context, active, variables))
        elif len(gate[0].solution.amplitudes) or any(gate[0].solution.virtual_z):
            events.append(Play(0, context.supply.place(gate[0], tape.places[place]), gate[1]))
        else:
            events.append(None)
    real = np.array([event is not None for event in events], bool)
    kept = np.flatnonzero(real[pair_ids])
    kept = kept[np.argsort(starts[kept], kind="stable")]
    return Schedule(
        device=context.device,
        num_samples=end,
        templates=tuple(event for event in events if event is not None),
        indices=(np.cumsum(real) - 1)[pair_ids[kept]],
        starts=starts[kept],
        compilation=report or Report(),
        noise=context.settings.noise,
        may_be_retimed=not active and all(op.name not in ("delay", "store") for op in tape.kinds),
    )


def _report(tape: Tape, context: Context) -> Report:
    playing: Counter[Solution] = Counter()
    ledgers: dict[Ledger, None] = {}
    for kind, uses in zip(tape.kinds, tape.uses().tolist(), strict=True):
        for gate in (op.operation for op in walk([kind]) if isinstance(op.operation, PulseGate)):
            ledgers[gate.ledger] = None
            if len(gate.design.solution.amplitudes):
                playing[gate.design.solution] += uses
    solver_runs = sum(ledger.solver_runs for ledger in ledgers if not ledger.is_ahead)
    gates = sum(ledger.gates for ledger in ledgers)
    esp = 1.0
    for solution, uses in playing.items():
        esp *= (1 - math.sqrt(2 - 2 * math.sqrt(1 - solution.infidelity))) ** uses
    return Report(
        pulses=playing.total(),
        distinct_pulses=len(playing),
        solver_runs=solver_runs,
        reuse_rate=max(0.0, 1 - solver_runs / playing.total()) if playing else 0.0,
        pattern_rate=sum(ledger.gates_in_patterns for ledger in ledgers) / max(gates, 1),
        esp=esp,
        joint_infidelity=partial(
            joint_infidelity, tape, context.device, context.settings.from_ground_state
        ),
        stages=tuple(stage for ledger in ledgers for stage in ledger.stages),
    )


def _warn_of_static_couplings(schedule: Schedule, tape: Tape, context: Context) -> None:
    errors = {name: 1 - factor for name, factor in fidelity.factors(schedule).items()}
    static = errors.pop("static couplings")
    if static > max(sum(errors.values()), 1e-4):
        warnings.warn(
            f"Static couplings that cross the blocks' boundaries cost {static:.1e} in fidelity, "
            f"more than all else. {remedy(tape, context)}",
            stacklevel=4,
        )


def build_schedule(tape: Tape, context: Context, inputs: Sequence[int]) -> Schedule:
    """The schedule of operations on physical qubits. Gates that lack a pulse get one.

    ``inputs`` are the qubits on which the circuit's own start, with or without gates.
    """
    tape = around_holds(attach_pulses(tape, context, Ledger(is_late=True)), context)
    if context.device.figures is not None:
        return build_on_chip(tape.ops(), context, _report(tape, context), inputs)
    schedule = _assemble(tape, context, drifting_qubits(tape, context), {}, _report(tape, context))
    if context.device.hamiltonian.static_couplings:
        _warn_of_static_couplings(schedule, tape, context)
    return schedule
