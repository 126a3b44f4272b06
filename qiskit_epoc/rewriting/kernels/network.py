"""A greedy search for quarter turns that bring Pauli strings down to single qubits.

An item is a rotation's string, or the two images of a qubit. On each qubit it has a code: the
first string's axis, plus four times the second's. Signs do not matter to the search.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qiskit_epoc.control.kernels.compiler import kernel, routine

MOVE = -1
_MOST_PAIRS = 96  # That one step compares,
_MOST_AHEAD = 96  # and the rotations that it compares them on.
_FAINT = 0.02  # A rotation that counts less than this is too far ahead.


class Style(NamedTuple):
    discount: float  # What a rotation counts, beside one in the layer before it.
    closing: float  # What the final Clifford operator counts while rotations remain.
    haste: float  # The cost of starting one layer later.
    spread: float  # The cost of each site between the two qubits.
    noise: float
    direct: int  # A rotation is played once it is on this many qubits.
    roams: bool  # Whether a move may serve the whole, and not the lightest item.


def _tables() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A code's weight; and for two codes and each of nine moves, the codes and change after it."""
    low, high = np.arange(16) % 4, np.arange(16) // 4
    # Two gates' worth of weight goes for each gate that is needed to clear a qubit.
    weights = np.where((low > 0) & (high > 0) & (low != high), 3, 2 * (low + high > 0))
    a, b, move = np.indices((16, 16, 9))
    axis_a, axis_b, new_a, new_b = move // 3 + 1, move % 3 + 1, a.copy(), b.copy()
    for shift in (0, 2):
        p, q = a >> shift & 3, b >> shift & 3
        turned = ((p > 0) & (p != axis_a)) ^ ((q > 0) & (q != axis_b))
        new_a ^= turned * axis_a << shift
        new_b ^= turned * axis_b << shift
    changes = weights[new_a] + weights[new_b] - weights[a] - weights[b]
    return weights, (16 * new_a + new_b).reshape(256, 9), changes.reshape(256, 9)


WEIGHTS, _AFTER, _CHANGES = _tables()
_LIGHTENING = (_CHANGES < 0) @ (1 << np.arange(9))


@kernel
def layers_of(clashes: np.ndarray) -> np.ndarray:
    """The longest chain of earlier rotations that each one must wait for."""
    layers = np.zeros(len(clashes), np.int64)
    for later in range(len(clashes)):
        for earlier in range(later):
            if clashes[later, earlier]:
                layers[later] = max(layers[later], layers[earlier] + 1)
    return layers


@routine
def _offer(
    codes: np.ndarray,
    item: int,
    clocks: np.ndarray,
    moves: np.ndarray,
    pairs: np.ndarray,
    size: int,
) -> int:
    """Add the moves that lighten ``item`` to those on offer. Returns the new number of pairs."""
    support, count = np.empty(len(codes), np.int64), 0
    for qubit in range(len(codes)):
        if codes[qubit, item]:
            place, count = count, count + 1
            while place and clocks[support[place - 1]] > clocks[qubit]:
                support[place], place = support[place - 1], place - 1
            support[place] = qubit
    for second in range(count):
        for first in range(second):
            a, b = min(support[first], support[second]), max(support[first], support[second])
            useful = _LIGHTENING[16 * codes[a, item] + codes[b, item]]
            if useful and not moves[a, b]:
                if size == _MOST_PAIRS:
                    return size
                pairs[size, 0], pairs[size, 1], size = a, b, size + 1
            moves[a, b] |= useful
    return size


