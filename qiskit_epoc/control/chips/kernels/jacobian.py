"""How the final states move with each unknown, from one sweep backward in time.

An unknown that adds δH moves a state ψ by −i∫⟨b|δH|ψ⟩dt along b, where both are carried back from
the end. The Hamiltonian is real but for the drives, so going back is the same as going forward
with conjugate states, under reversed and conjugate samples.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qiskit_epoc.control.chips.kernels.sweep import (
    Lines,
    System,
    advance,
    kick,
    packed,
    scratch_for,
    steps_of,
    times,
)
from qiskit_epoc.control.kernels.compiler import aligned_zeros, kernel, routine
from qiskit_epoc.control.kernels.simd import (
    HALF,
    LANES,
    accumulate,
    add_outer,
    at,
    fma,
    load,
    scale,
    store,
    tile_of,
    times_minus_i,
    zeros_like,
)


class Operators(NamedTuple):
    """Two sparse matrices for each line: a and a† for a drive, n and nothing for a flux."""

    starts: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    weights: np.ndarray
    lines: np.ndarray  # The line of each control.


class Probes(NamedTuple):
    """The points at which the integral is sampled: one after each ``stride`` steps back."""

    stride: int
    slopes: np.ndarray  # By point and control: how the line's complex value moves with it.
    starts: np.ndarray  # How each control moves with the unknowns there, as a sparse matrix.
    unknowns: np.ndarray
    weights: np.ndarray


@routine
def _elements(
    operators: Operators, states: np.ndarray, size: int, ket_packs: int, result: np.ndarray
) -> None:
    """⟨bra|operator|ket⟩, by operator, pack of bras, ket and bra. The first packs are the kets."""
    result[:] = 0
    rows, columns, weights, offset = operators.rows, operators.columns, operators.weights, 0
    for operator in range(len(operators.starts) - 1):
        for bras in range(0, len(states), size):
            for kets in range(0, ket_packs * size, size):
                tile = tile_of(zeros_like(states))
                for entry in range(operators.starts[operator], operators.starts[operator + 1]):
                    vector = scale(at(weights, entry), load(states, bras + at(rows, entry)))
                    ket = kets + at(columns, entry)
                    tile = add_outer(tile, states, ket, vector)
                    tile = add_outer(tile, states, ket + HALF, times_minus_i(vector))
                accumulate(result, offset, LANES, 1.0, tile)
                offset += HALF * LANES


@kernel
def differentiate(
    system: System,
    lines: Lines,
    operators: Operators,
    probes: Probes,
    columns: np.ndarray,
    kets: int,
    picks: np.ndarray,
    weight: float,
    jacobian: np.ndarray,
    first_row: int,
) -> None:
    """Fill ``jacobian[unknown, first_row:]``. Each row is the sum of two ``picks`` of ∫⟨b|δH|ψ⟩.

    ``lines`` and ``columns`` are reversed and conjugate. The first ``kets`` columns are the ψ.
    """
    states = packed(columns, system.tables)
    scratch, size, ket_packs = (
        scratch_for(system, lines, states),
        len(columns) * LANES,
        -(-kets // HALF),
    )
    block = len(states) // size * ket_packs * HALF * LANES
    elements = aligned_zeros((len(operators.starts) - 1) * block, states)
    totals, moved = aligned_zeros(len(jacobian) * block, states), aligned_zeros(block, states)
    controls, unknowns, weights = len(operators.lines), probes.unknowns, probes.weights
    kick(system, lines, np.int64(0), states, scratch)
    for step in range(min(steps_of(system, lines), len(probes.slopes) * probes.stride)):
        advance(system, lines, step, states, scratch)
        if (step + 1) % probes.stride:
            continue
        _elements(operators, states, size, ket_packs, elements)
        point = step // probes.stride
        for control in range(controls):
            slope, lower = probes.slopes[point, control], 2 * operators.lines[control] * block
            for lane in range(0, block, LANES):
                down, up = load(elements, lower + lane), load(elements, lower + block + lane)
                store(moved, lane, fma(1.0, times(slope, down), times(np.conj(slope), up)))
            row = point * controls + control
            for entry in range(probes.starts[row], probes.starts[row + 1]):
                factor, start = at(weights, entry), at(unknowns, entry) * block
                for lane in range(0, block, LANES):
                    total = fma(factor, load(moved, lane), load(totals, start + lane))
                    store(totals, start + lane, total)
    for unknown in range(len(jacobian)):
        for row in range(len(picks)):
            value = at(totals, unknown * block + picks[row, 0])
            if picks[row, 1] >= 0:
                value += at(totals, unknown * block + picks[row, 1])
            jacobian[unknown, first_row + row] = weight * value
