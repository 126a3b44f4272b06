"""Giving every gate its pulse."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from qiskit_epoc.library.supply import DEFAULT_EFFORT, Design, Ledger, Request
from qiskit_epoc.transpiler.ahead import compile_ahead
from qiskit_epoc.transpiler.gates import ParametricGate, PulseGate
from qiskit_epoc.transpiler.ops import Op
from qiskit_epoc.transpiler.parameters import is_rotation
from qiskit_epoc.transpiler.stretching import with_lean_pulses
from qiskit_epoc.transpiler.tape import Tape
from qiskit_epoc.transpiler.target import EpocTarget
from qiskit_epoc.variational.binder import Binding


def attach_pulses(
    tape: Tape, target: EpocTarget, ledger: Ledger, efforts: Mapping[int, int] | None = None
) -> Tape:
    """``tape`` with a pulse gate for every matrix. Pulses that fit the device are kept.

    ``efforts`` gives the solver's effort by the id of a matrix. Without it, the gates are as the
    user's circuit has them, and mined patterns may join them first.
    """
    if efforts is None and target.settings.patterns is not None:
        tape = target.settings.patterns._apply(tape, ledger)
    supply = target.supply
    kind_ids, place_ids, pair_ids = tape.pairs(target.device._hamiltonian.classes_of(tape.places))
    uses = np.bincount(pair_ids, minlength=len(kind_ids)).tolist()
    kinds, requests = [], {}
    designs: dict[int, Design] = {}
    bindings: dict[int, Binding] = {}
    unbound: list[int] = []
    for number, (kind, place) in enumerate(zip(kind_ids, place_ids, strict=True)):
        op, qubits = tape.kinds[kind], tape.places[place]
        gate = op.operation
        if op.bodies:
            bodies = (attach_pulses(Tape.of(b), target, ledger, efforts).ops() for b in op.bodies)
            op = replace(op, bodies=tuple(bodies))
        elif op.formula is not None:
            op = replace(op, qubits=qubits)
            unbound.append(number)
        elif op.matrix is None or not qubits:
            if is_rotation(op):
                supply.table(op.name == "rx", qubits)
        elif (
            type(gate) is ParametricGate
            and gate.family.model == target.device._hamiltonian.local(qubits)[0]
        ):
            bindings[number] = Binding(gate.track, gate.family, op.matrix)
        elif type(gate) is not PulseGate or not supply.fits(gate.design, qubits):
            tabled = is_rotation(op) and (ledger.is_late or target.settings.patterns is not None)
            if tabled and (design := supply.rotation(op.name == "rx", op.matrix, qubits)):
                designs[number] = design
            else:
                effort = (efforts or {}).get(id(op.matrix), DEFAULT_EFFORT)
                requests[number] = Request(op.matrix, qubits, effort, uses[number])
        kinds.append(op)

    if requests:
        designs.update(zip(requests, supply.obtain(list(requests.values()), ledger), strict=True))
    solutions, runs = target.binder.bind(list(bindings.values()))
    ledger.solver_runs += runs
    for (number, binding), solution in zip(bindings.items(), solutions, strict=True):
        model = binding.family.model
        designs[number] = Design(solution, model.fingerprint, tuple(range(len(model.levels))))
    for number, design in designs.items():
        op = kinds[number]
        assert op.matrix is not None
        label = getattr(op.operation, "label", None) or op.name
        kinds[number] = Op(op.qubits, op.matrix, PulseGate(op.matrix, design, ledger, label))
    blocks = [(kinds[number], uses[number]) for number in unbound]
    for number, gate in zip(unbound, compile_ahead(blocks, sum(uses), supply, ledger), strict=True):
        kinds[number] = Op(kinds[number].qubits, None, gate)
    tape = Tape(kinds, tape.places, pair_ids, tape.place_ids)
    if target.settings.minimize_energy and unbound:
        warnings.warn(
            "Blocks that follow their parameters keep their fastest pulses. "
            'For minimize_energy to reach every block, use partial="strict".',
            stacklevel=2,
        )
    return with_lean_pulses(tape, target, ledger) if target.settings.minimize_energy else tape