@kernel
def search(
    codes: np.ndarray,
    weights: np.ndarray,
    clashes: np.ndarray,
    waits: np.ndarray,
    layers: np.ndarray,
    gaps: np.ndarray,
    style: Style,
    seed: int,
    steps: np.ndarray,
) -> int:
    """Fill ``steps`` with (rotation or MOVE, qubit, axis, qubit, axis), and return their number.

    That is −1 if they do not fit. ``codes[qubit]`` has the rotations by their ``layers``, and then
    the images. Each rotation ``waits`` for a number of those that it ``clashes`` with. The codes,
    their total ``weights`` and the waits change in place.
    """
    width, items = codes.shape
    rotations, first, count, is_stuck = len(layers), 0, 0, False
    clocks, partners = np.zeros(width), np.zeros(width, np.int64) - 1
    moves, pairs = np.zeros((width, width), np.int64), np.empty((_MOST_PAIRS, 2), np.int64)
    seen, worth = np.empty(_MOST_AHEAD + width, np.int64), np.empty(_MOST_AHEAD + width)
    logs, gains = np.empty(3 * width + 8), np.empty(9)
    for weight in range(len(logs)):
        logs[weight] = 8 * np.log(weight + 2.0)
    while True:
        for item in range(first, rotations):
            if waits[item] == 0 and weights[item] <= 2 * style.direct:
                if count == len(steps):
                    return -1
                steps[count, 0], steps[count, 3], column = item, -1, 1
                for qubit in range(width):
                    if codes[qubit, item]:
                        steps[count, column], steps[count, column + 1] = qubit, codes[qubit, item]
                        column += 2
                a, b = steps[count, 1], steps[count, 3]
                if b >= 0 and not (partners[a] == b and partners[b] == a):
                    clocks[a] = clocks[b] = max(clocks[a], clocks[b]) + 1
                    partners[a], partners[b] = b, a
                count, waits[item], is_stuck = count + 1, -1, False
                for later in range(item + 1, rotations):
                    waits[later] -= clashes[item, later]
        while first < rotations and waits[first] < 0:
            first += 1
        ahead, least, is_closing = 0, len(logs), first == rotations
        for item in range(first, rotations):
            value = style.discount ** float(layers[item] - layers[first] if waits[item] else 0)
            if ahead == _MOST_AHEAD or value < _FAINT:
                break
            if waits[item] >= 0:
                seen[ahead], worth[ahead] = item, value
                ahead += 1
                least = min(least, weights[item]) if waits[item] == 0 else least
        due = ahead
        for item in range(rotations, items):
            seen[ahead], worth[ahead] = item, 1.0 if is_closing else style.closing
            ahead += 1
            if is_closing and weights[item] > 3:
                least = min(least, weights[item])
        if least == len(logs):
            return count
        size, roams = 0, style.roams and not is_stuck
        for index in range(ahead if is_closing else due):
            item = seen[index]
            is_due = weights[item] > 3 if is_closing else waits[item] == 0
            if is_due and (roams or weights[item] == least) and size < _MOST_PAIRS:
                size = _offer(codes, item, clocks, moves, pairs, size)
        best, best_a, best_b, best_move = np.inf, -1, -1, -1
        for pair in range(size):
            a, b = pairs[pair, 0], pairs[pair, 1]
            for move in range(9):
                gains[move] = 0.0
            for index in range(ahead):
                item = seen[index]
                code, weight = 16 * codes[a, item] + codes[b, item], weights[item]
                if code:
                    for move in range(9):
                        change = logs[weight + _CHANGES[code, move]] - logs[weight]
                        gains[move] += worth[index] * change
            start = max(clocks[a], clocks[b]) - (partners[a] == b and partners[b] == a)
            price = style.haste * start + style.spread * gaps[a, b]
            for move in range(9):
                if moves[a, b] >> move & 1 and (not roams or gains[move] < -0.5):
                    seed = (seed * 1_103_515_245 + 12_345) & 0x7FFFFFFF
                    score = gains[move] + price + style.noise * seed / 0x7FFFFFFF
                    if score < best:
                        best, best_a, best_b, best_move = score, a, b, move
            moves[a, b] = 0
        if best_move < 0:  # Nothing serves the whole, so finish the lightest item.
            is_stuck = True
            continue
        if count == len(steps):
            return -1
        a, b, move = best_a, best_b, best_move
        steps[count, 0], steps[count, 1], steps[count, 2] = MOVE, a, move // 3 + 1
        steps[count, 3], steps[count, 4], count = b, move % 3 + 1, count + 1
        if not (partners[a] == b and partners[b] == a):
            clocks[a] = clocks[b] = max(clocks[a], clocks[b]) + 1 + gaps[a, b]
            partners[a], partners[b] = b, a
        for item in range(first, items):
            code = 16 * codes[a, item] + codes[b, item]
            codes[a, item], codes[b, item] = _AFTER[code, move] >> 4, _AFTER[code, move] & 15
            weights[item] += _CHANGES[code, move]
            if is_closing and weights[item] == 3 and _CHANGES[code, move]:
                is_stuck = False


class Prices(NamedTuple):
    """A rough cost in CX, which only chooses the few circuits that are judged in earnest."""

    block_qubits: int
    further: float  # Of each CX in a block after its first,
    again: float  # or of one that follows another on the same pair,
    most: float  # and the most that a block costs for each pair in its chain.
    per_gap: float  # Of each site between a block and a qubit that joins it.
    length: float  # The weight of the critical path, beside that of all blocks' sum.


@kernel
def rough_cost(pairs: np.ndarray, sizes: np.ndarray, gaps: np.ndarray, prices: Prices) -> float:
    """The cost of gates that stand for ``sizes`` CX each, when they form greedy blocks."""
    width, count = len(gaps), len(pairs)
    clocks, block_of, total = np.zeros(width), np.zeros(width, np.int64) - 1, 0.0
    members, held = np.zeros(count, np.int64), np.zeros(count)
    starts, routing, costs = np.zeros(count), np.zeros(count), np.zeros(count)
    length, latest = 0.0, block_of.copy()
    for gate in range(count):
        a, b = pairs[gate, 0], pairs[gate, 1]
        if block_of[a] < 0 or (block_of[b] > block_of[a] and members[block_of[b]] == 2):
            a, b = b, a
        block = block_of[a]
        if block < 0 or block != block_of[b]:
            # A block can take in a qubit only if that qubit's own block began earlier.
            if block < 0 or members[block] == prices.block_qubits or block_of[b] > block:
                block = block_of[a] = gate
                members[block], starts[block] = 1, clocks[a]
            block_of[b], starts[block] = block, max(starts[block], clocks[b])
            members[block] += 1
            routing[block] += prices.per_gap * gaps[a, b]
        step = prices.again if latest[a] == latest[b] else prices.further
        held[block] += (step if held[block] else 1.0) + prices.again * (sizes[gate] - 1)
        latest[a] = latest[b] = gate
        most = prices.most * (members[block] - 1) ** 1.5
        cost = routing[block] + min(held[block], most)
        total, costs[block] = total + cost - costs[block], cost
        clocks[a] = clocks[b] = starts[block] + cost
        length = max(length, clocks[a])
    return total + prices.length * length * width
