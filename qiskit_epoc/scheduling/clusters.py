"""Qubits whose static couplings are too strong to leave out of any pulse.

Such a cluster acts as one: a gate on any of its qubits becomes a block on them all.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from weakref import WeakKeyDictionary

from qiskit_epoc.circuit.gates import CompiledGate
from qiskit_epoc.circuit.ops import Op, fuse, walk
from qiskit_epoc.circuit.tape import Tape
from qiskit_epoc.control.search import MAX_BLOCK_QUBITS, first_guess_ns
from qiskit_epoc.device.device import Device
from qiskit_epoc.pulse.couplings import Coupling, Disturbance, couplings_of
from qiskit_epoc.scheduling.branches import spanning
from qiskit_epoc.scheduling.context import Context, widest_block

Group = tuple[int, ...]

# A coupling is strong if it can cost a one-qubit pulse this much, ten times the usual infidelity.
_STRONG_ERROR = 1e-3
_NEGLIGIBLE_RATE = 1e-12
_STRONG: WeakKeyDictionary[Device, list[Coupling]] = WeakKeyDictionary()


def strong_pairs(device: Device) -> list[Coupling]:
    """The couplings that spoil even a short pulse, and those that make the two-qubit gates."""
    hamiltonian = device.hamiltonian
    if not hamiltonian.static_couplings:
        return []
    if device not in _STRONG:
        makes_gates = all(len(channel.qubits) == 1 for channel in device.channels)

        def is_strong(coupling: Coupling) -> bool:
            models = (hamiltonian.local((qubit,))[0] for qubit in coupling.qubits)
            pulse_ns = max((first_guess_ns(m) for m in models if len(m.controls)), default=0.0)
            return makes_gates or (Disturbance([coupling]).rate * pulse_ns) ** 2 > _STRONG_ERROR

        _STRONG[device] = list(filter(is_strong, couplings_of(hamiltonian)))
    return _STRONG[device]


def planned_width(context: Context, width: int) -> int:
    """How wide a block may be planned, so that it has room left for its qubits' clusters."""
    crowded = context.device.num_qubits > widest_block(context, MAX_BLOCK_QUBITS)
    clusters = _components(strong_pairs(context.device))
    fitting = (len(cluster) < widest_block(context, MAX_BLOCK_QUBITS) for cluster in clusters)
    return 2 if crowded and any(fitting) else width


def used_qubits(ops: Iterable[Op]) -> set[int]:
    acting = (op for op in walk(ops) if op.scope is None and op.name != "barrier")
    return {qubit for op in acting for qubit in op.qubits}


def _components(couplings: Iterable[Coupling]) -> list[Group]:
    joined: dict[int, set[int]] = {}
    for each in couplings:
        smaller, larger = sorted((joined.setdefault(q, {q}) for q in each.qubits), key=len)
        larger |= smaller
        joined.update(dict.fromkeys(smaller, larger))
    return sorted(tuple(sorted(group)) for group in {id(g): g for g in joined.values()}.values())


def _needed(ops: list[Op], context: Context) -> list[Group]:
    """The clusters that ``ops`` touch. A wide one sheds the qubits that are harmless at rest."""
    strong, awake = strong_pairs(context.device), used_qubits(ops)
    touched = [cluster for cluster in _components(strong) if awake.intersection(cluster)]
    whole = [
        cluster for cluster in touched if len(cluster) <= widest_block(context, MAX_BLOCK_QUBITS)
    ]
    awake = awake.union(*whole)
    while True:
        acting = [
            each
            for each in strong
            if awake.intersection(each.qubits)
            and Disturbance([each.at_rest(set(each.qubits) - awake)]).rate > _NEGLIGIBLE_RATE
        ]
        if not (woken := {qubit for each in acting for qubit in each.qubits} - awake):
            return _components(acting)
        awake |= woken


def _span(qubits: Group, cluster_of: dict[int, Group]) -> Group:
    """``qubits``, followed by the others in their clusters."""
    others = {other for qubit in qubits for other in cluster_of.get(qubit, ())}
    return (*qubits, *sorted(others.difference(qubits)))


