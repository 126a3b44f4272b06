"""How the final states move with each unknown, from one sweep backward in time.

An unknown that adds δH moves a state ψ by −i∫⟨b|δH|ψ⟩dt along b, where both are carried back from
the end. The Hamiltonian is real but for the drives, so going back is the same as going forward
with conjugate states, under reversed and conjugate samples.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from qiskit_epoc.control.chips.kernels.ladders import rippled
from qiskit_epoc.control.chips.kernels.signals import Basis
from qiskit_epoc.control.chips.kernels.sweep import advance, packed, scratch_for, steps_of, times
from qiskit_epoc.control.chips.kernels.system import Exchanges, Lines, System
from qiskit_epoc.control.kernels.compiler import aligned_zeros, inlined, kernel
from qiskit_epoc.control.kernels.simd import (
    HALF,
    LANES,
    at,
    fma,
    load,
    load_half,
    scale,
    store,
    times_minus_i,
    zeros_like,
)

_TILE = 4  # Kets whose sums stay in registers.


class Operators(NamedTuple):
    """Two sparse matrices for each line: a and a† for a drive, n and nothing for a flux."""

    starts: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    weights: np.ndarray
    lines: np.ndarray  # The line of each control.
    drives: int


class Probes(NamedTuple):
    """The points at which the integral is sampled: one after each ``stride`` steps back."""

    stride: int
    slopes: np.ndarray  # By point and control: how the line's complex value moves with it.
    basis: Basis


@inlined
def _true_states(
    exchanges: Exchanges, kicks: np.ndarray, states: np.ndarray, size: int, result: np.ndarray
) -> None:
    """The states in the middle of the last kick, and mixed as on the chip.

    What a line does to another mode goes through that mixing, which half a kick would spoil.
    """
    pairs, share = exchanges.pairs, 1.0 if exchanges.is_symmetric else 0.5
    for offset in range(0, len(states), LANES):
        store(result, offset, load(states, offset))
    for pair in range(len(exchanges.dressings)):
        p, q = at(pairs, 3 * pair), at(pairs, 3 * pair + 1)
        real = at(exchanges.dressings, pair)
        imaginary = share * at(kicks, 2 * at(pairs, 3 * pair + 2) + 1)
        cosine = 1 - 0.5 * (real * real + imaginary * imaginary)
        for pack in range(0, len(states), size):
            a, b = load(result, pack + p), load(result, pack + q)
            store(result, pack + p, fma(cosine, a, times(-real, imaginary, b)))
            store(result, pack + q, fma(cosine, b, times(real, imaginary, a)))


@inlined
def _add_product(states: np.ndarray, ket: int, bras: Any, total: Any) -> Any:
    return fma(at(states, ket + HALF), times_minus_i(bras), fma(at(states, ket), bras, total))


@inlined
def _adjoint(elements: np.ndarray, source: int, result: int, kets: int) -> None:
    """Among the kets, which fill whole packs, a† follows from a."""
    for ket in range(kets):
        for bra in range(kets):
            old = source + (ket // HALF * kets + bra) * LANES + ket % HALF
            new = np.uint64(result + (bra // HALF * kets + ket) * LANES + bra % HALF)
            elements[new] = at(elements, old)
            elements[new + np.uint64(HALF)] = -at(elements, old + HALF)


@inlined
def _elements(
    operators: Operators, states: np.ndarray, size: int, kets: int, result: np.ndarray
) -> None:
    """⟨bra|operator|ket⟩, by operator, pack of bras, ket and bra. The kets are the first bras."""
    rows, columns, weights = operators.rows, operators.columns, operators.weights
    block = len(states) // size * kets * LANES
    for operator in range(len(operators.starts) - 1):
        known = 0
        if operator % 2:
            if operator > 2 * operators.drives:
                continue
            if kets >= HALF:
                _adjoint(result, (operator - 1) * block, operator * block, kets)
                known = kets // HALF
        for pack in range(known, len(states) // size):
            for first in range(0, kets, _TILE):
                a = b = c = d = zeros_like(states)
                start = first // HALF * size + first % HALF
                for entry in range(operators.starts[operator], operators.starts[operator + 1]):
                    bras = scale(at(weights, entry), load(states, pack * size + at(rows, entry)))
                    ket = start + at(columns, entry)
                    a = _add_product(states, ket, bras, a)
                    b = _add_product(states, ket + 1, bras, b)
                    c = _add_product(states, ket + 2, bras, c)
                    d = _add_product(states, ket + 3, bras, d)
                offset = operator * block + (pack * kets + first) * LANES
                store(result, offset, a)
                store(result, offset + LANES, b)
                if kets >= _TILE:
                    store(result, offset + 2 * LANES, c)
                    store(result, offset + 3 * LANES, d)


@kernel
def differentiate(
    system: System,
    lines: Lines,
    operators: Operators,
    probes: Probes,
    columns: np.ndarray,
    kets: int,
    weight: float,
    jacobian: np.ndarray,
    first_row: int,
) -> None:
    """Add ∫⟨b|δH|ψ⟩ to ``jacobian[unknown, first_row:]``, as a vector by pack of bras and ket.

    ``lines`` and ``columns`` are reversed and conjugate. The first ``kets`` columns are the ψ.
    Whole packs of those give a Hermitian matrix, whose real and imaginary parts are added.
    """
    states, scratch, size = packed(system, columns), scratch_for(system), len(columns) * LANES
    block, folded = len(states) // size * kets * LANES, kets // HALF * kets * HALF
    elements = aligned_zeros((len(operators.starts) - 1) * block, states)
    probed = aligned_zeros(len(states), states)
    moved, totals, width = aligned_zeros(block, states), jacobian.ravel(), jacobian.shape[1]
    controls, step, lines = len(operators.lines), -1, rippled(system.ladders, lines)
    for point in range(min(steps_of(system, lines) // probes.stride, len(probes.slopes))):
        advance(system, lines, step, (point + 1) * probes.stride, states, scratch)
        step = (point + 1) * probes.stride
        _true_states(system.exchanges, scratch.kicks, states, size, probed)
        _elements(operators, probed, size, kets, elements)
        for control in range(controls):
            slope = weight * probes.slopes[point, control]
            lower = 2 * operators.lines[control] * block
            for lane in range(0, block, LANES):
                down = times(slope.real, slope.imag, load(elements, lower + lane))
                up = times(slope.real, -slope.imag, load(elements, lower + block + lane))
                store(moved, lane, fma(1.0, down, up))
            for lane in range(2 * folded - LANES, -1, -LANES):
                both = fma(1.0, load_half(moved, lane), load_half(moved, lane + HALF))
                store(moved, folded + lane // 2, both)
            row = point * controls + control
            for entry in range(probes.basis.starts[row], probes.basis.starts[row + 1]):
                factor = at(probes.basis.weights, entry)
                start = at(probes.basis.unknowns, entry) * width + first_row - folded
                for lane in range(folded, block, LANES):
                    total = fma(factor, load(moved, lane), load(totals, start + lane))
                    store(totals, start + lane, total)
