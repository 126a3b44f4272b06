"""Giving every gate its pulse: ask the supply for a design, and wrap it in a pulse gate."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from itertools import chain

import numpy as np

from qiskit_epoc.circuit.gates import PulseGate, RelaxedGate
from qiskit_epoc.circuit.ops import Op
from qiskit_epoc.circuit.parameters import is_rotation
from qiskit_epoc.circuit.tape import Tape
from qiskit_epoc.library.supply import DEFAULT_EFFORT, Design, Request
from qiskit_epoc.pulse.report import Ledger
from qiskit_epoc.scheduling.clusters import clusters_of, widened
from qiskit_epoc.scheduling.context import Context
from qiskit_epoc.scheduling.relaxing import as_played, relax
from qiskit_epoc.scheduling.stretching import lean_requests
from qiskit_epoc.variational.ahead import anchor_requests, parametric_gates
from qiskit_epoc.variational.binder import Binding
from qiskit_epoc.variational.gate import ParametricGate


def _obtain(requests: Iterable[Request], context: Context, ledger: Ledger) -> list[Design]:
    designs, runs = context.supply.obtain(list(requests))
    ledger.solver_runs += runs
    return designs


def _label(op: Op) -> str:
    return getattr(op.operation, "label", None) or op.name


def _give(ops: list[Op], numbers: Iterable[int], designs: Iterable[Design], ledger: Ledger) -> None:
    for number, design in zip(numbers, designs, strict=True):
        op = ops[number]
        assert op.matrix is not None
        ops[number] = Op(op.qubits, op.matrix, PulseGate(op.matrix, design, ledger, _label(op)))


def _made_lean(tape: Tape, context: Context, ledger: Ledger) -> Tape:
    """``tape`` with the same duration, and the least energy found in each solved pulse."""
    ops = tape.ops()
    requests = lean_requests(ops, context, is_ahead=ledger.is_ahead)
    _give(ops, requests, _obtain(requests.values(), context, ledger), ledger)
    return Tape.of(ops) if requests else tape


def attach_pulses(
    tape: Tape,
    context: Context,
    ledger: Ledger,
    efforts: Mapping[int, int] | None = None,
    shorten: Callable[[Tape], Tape] | None = None,
) -> Tape:
    """``tape`` with a pulse gate for every matrix. Pulses that fit the device are kept.

    ``efforts`` gives the solver's effort by the id of a matrix. Without it, the gates are as the
    user's circuit has them, and mined patterns may join them first. ``shorten`` gets the fastest
    pulses, before any is made lean.
    """
    if clusters := clusters_of(tape, context):
        if context.settings.patterns is not None and efforts is None:
            warnings.warn(
                "Patterns leave out strongly coupled neighbours, so none is used here.",
                stacklevel=2,
            )
        tape = Tape.of(widened(tape.ops(), clusters, merge=efforts is not None))
    tape = relax(tape, context, ledger, efforts or {})
    tape = _attach(
        tape, context, ledger, efforts, frozenset(chain.from_iterable(clusters)), shorten
    )
    return as_played(tape) if ledger.is_late else tape


def _attach(
    tape: Tape,
    context: Context,
    ledger: Ledger,
    efforts: Mapping[int, int] | None,
    clustered: frozenset[int],
    shorten: Callable[[Tape], Tape] | None = None,
) -> Tape:
    if efforts is None and context.settings.patterns is not None and not clustered:
        tape = context.settings.patterns.join(tape, ledger)
    supply = context.supply
    kind_ids, place_ids, pair_ids = tape.pairs(context.device.hamiltonian.classes_of(tape.places))
    uses = np.bincount(pair_ids, minlength=len(kind_ids)).tolist()
    kinds, requests = [], {}
    bindings: dict[int, Binding] = {}
    unbound: list[int] = []
    for number, (kind, place) in enumerate(zip(kind_ids, place_ids, strict=True)):
        op, qubits = tape.kinds[kind], tape.places[place]
        gate = op.operation
        if op.bodies:
            bodies = (_attach(Tape.of(b), context, ledger, efforts, clustered) for b in op.bodies)
            op = replace(op, bodies=tuple(body.ops() for body in bodies))
        elif op.formula is not None:
            op = replace(op, qubits=qubits)
            unbound.append(number)
        elif op.matrix is None or not qubits:
            if is_rotation(op) and clustered.isdisjoint(qubits):
                supply.table(op.name, qubits)  # Made now, so that binding needs no solver.
        elif (
            type(gate) is ParametricGate
            and context.device.figures is None  # There the library's nearest pulse is the start.
            and gate.family.model == context.device.hamiltonian.local(qubits)[0]
        ):
            bindings[number] = Binding(gate.track, gate.family, op.matrix)
        elif type(gate) is not RelaxedGate and (
            type(gate) is not PulseGate or not supply.fits(gate.design, qubits)
        ):
            tabled = is_rotation(op) and (ledger.is_late or context.settings.patterns is not None)
            effort = (efforts or {}).get(id(op.matrix), DEFAULT_EFFORT)
            table = op.name if tabled else ""
            requests[number] = Request(
                op.matrix, qubits, effort, uses[number], table=table, name=_label(op)
            )
        kinds.append(op)

    if requests:
        _give(kinds, requests, _obtain(requests.values(), context, ledger), ledger)
    followed, runs = context.binder.bind(list(bindings.values()))
    ledger.solver_runs += runs
    _give(kinds, bindings, followed, ledger)
    if blocks := [
        (kinds[k], supply.goal(uses[k], len(pair_ids), len(kinds[k].qubits))) for k in unbound
    ]:
        asked = [anchor_requests(op, supply) for op, _ in blocks]
        designs = _obtain(chain.from_iterable(asked), context, ledger)
        gates = parametric_gates(blocks, asked, designs, supply)
        for number, gate in zip(unbound, gates, strict=True):
            kinds[number] = Op(kinds[number].qubits, None, gate)
    tape = Tape(kinds, tape.places, pair_ids, tape.place_ids)
    tape = shorten(tape) if shorten else tape
    if context.settings.minimize_energy and unbound:
        warnings.warn(
            "Blocks that follow their parameters keep their fastest pulses. "
            'For minimize_energy to reach every block, use partial="strict".',
            stacklevel=2,
        )
    return _made_lean(tape, context, ledger) if context.settings.minimize_energy else tape
