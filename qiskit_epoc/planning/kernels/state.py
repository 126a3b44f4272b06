"""A circuit as the router sees it, and how far a partial plan has come through it.

A wire is a qubit's state or a classical bit; a site is a physical qubit. The operations on a wire
form a chain of groups, and those within a group commute there. Times count ticks.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qiskit_epoc.control.kernels.compiler import inlined, routine

TICKS_PER_NS = 100
MAX_GROUP = 60

# The rows of a state, which has one column per wire. OCCUPANT is indexed by site.
GROUP, DONE, SITE, READY, TOUCHED, OCCUPANT = range(6)
STATE_ROWS = 6

# What a block takes along with a gate: the one-qubit gates before and after it on each wire.
LEAD, TRAIL = 1, 4


class Program(NamedTuple):
    """Operations are two-qubit gates, or fixed ones whose length the plan cannot change."""

    starts: np.ndarray  # Operation k meets wires[starts[k] : starts[k + 1]].
    wires: np.ndarray
    groups: np.ndarray  # The group of each such meeting,
    bits: np.ndarray  # and its bit in that group's DONE mask.
    kinds: np.ndarray  # Equal for equal matrices; 0 for a fixed operation.
    matrices: np.ndarray
    costs: np.ndarray
    tails: np.ndarray  # From an operation's start to the end of the circuit.
    first_groups: np.ndarray  # Wire w has the groups first_groups[w] to first_groups[w + 1].
    member_starts: np.ndarray
    members: np.ndarray
    afters: np.ndarray  # From a group's end to the end of the circuit.
    edges: np.ndarray  # [group, 0 or 1]: the one-qubit gate that leads or trails a group.
    edge_kinds: np.ndarray  # 0 where there is none.
    gate_count: int


@routine
def copy_state(source: np.ndarray, destination: np.ndarray) -> None:
    for row in range(STATE_ROWS):
        for wire in range(source.shape[1]):
            destination[row, wire] = source[row, wire]


@inlined
def exchange(state: np.ndarray, a: int, b: int) -> None:
    state[SITE, a], state[SITE, b] = state[SITE, b], state[SITE, a]
    state[OCCUPANT, state[SITE, a]], state[OCCUPANT, state[SITE, b]] = a, b


@inlined
def partner(program: Program, gate: int, wire: int) -> int:
    start = program.starts[gate]
    return program.wires[start] + program.wires[start + 1] - wire


@inlined
def pending(program: Program, state: np.ndarray, wire: int) -> tuple[int, int]:
    """The span of ``members`` that is the wire's present group."""
    group = state[GROUP, wire]
    if group == program.first_groups[wire + 1]:
        return 0, 0
    return program.member_starts[group], program.member_starts[group + 1]


@inlined
def is_ready(program: Program, state: np.ndarray, op: int) -> bool:
    for meeting in range(program.starts[op], program.starts[op + 1]):
        wire = program.wires[meeting]
        if (
            state[GROUP, wire] != program.groups[meeting]
            or state[DONE, wire] & program.bits[meeting]
        ):
            return False
    return True


@routine
def finish(program: Program, state: np.ndarray, op: int) -> int:
    """Mark ``op`` as done. For a gate, returns which groups it opens and closes."""
    flags = 0
    for side in range(program.starts[op + 1] - program.starts[op]):
        meeting = program.starts[op] + side
        wire, group = program.wires[meeting], program.groups[meeting]
        if side < 2 and not state[DONE, wire] and program.edge_kinds[group, 0]:
            flags |= LEAD << side
        state[DONE, wire] |= program.bits[meeting]
        size = program.member_starts[group + 1] - program.member_starts[group]
        if state[DONE, wire] == (1 << size) - 1:
            state[GROUP, wire], state[DONE, wire] = group + 1, 0
            if side < 2 and program.edge_kinds[group, 1]:
                flags |= TRAIL << side
    return flags


@routine
def next_fixed(program: Program, state: np.ndarray, first_wire: int) -> int:
    """Run one fixed operation that is ready, and return it; or -1."""
    wires = state.shape[1]
    for offset in range(wires):
        start, stop = pending(program, state, (first_wire + offset) % wires)
        op = program.members[start] if stop > start else -1
        if op >= 0 and not program.kinds[op] and is_ready(program, state, op):
            begin = 0
            for meeting in range(program.starts[op], program.starts[op + 1]):
                begin = max(begin, state[READY, program.wires[meeting]])
            for meeting in range(program.starts[op], program.starts[op + 1]):
                state[READY, program.wires[meeting]] = begin + program.costs[op]
            finish(program, state, op)
            return op
    return -1


@routine
def absorb(program: Program, state: np.ndarray, block: np.ndarray, taken: np.ndarray) -> int:
    """Do every gate that lies within the wires ``block``, where -1 is no wire.

    ``taken`` receives each gate and its flags. Returns their number.
    """
    count, before = 0, -1
    while count > before:
        before = count
        for wire in block:
            start, stop = pending(program, state, wire) if wire >= 0 else (0, 0)
            for member in range(start, stop):
                gate = program.members[member]
                if program.kinds[gate] and count < len(taken):
                    other = partner(program, gate, wire)
                    inside = other == block[0] or other == block[1] or other == block[2]
                    if inside and is_ready(program, state, gate):
                        taken[count, 0], taken[count, 1] = gate, finish(program, state, gate)
                        count += 1
    return count
