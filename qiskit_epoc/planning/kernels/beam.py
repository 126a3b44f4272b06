"""Grouping and routing as one beam search.

A move gathers two or three wires on connected sites, does every gate among them as one block, and
ends the block in any permutation of its wires. Plans that have done equally many gates compete.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qiskit_epoc.control.kernels.compiler import inlined, kernel, routine
from qiskit_epoc.planning.kernels.outlook import (
    Outlook,
    Taste,
    find_changed,
    look_ahead,
    new_outlook,
    promise,
    survey,
    travel,
)
from qiskit_epoc.planning.kernels.pricing import Prices, mix, price
from qiskit_epoc.planning.kernels.state import (
    DONE,
    GROUP,
    OCCUPANT,
    READY,
    SITE,
    STATE_ROWS,
    TICKS_PER_NS,
    TOUCHED,
    Program,
    absorb,
    copy_state,
    exchange,
    is_ready,
    next_fixed,
    partner,
    pending,
)

MAX_BLOCK_GATES = 48
# A move is three wires and a code: a row of PERMUTATIONS, or one of these.
SWAP, RELABEL = -1, -2
# Where the wire in each place of a block ends. A pair uses rows 0 and 2.
PERMUTATIONS = np.array([(0, 1, 2), (0, 2, 1), (1, 0, 2), (1, 2, 0), (2, 0, 1), (2, 1, 0)])
_SWAP_TICKS = 745


class Rules(NamedTuple):
    distances: np.ndarray
    gaps: np.ndarray  # How costly each distance is, in units of ``Taste.distance_ns``.
    neighbours: np.ndarray  # Padded with -1.
    slowness: np.ndarray  # Of each edge, beside the one that prices are for.
    wide_factor: float  # How much slower still a block on three qubits is.
    max_width: int
    may_move: bool
    may_relabel: bool  # Whether wires that have not started may trade sites for free.
    beam: int
    seeds: int  # How many gates each plan tries next.


class _Pool(NamedTuple):
    """A ring of buckets by gates done, each with the best ``beam`` plans."""

    scores: np.ndarray
    hashes: np.ndarray
    states: np.ndarray
    parents: np.ndarray
    moves: np.ndarray
    move_counts: np.ndarray


@inlined
def _record(moves: np.ndarray, index: int, a: int, b: int, c: int, code: int) -> None:
    moves[index, 0], moves[index, 1], moves[index, 2], moves[index, 3] = a, b, c, code


@inlined
def _spread(rules: Rules, state: np.ndarray, a: int, b: int, c: int) -> int:
    """The sites that lie between the wires, along their minimum spanning tree."""
    ab = rules.distances[state[SITE, a], state[SITE, b]]
    if c < 0:
        return ab - 1
    ac = rules.distances[state[SITE, a], state[SITE, c]]
    bc = rules.distances[state[SITE, b], state[SITE, c]]
    return ab + ac + bc - max(ab, ac, bc) - 2


@routine
def _gather(
    rules: Rules,
    outlook: Outlook,
    state: np.ndarray,
    wires: tuple[int, int, int],
    allowed: int,
    moves: np.ndarray,
) -> int:
    """Swap until the wires' spread is ``allowed``. Returns the number of moves."""
    a, b, c = wires
    for count in range(len(moves)):
        spread = _spread(rules, state, a, b, c)
        if spread <= allowed:
            break
        best, mover, displaced, end = np.inf, -1, -1, 0
        for wire in wires:
            for site in rules.neighbours[state[SITE, max(wire, 0)]]:
                other = state[OCCUPANT, site]
                if wire < 0 or site < 0 or other in (a, b, c):
                    continue
                cost = -travel(outlook, rules.gaps, state, wire)
                cost -= travel(outlook, rules.gaps, state, other)
                exchange(state, wire, other)
                if _spread(rules, state, a, b, c) < spread:
                    cost += travel(outlook, rules.gaps, state, wire)
                    cost += travel(outlook, rules.gaps, state, other)
                    free = rules.may_relabel and not state[TOUCHED, wire] | state[TOUCHED, other]
                    swap = int(_SWAP_TICKS * rules.slowness[state[SITE, wire], state[SITE, other]])
                    time = 0 if free else max(state[READY, wire], state[READY, other]) + swap
                    if cost + time < best:
                        best, mover, displaced, end = cost + time, wire, other, time
                exchange(state, wire, other)
        exchange(state, mover, displaced)
        if end:
            state[READY, mover] = state[READY, displaced] = end
            state[TOUCHED, mover] = state[TOUCHED, displaced] = 1
        _record(moves, count, mover, displaced, -1, SWAP if end else RELABEL)
    return count


