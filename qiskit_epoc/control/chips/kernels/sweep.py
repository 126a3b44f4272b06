"""Evolving columns of states on a chip.

Each mode is exact by itself, and the weak couplings act as kicks between steps. So a step can span
several samples, however strong the drives. A state is one vector: eight columns' real parts, then
their imaginary parts. Further columns go in further packs.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from qiskit_epoc.control.kernels.compiler import aligned_zeros, inlined, kernel, routine
from qiskit_epoc.control.kernels.simd import (
    HALF,
    LANES,
    at,
    fma,
    load,
    scale,
    store,
    times_minus_i,
    zeros_like,
)


class System(NamedTuple):
    """A space of states at one pace. Indices of states are offsets, in floats.

    A fibre is the states that differ only in one driven mode's level. A ladder is that mode's
    propagator on fibres of one length, tabulated as a polynomial in the drive's magnitude.
    """

    ladders: np.ndarray  # Rows of: drive, flux or -1, length, table, first fibre, end of fibres.
    powers: int
    fibres: np.ndarray
    carrier_turns: np.ndarray  # What each drive's carrier adds to its phase in a tick.
    flux_angles: np.ndarray  # In a tick, at full amplitude.
    idle_turns: np.ndarray  # What the undriven modes do to each state in a step.
    idle_fluxes: np.ndarray  # The flux lines of undriven modes,
    idle_levels: np.ndarray  # and those modes' levels in each state.
    row_starts: np.ndarray  # The couplings, as a sparse matrix.
    columns: np.ndarray
    weights: np.ndarray
    bonds: np.ndarray  # The coupling behind each entry.
    kick_order: int
    ticks_per_step: int
    ticks_per_sample: int
    # By ladder, power from the highest, and row. It sets the precision, and comes last because
    # Numba 0.60 does not tell long tuples apart by their first fields.
    tables: np.ndarray


class Lines(NamedTuple):
    """By sample. ``strengths`` are the couplings times the step; one row may stand for all."""

    drives: np.ndarray
    fluxes: np.ndarray
    strengths: np.ndarray


class Scratch(NamedTuple):
    ladder: np.ndarray
    tick: np.ndarray
    fibre: np.ndarray
    first: np.ndarray
    second: np.ndarray
    kicks: np.ndarray
    strengths: np.ndarray
    turns: np.ndarray
    powers: np.ndarray
    phases: np.ndarray  # Of the carriers, at the present tick.
    made_for: np.ndarray  # The samples for which ``kicks`` and ``turns`` hold.


@routine
def scratch_for(system: System, lines: Lines, like: np.ndarray) -> Scratch:
    size, square = len(system.idle_turns) * LANES, HALF * LANES
    return Scratch(
        aligned_zeros(square, like),
        aligned_zeros(square, like),
        aligned_zeros(square, like),
        aligned_zeros(size, like),
        aligned_zeros(size, like),
        aligned_zeros(len(system.weights), like),
        np.zeros(lines.strengths.shape[1]),
        system.idle_turns.copy(),
        np.ones(HALF, np.complex128),
        np.sqrt(system.carrier_turns),
        np.full(3, -2, np.int64),
    )


@inlined
def times(factor: complex, vector: Any) -> Any:
    return fma(factor.real, vector, scale(-factor.imag, times_minus_i(vector)))


@inlined
def _row_times(matrix: np.ndarray, row: int, vectors: np.ndarray, length: int) -> Any:
    real, imaginary = zeros_like(matrix), zeros_like(matrix)
    for level in range(length):
        vector = load(vectors, level * LANES)
        real = fma(at(matrix, row * LANES + level), vector, real)
        imaginary = fma(at(matrix, row * LANES + HALF + level), vector, imaginary)
    return fma(-1.0, times_minus_i(imaginary), real)


@inlined
def _row_times_four(matrix: np.ndarray, row: int, a: Any, b: Any, c: Any, d: Any) -> Any:
    re, im = row * LANES, row * LANES + HALF
    real = fma(at(matrix, re + 1), b, scale(at(matrix, re), a))
    real = fma(at(matrix, re + 3), d, fma(at(matrix, re + 2), c, real))
    imaginary = fma(at(matrix, im + 1), b, scale(at(matrix, im), a))
    imaginary = fma(at(matrix, im + 3), d, fma(at(matrix, im + 2), c, imaginary))
    return fma(-1.0, times_minus_i(imaginary), real)


@inlined
def _make_ladder(system: System, lines: Lines, index: int, step: int, scratch: Scratch) -> None:
    """A mode's propagator over one step. The drive's phase is a rotation before and after."""
    ladders, ladder, tables = system.ladders, scratch.ladder, system.tables
    line, flux, length = ladders[index, 0], ladders[index, 1], ladders[index, 2]
    table, tick_rows, fibre = ladders[index, 3], scratch.tick, scratch.fibre
    for level in range(length):
        store(ladder, level * LANES, zeros_like(ladder))
        ladder[level * LANES + level] = 1
    phase = scratch.phases[line]
    for tick in range(step * system.ticks_per_step, (step + 1) * system.ticks_per_step):
        sample = tick // system.ticks_per_sample
        drive = lines.drives[sample, line]
        size = np.sqrt(drive.real * drive.real + drive.imag * drive.imag)
        entering = drive * phase * (1 / size) if size > 1e-100 else 1 + 0j
        leaving = np.conj(entering)
        phase *= system.carrier_turns[line]
        if flux >= 0:
            half = np.exp(-0.5j * system.flux_angles[flux] * lines.fluxes[sample, flux])
            entering, leaving = entering * half, leaving * half
        factor = 1 + 0j
        for level in range(length):
            store(fibre, level * LANES, times(factor, load(ladder, level * LANES)))
            factor *= entering
            row = load(tables, table + level * LANES)
            for power in range(1, system.powers):
                row = fma(size, row, load(tables, table + (power * length + level) * LANES))
            store(tick_rows, level * LANES, row)
        factor = 1 + 0j
        for level in range(length):
            store(ladder, level * LANES, times(factor, _row_times(tick_rows, level, fibre, length)))
            factor *= leaving


@inlined
def _climb(system: System, index: int, states: np.ndarray, scratch: Scratch) -> None:
    """Apply the ladder that was last made to all its fibres."""
    fibres, ladder, fibre = system.fibres, scratch.ladder, scratch.fibre
    length, first, end = (
        system.ladders[index, 2],
        system.ladders[index, 4],
        system.ladders[index, 5],
    )
    for pack in range(0, len(states), len(scratch.first)):
        if length == 4:
            for k in range(first, end, 4):
                p, q = pack + at(fibres, k), pack + at(fibres, k + 1)
                r, s = pack + at(fibres, k + 2), pack + at(fibres, k + 3)
                a, b, c, d = load(states, p), load(states, q), load(states, r), load(states, s)
                store(states, p, _row_times_four(ladder, 0, a, b, c, d))
                store(states, q, _row_times_four(ladder, 1, a, b, c, d))
                store(states, r, _row_times_four(ladder, 2, a, b, c, d))
                store(states, s, _row_times_four(ladder, 3, a, b, c, d))
            continue
        for k in range(first, end, length):
            for level in range(length):
                store(fibre, level * LANES, load(states, pack + at(fibres, k + level)))
            for level in range(length):
                store(
                    states, pack + at(fibres, k + level), _row_times(ladder, level, fibre, length)
                )


@inlined
def _turn_undriven(
    system: System, lines: Lines, step: int, states: np.ndarray, scratch: Scratch
) -> None:
    turns, first_tick = scratch.turns, step * system.ticks_per_step
    if len(system.idle_fluxes) and scratch.made_for[2] != first_tick // system.ticks_per_sample:
        scratch.made_for[2] = first_tick // system.ticks_per_sample
        for state in range(len(turns)):
            turns[state] = system.idle_turns[state]
        powers = scratch.powers
        for index, flux in enumerate(system.idle_fluxes):
            total = 0.0
            for tick in range(first_tick, first_tick + system.ticks_per_step):
                total += lines.fluxes[tick // system.ticks_per_sample, flux]
            turn = np.exp(-1j * system.flux_angles[flux] * total)
            for level in range(1, HALF):
                powers[level] = powers[level - 1] * turn
            for state in range(len(turns)):
                turns[state] *= powers[system.idle_levels[index, state]]
    for pack in range(0, len(states), len(scratch.first)):
        for state in range(len(turns)):
            offset = pack + state * LANES
            store(states, offset, times(at(turns, state), load(states, offset)))


@inlined
def _horner(
    system: System,
    kicks: np.ndarray,
    share: float,
    states: np.ndarray,
    pack: int,
    source: np.ndarray,
    source_at: int,
    result: np.ndarray,
    result_at: int,
) -> None:
    """result = states − i·share·V·source."""
    starts, columns = system.row_starts, system.columns
    for state in range(len(starts) - 1):
        total = zeros_like(states)
        for entry in range(at(starts, state), at(starts, state + 1)):
            total = fma(at(kicks, entry), load(source, source_at + at(columns, entry)), total)
        here = load(states, pack + state * LANES)
        store(result, result_at + state * LANES, fma(share, times_minus_i(total), here))


@inlined
def kick(system: System, lines: Lines, step: int, states: np.ndarray, scratch: Scratch) -> None:
    """The couplings, for half of each step that meets at the start of ``step``."""
    if not len(system.weights):
        return
    ticks, kicks = step * system.ticks_per_step, scratch.kicks
    last = len(lines.strengths) - 1
    before = min((ticks - 1) // system.ticks_per_sample, last)
    after = ticks // system.ticks_per_sample
    after = min(after, last) if after < len(lines.drives) else -1
    if scratch.made_for[0] != before or scratch.made_for[1] != after:
        scratch.made_for[0], scratch.made_for[1] = before, after
        strengths = scratch.strengths
        for bond in range(len(strengths)):
            strengths[bond] = lines.strengths[before, bond] / 2 if before >= 0 else 0.0
            strengths[bond] += lines.strengths[after, bond] / 2 if after >= 0 else 0.0
        for entry in range(len(kicks)):
            kicks[entry] = at(system.weights, entry) * at(strengths, at(system.bonds, entry))
    first, second = scratch.first, scratch.second
    for pack in range(0, len(states), len(first)):
        _horner(system, kicks, 1 / system.kick_order, states, pack, states, pack, first, 0)
        if system.kick_order == 3:
            _horner(system, kicks, 0.5, states, pack, first, 0, second, 0)
        inner = second if system.kick_order == 3 else first
        _horner(system, kicks, 1.0, states, pack, inner, 0, states, pack)


@inlined
def advance(system: System, lines: Lines, step: int, states: np.ndarray, scratch: Scratch) -> None:
    """One step, and the kick after it."""
    for index in range(len(system.ladders)):
        _make_ladder(system, lines, index, step, scratch)
        _climb(system, index, states, scratch)
    for line in range(len(scratch.phases)):
        for _ in range(system.ticks_per_step):
            scratch.phases[line] *= system.carrier_turns[line]
    if len(system.idle_levels):
        _turn_undriven(system, lines, step, states, scratch)
    kick(system, lines, step + 1, states, scratch)


@routine
def steps_of(system: System, lines: Lines) -> int:
    return len(lines.drives) * system.ticks_per_sample // system.ticks_per_step


@routine
def packed(columns: np.ndarray, like: np.ndarray) -> np.ndarray:
    size, count = columns.shape
    states = aligned_zeros(-(-count // HALF) * size * LANES, like)
    for state in range(size):
        for column in range(count):
            offset = (column // HALF * size + state) * LANES + column % HALF
            states[offset] = columns[state, column].real
            states[offset + HALF] = columns[state, column].imag
    return states


@kernel
def evolve(system: System, lines: Lines, columns: np.ndarray) -> np.ndarray:
    """``columns[state, column]`` after the samples, in the precision of the system."""
    states = packed(columns, system.tables)
    scratch = scratch_for(system, lines, states)
    kick(system, lines, np.int64(0), states, scratch)
    for step in range(steps_of(system, lines)):
        advance(system, lines, step, states, scratch)
    result, size = np.empty_like(columns), len(columns)
    for state in range(size):
        for column in range(columns.shape[1]):
            offset = (column // HALF * size + state) * LANES + column % HALF
            result[state, column] = complex(states[offset], states[offset + HALF])
    return result
