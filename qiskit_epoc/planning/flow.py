"""Routing through control flow.

To the search, a branch is a wait on its qubits, wherever they are. Its bodies are routed afterwards
from those places, and every run of gates in them puts the qubits back.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator

import numpy as np
from qiskit.transpiler import CouplingMap
from qiskit.transpiler.passes.routing.algorithms import ApproximateTokenSwapper

from qiskit_epoc.circuit.ops import Op, walk
from qiskit_epoc.device.device import Device
from qiskit_epoc.planning.unroute import SWAP, Moves, remove_swaps

MEETING = np.eye(4, dtype=complex)  # The gate that brings two wires together, and does nothing.
_MOST_MEETINGS = 3  # With more, each would undo the one before.


def couples_in_bodies(op: Op) -> bool:
    inner = (each for body in op.bodies for each in walk(body))
    return any(each.matrix is not None and len(each.qubits) > 1 for each in inner)


def with_meetings(ops: list[Op]) -> Iterator[Op]:
    """``ops``, and before each branch a gate on the pairs that its bodies couple, if few."""
    for op in ops:
        if couples_in_bodies(op):
            bodies = (remove_swaps(body, max(op.qubits) + 1)[0] for body in op.bodies)
            gates = (each for body in bodies for each in walk(body) if each.matrix is not None)
            pairs = sorted({tuple(sorted(gate.qubits)) for gate in gates if len(gate.qubits) == 2})
            if len(pairs) <= _MOST_MEETINGS:
                yield from (Op(pair, MEETING) for pair in pairs)
        yield op


def swaps_back(moves: Moves, qubits: Collection[int], device: Device) -> list[Op]:
    """Swaps among ``qubits`` after which each wire ends where it did before it was routed."""
    sites = sorted(qubits)
    number = {qubit: site for site, qubit in enumerate(sites)}
    wanted = {number[moves.ends[moves.last_wires[qubit]]]: number[qubit] for qubit in sites}
    coupling = CouplingMap()
    for site in range(len(sites)):
        coupling.add_physical_qubit(site)
    for a, b in device.hamiltonian.edges:
        if a in number and b in number:
            coupling.add_edge(number[a], number[b])
    swaps = []
    for part in coupling.connected_components():
        members = part.graph.nodes()
        own = {members.index(a): members.index(b) for a, b in wanted.items() if a in members}
        swapper = ApproximateTokenSwapper(part.graph.to_undirected(), seed=0)
        swaps += [Op((sites[members[a]], sites[members[b]]), SWAP) for a, b in swapper.map(own)]
    return swaps