@routine
def _admit(
    pool: _Pool, bucket: int, score: float, state: np.ndarray, parent: int, moves: np.ndarray
) -> None:
    slot = int(np.argmax(pool.scores[bucket]))
    if score >= pool.scores[bucket, slot]:
        return
    hashed = 1
    for wire in range(state.shape[1]):
        hashed = mix(mix(hashed, state[GROUP, wire] << 16 | state[SITE, wire]), state[DONE, wire])
    for other in range(pool.scores.shape[1]):
        if pool.hashes[bucket, other] == hashed and pool.scores[bucket, other] < np.inf:
            slot = other
    if score < pool.scores[bucket, slot]:
        pool.scores[bucket, slot], pool.hashes[bucket, slot] = score, hashed
        pool.parents[bucket, slot], pool.move_counts[bucket, slot] = parent, len(moves)
        copy_state(state, pool.states[bucket, slot])
        for k in range(len(moves)):
            _record(pool.moves[bucket, slot], k, moves[k, 0], moves[k, 1], moves[k, 2], moves[k, 3])


@routine
def _next_gates(
    program: Program, rules: Rules, taste: Taste, state: np.ndarray, chosen: np.ndarray
) -> None:
    """The ready gates that can start soonest, or that most follows."""
    keys = np.full(len(chosen), np.inf)
    chosen[:] = -1
    for wire in range(len(rules.gaps)):
        start, stop = pending(program, state, wire)
        for member in range(start, stop):
            gate = program.members[member]
            if program.kinds[gate] and is_ready(program, state, gate):
                other = partner(program, gate, wire)
                gap = rules.gaps[state[SITE, wire], state[SITE, other]]
                key = max(state[READY, wire], state[READY, other]) + 4 * TICKS_PER_NS * gap
                key -= taste.urgency * program.tails[gate]
                worst = np.argmax(keys)
                if wire < other and key < keys[worst]:
                    keys[worst], chosen[worst] = key, gate


@routine
def _third_wires(program: Program, after: np.ndarray, a: int, b: int, thirds: np.ndarray) -> int:
    """The wires with which a block on ``a`` and ``b`` could go on from the state ``after``."""
    count = 0
    for wire in (a, b):
        start, stop = pending(program, after, wire)
        for member in range(start, stop):
            gate = program.members[member]
            if program.kinds[gate] and is_ready(program, after, gate):
                other = partner(program, gate, wire)
                new = other != a and other != b
                for index in range(count):
                    new &= thirds[index] != other
                if new and count < len(thirds):
                    thirds[count] = other
                    count += 1
    return count


@routine
def _line_up(rules: Rules, state: np.ndarray, a: int, b: int, c: int, block: np.ndarray) -> bool:
    """Put the wires into ``block`` in their order on the device, if their sites are connected."""
    if _spread(rules, state, a, b, c):
        return False
    if c >= 0 and rules.distances[state[SITE, b], state[SITE, c]] > 1:
        a, b = b, a
    elif c >= 0 and rules.distances[state[SITE, a], state[SITE, b]] > 1:
        b, c = c, b
    block[0], block[1], block[2] = (a, b, c) if c < 0 or a < c else (c, b, a)
    return True


