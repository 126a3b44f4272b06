"""The predicted duration of a block."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qiskit_epoc.control.kernels.compiler import inlined, routine
from qiskit_epoc.control.kernels.network import Network, predict
from qiskit_epoc.planning.kernels.state import (
    LEAD,
    TICKS_PER_NS,
    TRAIL,
    Program,
)


class Prices(NamedTuple):
    """The estimators, and a cache of their answers by a hash of the block's gates."""

    pair: Network
    triple: Network
    keys: np.ndarray
    ticks: np.ndarray


@inlined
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


@inlined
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
