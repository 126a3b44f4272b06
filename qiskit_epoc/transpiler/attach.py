"""Giving every gate its pulse."""

from __future__ import annotations

from collections.abc import Mapping

from qiskit_epoc.library.supply import Ledger, PulseSupply, Request
from qiskit_epoc.transpiler.gates import PulseGate
from qiskit_epoc.transpiler.ops import Op, transform, walk

DEFAULT_EFFORT = 2


def attach_pulses(
    ops: list[Op], supply: PulseSupply, ledger: Ledger, efforts: Mapping[Op, int] | None = None
) -> list[Op]:
    """``ops`` with a pulse gate for every matrix. Pulses that fit the device are kept."""
    fitting: dict[tuple[int, tuple[int, ...]], bool] = {}

    def has_pulse(op: Op) -> bool:
        if not isinstance(op.operation, PulseGate):
            return False
        placed = id(op.operation.design), op.qubits
        if placed not in fitting:
            fitting[placed] = supply.fits(op.operation.design, op.qubits)
        return fitting[placed]

    bare, requests = [], []
    for op in walk(ops):
        if op.matrix is not None and op.qubits and not has_pulse(op):
            bare.append(op)
            requests.append(Request(op.matrix, op.qubits, (efforts or {}).get(op, DEFAULT_EFFORT)))
    if not bare:
        return ops
    gates: dict[tuple[int, int], PulseGate] = {}
    pulsed = {}
    for op, request, design in zip(bare, requests, supply.obtain(requests, ledger), strict=True):
        same = id(op.matrix), id(design)
        if same not in gates:
            label = getattr(op.operation, "label", None) or op.name
            gates[same] = PulseGate(request.unitary, design, ledger, label)
        pulsed[op] = Op(op.qubits, op.matrix, gates[same])
    return transform(ops, lambda body: [pulsed.get(op, op) for op in body])