@inlined
def _ticks(rules: Rules, state: np.ndarray, block: np.ndarray, price: int) -> int:
    """A block's price on its sites."""
    middle = state[SITE, block[1]]
    slowness = rules.slowness[state[SITE, block[0]], middle]
    if block[2] >= 0:
        slowness = (slowness + rules.slowness[middle, state[SITE, block[2]]]) / 2
        slowness *= rules.wide_factor
    return int(price * slowness)


@routine
def _offer(
    program: Program,
    prices: Prices,
    rules: Rules,
    taste: Taste,
    outlook: Outlook,
    pool: _Pool,
    state: np.ndarray,
    child: np.ndarray,
    block: np.ndarray,
    taken: np.ndarray,
    moves: np.ndarray,
    done: int,
    parent: int,
) -> None:
    """Enter ``block`` into the pool, once for each way it can end. The last move is its own."""
    width = 2 if block[2] < 0 else 3
    copy_state(state, child)
    count = absorb(program, child, block, taken)
    row = price(program, prices, block, taken, count)
    start = 0
    for place in range(width):
        start = max(start, state[READY, block[place]])
        look_ahead(program, taste, child, block[place], outlook)
    _record(moves, len(moves) - 1, block[0], block[1], block[2], 0)
    changed = find_changed(outlook, moves)
    for choice in range(1 if not rules.may_move else 2 if width == 2 else 6):
        code = 2 * choice if width == 2 else choice
        useful, end = True, start + _ticks(rules, state, block, prices.ticks[row, choice])
        for place in range(width):
            wire, site = block[place], state[SITE, block[PERMUTATIONS[code, place]]]
            still = (
                child[GROUP, wire] == state[GROUP, wire] and child[DONE, wire] == state[DONE, wire]
            )
            useful &= place == 1 or not still or site != state[SITE, wire]
            child[SITE, wire], child[OCCUPANT, site] = site, wire
            child[READY, wire], child[TOUCHED, wire] = end, 1
        if useful:
            moves[len(moves) - 1, 3] = code
            score = promise(outlook, taste, rules.gaps, child, changed)
            _admit(pool, (done + count) % len(pool.scores), score, child, parent, moves)
    for place in range(width):
        look_ahead(program, taste, state, block[place], outlook)