def _sorted_out(tape: Tape, context: Context) -> tuple[list[Group], list[Group]]:
    """The clusters that fit in blocks, and the spans that are too wide for one."""
    if not strong_pairs(context.device):
        return [], []
    ops = tape.ops()
    clusters = _needed(ops, context)
    cluster_of = {qubit: cluster for cluster in clusters for qubit in cluster}
    places = {op.qubits for op in walk(ops) if op.matrix is not None}
    spans = {*clusters, *(_span(p, cluster_of) for p in places if cluster_of.keys() & p)}
    too_wide = [span for span in spans if len(span) > widest_block(context, MAX_BLOCK_QUBITS)]
    lost = {qubit for span in too_wide for qubit in span}
    return [cluster for cluster in clusters if lost.isdisjoint(cluster)], too_wide


def clusters_of(tape: Tape, context: Context) -> list[Group]:
    """The clusters that the circuit's blocks take in. They are the same once they have."""
    return _sorted_out(tape, context)[0]


def remedy(tape: Tape, context: Context) -> str:
    """What can be done about the static couplings that the circuit's blocks leave out."""
    spans = [sorted(span) for span in _sorted_out(tape, context)[1]]
    widest = max([[], *spans], key=len)
    if len(widest) > MAX_BLOCK_QUBITS:
        return (
            f"Strong couplings join {len(widest)} qubits, from qubit {widest[0]} on, and a pulse "
            f"spans at most {MAX_BLOCK_QUBITS}. Use fewer qubits, or a device with tunable "
            "couplers."
        )
    if widest:
        return f"The qubits {widest} need one block: raise max_block_qubits to {len(widest)}."
    return (
        "They act while qubits wait, are measured or reset, or play in different blocks. "
        "Shorten the waits, and leave out barriers so that blocks can merge."
    )


@dataclass
class _Slot:
    """A place in the circuit for gates, open to those whose qubits nothing has used since."""

    gates: list[Op] = field(default_factory=list)
    closed: set[int] = field(default_factory=set)


def _widened_gate(op: Op, span: Group) -> Op:
    if span == op.qubits:
        return op
    wide = fuse([op], span)
    if not isinstance(op.operation, CompiledGate):
        return wide if op.formula else replace(wide, operation=op.operation)  # For its name.
    warnings.warn(
        "This circuit's pulses leave out strongly coupled neighbours, so they are solved again. "
        "To play the original samples, pass run the Schedule from the backend that compiled them.",
        stacklevel=2,
    )
    return wide


def _widened_flow(op: Op, clusters: Sequence[Group], span: Group, merge: bool) -> Op:
    op = spanning(op, span)
    return replace(op, bodies=tuple(widened(body, clusters, merge=merge) for body in op.bodies))


def widened(ops: list[Op], clusters: Sequence[Group], *, merge: bool) -> list[Op]:
    """``ops`` with each gate on whole clusters. With ``merge``, neighbouring ones become one.

    A gate goes ahead of measurements and waits on the cluster's other qubits, or else it would
    have to follow them.
    """
    cluster_of = {qubit: cluster for cluster in clusters for qubit in cluster}
    result: list[Op | tuple[Group, _Slot]] = []
    slots: dict[int, tuple[Group, _Slot]] = {}

    def open_slot(span: Group) -> _Slot:
        for qubit in span:
            if qubit in slots:
                slots[qubit][1].closed.update(span)
        result.append(entry := (span, _Slot()))
        slots.update(dict.fromkeys(span, entry))
        return entry[1]

    for op in ops:
        span = _span(op.qubits, cluster_of)
        if op.scope is not None:
            slots.clear()
            result.append(_widened_flow(op, clusters, span, merge) if op.bodies else op)
        elif op.matrix is not None and cluster_of.keys() & span:
            within, slot = slots.get(span[0], ((), _Slot()))
            if not (set(span) <= set(within) and slot.closed.isdisjoint(op.qubits)):
                slot = open_slot(span)
            slot.gates.append(op)
        else:
            for qubit in op.qubits:
                if qubit in cluster_of and qubit not in slots:
                    open_slot(cluster_of[qubit])
                if qubit in slots:
                    slots[qubit][1].closed.add(qubit)
            result.append(op)

    def written(span: Group, slot: _Slot) -> list[Op]:
        if merge and len(slot.gates) > 1:
            return [fuse(slot.gates, span)]
        return [_widened_gate(op, _span(op.qubits, cluster_of)) for op in slot.gates]

    return [op for each in result for op in ([each] if isinstance(each, Op) else written(*each))]
