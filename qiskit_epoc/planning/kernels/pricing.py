"""The predicted duration of a block, and the promise of a partial plan."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qiskit_epoc.control.kernels.compiler import routine
from qiskit_epoc.control.kernels.network import Network, predict
from qiskit_epoc.planning.kernels.state import (
    DONE,
    GROUP,
    LEAD,
    READY,
    SITE,
    TICKS_PER_NS,
    TRAIL,
    Program,
    partner,
    pending,
)

PARTNERS = 6
_LOOKAHEAD = 16


class Prices(NamedTuple):
    """The estimators, and a cache of their answers by a hash of the block's gates."""

    pair: Network
    triple: Network
    keys: np.ndarray
    ticks: np.ndarray


class Taste(NamedTuple):
    """The heuristic's weights. Runs with different tastes find different plans."""

    softness_ns: float = 4.0  # Wires this close to the critical path still count.
    crowding: float = 0.3  # The weight of the mean wire, beside the worst.
    distance_ns: float = 3.0  # The cost of each site between a wire and its next partner.
    decay: float = 0.6  # From one partner to the next.
    commuting: float = 0.4  # The weight of partners that may come in any order.
    urgency: float = 0.3  # How far a long tail moves a gate up the queue.


class Outlook(NamedTuple):
    """What lies ahead of each wire: the ticks to the end, and its next partners."""

    tails: np.ndarray
    partners: np.ndarray
    weights: np.ndarray


@routine
def mix(hashed: int, value: int) -> int:
    hashed = (hashed ^ value) * 0x2545F4914F6CDD1D
    return hashed ^ (hashed >> 29)


@routine
def _apply(matrix: np.ndarray, low: int, high: int, unitary: np.ndarray, size: int) -> None:
    """A gate on the bits ``low`` and ``high``, or on ``low`` alone if ``high`` is 0."""
    width = 4 if high else 2
    for base in range(size):
        if not base & (low | high):
            rows = base, base | low, base | high, base | low | high
            for column in range(size):
                a, b = unitary[rows[0], column], unitary[rows[1], column]
                c, d = unitary[rows[2], column], unitary[rows[3], column]
                for k in range(width):
                    total = matrix[k, 0] * a + matrix[k, 1] * b
                    if high:
                        total += matrix[k, 2] * c + matrix[k, 3] * d
                    unitary[rows[k], column] = total


@routine
def _bit_of(block: np.ndarray, wire: int) -> int:
    return 1 if wire == block[0] else 2 if wire == block[1] else 4


@routine
def price(
    program: Program, prices: Prices, block: np.ndarray, taken: np.ndarray, count: int
) -> int:
    """The row of ``prices.ticks`` that holds the block's duration for each final permutation."""
    size = 4 if block[2] < 0 else 8
    key = size
    for index in range(count):
        gate, flags = taken[index, 0], taken[index, 1]
        key = mix(key, program.kinds[gate] << 4 | flags)
        for side in range(2):
            meeting = program.starts[gate] + side
            key = mix(key, _bit_of(block, program.wires[meeting]))
            for edge in range(2):
                if flags & (TRAIL if edge else LEAD) << side:
                    key = mix(key, program.edge_kinds[program.groups[meeting], edge])
    row = key % len(prices.keys)
    if prices.keys[row] == key:
        return row
    unitary = np.zeros((size, size), np.complex128)
    for index in range(size):
        unitary[index, index] = 1
    for index in range(count):
        gate, flags = taken[index, 0], taken[index, 1]
        start = program.starts[gate]
        bits = _bit_of(block, program.wires[start]), _bit_of(block, program.wires[start + 1])
        for edge in range(2):
            if edge:
                _apply(program.matrices[gate], bits[0], bits[1], unitary, size)
            for side in range(2):
                if flags & (TRAIL if edge else LEAD) << side:
                    single = program.edges[program.groups[start + side], edge]
                    _apply(single, bits[side], 0, unitary, size)
    durations = np.empty(2 if size == 4 else 6)
    predict(prices.pair if size == 4 else prices.triple, unitary, durations)
    prices.keys[row] = key
    for permutation in range(len(durations)):
        prices.ticks[row, permutation] = int(durations[permutation] * TICKS_PER_NS)
    return row


@routine
def look_ahead(program: Program, taste: Taste, state: np.ndarray, wire: int, out: Outlook) -> None:
    start, stop = pending(program, state, wire)
    own, longest = program.afters[state[GROUP, wire]] if stop > start else 0, 0
    for member in range(start, stop):
        if not state[DONE, wire] >> (member - start) & 1:
            own += program.costs[program.members[member]]
            longest = max(longest, program.tails[program.members[member]])
    out.tails[wire] = max(own, longest)

    found, weight = 0, taste.distance_ns * TICKS_PER_NS
    for group in range(state[GROUP, wire], program.first_groups[wire + 1]):
        start, stop = program.member_starts[group], program.member_starts[group + 1]
        done = state[DONE, wire] if group == state[GROUP, wire] else 0
        before = found
        for member in range(start, stop):
            gate = program.members[member]
            if found < PARTNERS and program.kinds[gate] and not done >> (member - start) & 1:
                other, known = partner(program, gate, wire), False
                for index in range(found):
                    known |= out.partners[wire, index] == other
                if not known:
                    out.partners[wire, found] = other
                    found += 1
        for index in range(before, found):
            out.weights[wire, index] = weight * (taste.commuting if found - before > 2 else 1.0)
        weight *= taste.decay ** min(found - before, 2) if found > before else 0.95
        if found == PARTNERS or group - state[GROUP, wire] == _LOOKAHEAD - 1:
            break
    for index in range(found, PARTNERS):
        out.partners[wire, index], out.weights[wire, index] = wire, 0.0


@routine
def travel(outlook: Outlook, gaps: np.ndarray, state: np.ndarray, wire: int) -> float:
    """The ticks that a wire will spend on reaching its next partners."""
    total = 0.0
    for index in range(PARTNERS):
        other = state[SITE, outlook.partners[wire, index]]
        total += outlook.weights[wire, index] * gaps[state[SITE, wire], other]
    return total


@routine
def promise(outlook: Outlook, taste: Taste, gaps: np.ndarray, state: np.ndarray) -> float:
    """A soft maximum over wires of when the circuit could end. Lower is better."""
    softness = taste.softness_ns * TICKS_PER_NS
    worst, share, mean = 0.0, 0.0, 0.0
    for wire in range(len(gaps)):
        busy = state[READY, wire] + travel(outlook, gaps, state, wire)
        mean += busy
        end = busy + outlook.tails[wire]
        if end > worst:
            share, worst = share * np.exp((worst - end) / softness) + 1, end
        elif end > worst - 8 * softness:
            share += np.exp((end - worst) / softness)
    return worst + softness * np.log(max(share, 1.0)) + taste.crowding * mean / len(gaps)
