"""The promise of a partial plan. A move changes few wires, so only those are weighed again."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qiskit_epoc.control.kernels.compiler import inlined, routine
from qiskit_epoc.planning.kernels.state import (
    DONE,
    GROUP,
    READY,
    SITE,
    TICKS_PER_NS,
    Program,
    partner,
    pending,
)

PARTNERS = 6
_LOOKAHEAD = 16
_LEAST_SHARE = 1e-12  # Less than this is rounding, left by subtraction.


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
    places: np.ndarray  # The group and the mask of done gates for which those hold.
    # The rest is for the plan that is being expanded.
    parts: np.ndarray  # Each wire's busy time, and its term of the soft maximum.
    totals: np.ndarray  # The latest end, and the sums of both parts.
    watchers: np.ndarray  # For each wire, a linked list of the entries of ``partners`` that it is.
    changed: np.ndarray  # The wires that a move affects,
    is_changed: np.ndarray  # and a flag for each wire.


@routine
def new_outlook(sites: int) -> Outlook:
    places = np.zeros((sites, 2), np.int64)
    for wire in range(sites):
        places[wire, 0] = -1
    return Outlook(
        np.zeros(sites, np.int64),
        np.zeros((sites, PARTNERS), np.int64),
        np.zeros((sites, PARTNERS)),
        places,
        np.zeros((sites, 2)),
        np.zeros(3),
        np.zeros((sites, PARTNERS + 1), np.int64),
        np.zeros(sites, np.int64),
        np.zeros(sites, np.int64),
    )


@routine
def look_ahead(program: Program, taste: Taste, state: np.ndarray, wire: int, out: Outlook) -> None:
    if out.places[wire, 0] == state[GROUP, wire] and out.places[wire, 1] == state[DONE, wire]:
        return
    out.places[wire, 0], out.places[wire, 1] = state[GROUP, wire], state[DONE, wire]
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


@inlined
def travel(outlook: Outlook, gaps: np.ndarray, state: np.ndarray, wire: int) -> float:
    """The ticks that a wire will spend on reaching its next partners."""
    total = 0.0
    for index in range(PARTNERS):
        other = state[SITE, outlook.partners[wire, index]]
        total += outlook.weights[wire, index] * gaps[state[SITE, wire], other]
    return total


@routine
def survey(
    program: Program, taste: Taste, gaps: np.ndarray, state: np.ndarray, out: Outlook
) -> None:
    """Make ``out`` that of ``state``."""
    worst, all_busy, share = 0.0, 0.0, 0.0
    for wire in range(len(gaps)):
        look_ahead(program, taste, state, wire, out)
        busy = state[READY, wire] + travel(out, gaps, state, wire)
        out.parts[wire, 0] = busy
        worst, all_busy = max(worst, busy + out.tails[wire]), all_busy + busy
        out.watchers[wire, PARTNERS] = -1
    for wire in range(len(gaps)):
        lead = out.parts[wire, 0] + out.tails[wire] - worst
        out.parts[wire, 1] = np.exp(lead / (taste.softness_ns * TICKS_PER_NS))
        share += out.parts[wire, 1]
        for index in range(PARTNERS):
            other = out.partners[wire, index]
            if other != wire:
                out.watchers[wire, index] = out.watchers[other, PARTNERS]
                out.watchers[other, PARTNERS] = wire * PARTNERS + index
    out.totals[0], out.totals[1], out.totals[2] = worst, all_busy, share


@inlined
def _mark(out: Outlook, wire: int, count: int) -> int:
    if out.is_changed[wire]:
        return count
    out.is_changed[wire], out.changed[count] = 1, wire
    return count + 1


@routine
def find_changed(out: Outlook, moves: np.ndarray) -> int:
    """List the wires of ``moves``, and those that will meet them. Returns their number."""
    count = 0
    for move in range(len(moves)):
        for place in range(2 if moves[move, 2] < 0 else 3):
            count = _mark(out, moves[move, place], count)
            entry = out.watchers[moves[move, place], PARTNERS]
            while entry >= 0:
                count = _mark(out, entry // PARTNERS, count)
                entry = out.watchers[entry // PARTNERS, entry % PARTNERS]
    for index in range(count):
        out.is_changed[out.changed[index]] = 0
    return count


@inlined
def promise(out: Outlook, taste: Taste, gaps: np.ndarray, state: np.ndarray, changed: int) -> float:
    """A soft maximum over wires of when the circuit could end. Lower is better."""
    softness = taste.softness_ns * TICKS_PER_NS
    worst, all_busy, share = out.totals[0], out.totals[1], out.totals[2]
    for index in range(changed):
        all_busy -= out.parts[out.changed[index], 0]
        share -= out.parts[out.changed[index], 1]
    share = max(share, _LEAST_SHARE)
    for index in range(changed):
        wire = out.changed[index]
        busy = state[READY, wire] + travel(out, gaps, state, wire)
        all_busy += busy
        end = busy + out.tails[wire]
        if end > worst:
            share, worst = share * np.exp((worst - end) / softness) + 1, end
        else:
            share += np.exp((end - worst) / softness)
    return worst + softness * np.log(share) + taste.crowding * all_busy / len(gaps)