@routine
def _expand(
    program: Program,
    prices: Prices,
    rules: Rules,
    taste: Taste,
    outlook: Outlook,
    pool: _Pool,
    state: np.ndarray,
    done: int,
    parent: int,
) -> None:
    moved, child = np.empty_like(state), np.empty_like(state)
    moves = np.empty((pool.moves.shape[2], 4), np.int64)
    taken, block = np.empty((MAX_BLOCK_GATES, 2), np.int64), np.empty(3, np.int64)
    gates, thirds = np.empty(rules.seeds, np.int64), np.empty(12, np.int64)
    survey(program, taste, rules.gaps, state, outlook)
    _next_gates(program, rules, taste, state, gates)
    wide = rules.max_width > 2
    for gate in gates:
        if gate < 0:
            continue
        a, b = program.wires[program.starts[gate]], program.wires[program.starts[gate] + 1]
        block[0], block[1], block[2] = a, b, -1
        copy_state(state, child)
        absorb(program, child, block, taken)
        fetchable = _third_wires(program, child, a, b, thirds) if wide and rules.may_move else 0
        apart = _spread(rules, state, a, b, block[2])
        # Option -2 makes the pair adjacent, -1 leaves one site between, and others fetch a third.
        for option in range(-2, fetchable):
            c = thirds[option] if option >= 0 else -1
            if option == -1 and not (wide and apart):
                continue
            if c >= 0 and not 0 < _spread(rules, state, a, b, c) <= apart + (
                2 if fetchable > 2 else 4
            ):
                continue
            copy_state(state, moved)
            own = moves[: _gather(rules, outlook, moved, (a, b, c), int(option == -1), moves) + 1]
            for index in range(-1, 2 * rules.neighbours.shape[1] if wide and c < 0 else 0):
                third = c
                if index >= 0:
                    end = moved[SITE, b if index % 2 else a]
                    site = rules.neighbours[end, index // 2]
                    third = moved[OCCUPANT, site]
                    seen = index % 2 and rules.distances[site, moved[SITE, a]] == 1
                    if site < 0 or third in (a, b) or seen:
                        continue
                if _line_up(rules, moved, a, b, third, block):
                    _offer(
                        program, prices, rules, taste, outlook, pool,
                        moved, child, block, taken, own, done, parent,
                    )  # fmt: skip


@kernel
def search(
    program: Program,
    prices: Prices,
    rules: Rules,
    taste: Taste,
    start: np.ndarray,
    cancelled: np.ndarray,
) -> tuple[int, np.ndarray]:
    """The duration in ticks, and the moves, of the best plan from the state ``start``."""
    ring, sites = MAX_BLOCK_GATES + 1, len(rules.gaps)
    longest = 8 + 2 * min(rules.distances.max(), sites)
    pool = _Pool(
        np.full((ring, rules.beam), np.inf),
        np.zeros((ring, rules.beam), np.int64),
        np.empty((ring, rules.beam, STATE_ROWS, start.shape[1]), np.int64),
        np.empty((ring, rules.beam), np.int64),
        np.empty((ring, rules.beam, longest, 4), np.int64),
        np.empty((ring, rules.beam), np.int64),
    )
    outlook = new_outlook(sites)
    pool.scores[0, 0], pool.parents[0, 0], pool.move_counts[0, 0] = 0.0, -1, 0
    copy_state(start, pool.states[0, 0])
    log = [(0, 0, 0, 0, 0)]  # Each entry is the one before it in its plan, and a move.
    best_score, best_ticks, best = np.inf, 0, -1
    for done in range(program.gate_count + 1):
        bucket = done % ring
        for slot in range(rules.beam):
            if pool.scores[bucket, slot] == np.inf or cancelled[0]:
                continue
            pool.scores[bucket, slot] = np.inf
            state, entry = pool.states[bucket, slot], pool.parents[bucket, slot]
            for move in pool.moves[bucket, slot, : pool.move_counts[bucket, slot]]:
                log.append((entry, move[0], move[1], move[2], move[3]))
                entry = len(log) - 1
            op = next_fixed(program, state, np.int64(0))
            while op >= 0:
                op = next_fixed(program, state, program.wires[program.starts[op]])
            if done < program.gate_count:
                _expand(program, prices, rules, taste, outlook, pool, state, done, entry)
            else:
                ticks = state[READY].max()
                score = ticks + 0.01 * state[READY].sum() / sites
                if score < best_score:
                    best_score, best_ticks, best = score, ticks, entry

    count, entry = 0, best
    while entry >= 0:
        count, entry = count + 1, log[entry][0]
    moves = np.empty((count, 4), np.int64)
    for index in range(count - 1, -1, -1):
        best, a, b, c, code = log[best]
        _record(moves, index, a, b, c, code)
    return best_ticks, moves


@kernel
def replay(program: Program, start: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """Rows of (move, operation, flags), in order. Fixed operations come before the move named."""
    state = start.copy()
    rows, count = np.empty((len(program.kinds), 3), np.int64), 0
    taken = np.empty((MAX_BLOCK_GATES, 2), np.int64)
    for index in range(len(moves) + 1):
        op = next_fixed(program, state, np.int64(0))
        while op >= 0:
            rows[count, 0], rows[count, 1], rows[count, 2] = index, op, 0
            count += 1
            op = next_fixed(program, state, program.wires[program.starts[op]])
        if index < len(moves) and moves[index, 3] >= 0:
            for k in range(absorb(program, state, moves[index, :3].copy(), taken)):
                rows[count, 0], rows[count, 1], rows[count, 2] = index, taken[k, 0], taken[k, 1]
                count += 1
    return rows
