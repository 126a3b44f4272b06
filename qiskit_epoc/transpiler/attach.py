"""Giving every gate its pulse."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from qiskit_epoc.library.supply import DEFAULT_EFFORT, Ledger, Request
from qiskit_epoc.transpiler.gates import PulseGate
from qiskit_epoc.transpiler.ops import Op
from qiskit_epoc.transpiler.tape import Tape
from qiskit_epoc.transpiler.target import EpocTarget


def attach_pulses(
    tape: Tape, target: EpocTarget, ledger: Ledger, efforts: Mapping[int, int] | None = None
) -> Tape:
    """``tape`` with a pulse gate for every matrix. Pulses that fit the device are kept.

    ``efforts`` gives the solver's effort by the id of a matrix. Without it, the gates are as the
    user's circuit has them, and mined patterns may join them first.
    """
    if efforts is None and target.settings.patterns is not None:
        tape = target.settings.patterns.apply(tape, ledger)
    supply = target.supply
    kind_ids, place_ids, pair_ids = tape.pairs(target.device.classes_of(tape.places))
    uses = np.bincount(pair_ids, minlength=len(kind_ids)).tolist()
    kinds, requests = [], {}
    for number, (kind, place) in enumerate(zip(kind_ids, place_ids, strict=True)):
        op, qubits = tape.kinds[kind], tape.places[place]
        if op.bodies:
            bodies = (attach_pulses(Tape.of(b), target, ledger, efforts).ops() for b in op.bodies)
            op = replace(op, bodies=tuple(bodies))
        elif op.matrix is not None and qubits:
            gate = op.operation
            if not isinstance(gate, PulseGate) or not supply.fits(gate.design, qubits):
                effort = (efforts or {}).get(id(op.matrix), DEFAULT_EFFORT)
                requests[number] = Request(op.matrix, qubits, effort, uses[number])
        kinds.append(op)
    designs = supply.obtain(list(requests.values()), ledger)
    for (number, request), design in zip(requests.items(), designs, strict=True):
        label = getattr(kinds[number].operation, "label", None) or kinds[number].name
        gate = PulseGate(request.unitary, design, ledger, label)
        kinds[number] = Op(request.qubits, request.unitary, gate)
    return Tape(kinds, tape.places, pair_ids, tape.place_ids)
