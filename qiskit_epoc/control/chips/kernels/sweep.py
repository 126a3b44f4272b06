"""Evolving columns of states on a chip.

Each mode is exact by itself, and the weak couplings act as kicks between steps. So a step can span
several samples, however strong the drives. A kick turns one pair of states after another. The next
kick takes them in the other order, which cancels the error of that.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from qiskit_epoc.control.chips.kernels.ladders import Rungs, climb, rippled, rungs_for
from qiskit_epoc.control.chips.kernels.system import Exchanges, Lines, System
from qiskit_epoc.control.kernels.compiler import aligned_zeros, inlined, kernel, routine
from qiskit_epoc.control.kernels.simd import HALF, LANES, at, fma, load, scale, store, times_minus_i


class Scratch(NamedTuple):
    made_for: np.ndarray  # The samples for which ``kicks`` and ``turns`` hold.
    powers: np.ndarray
    rungs: Rungs
    kicks: np.ndarray  # The cosine and the sine for each kind of pair.
    turns: np.ndarray


@routine
def scratch_for(system: System) -> Scratch:
    like, made_for = system.ladders.tables, np.empty(3, np.int64)
    made_for[0] = made_for[1] = made_for[2] = -2
    return Scratch(
        made_for,
        np.empty(HALF, np.complex128),
        rungs_for(system.ladders),
        aligned_zeros(2 * len(system.exchanges.bonds), like),
        aligned_zeros(2 * len(system.idlers.turns), like),
    )


@inlined
def times(real: float, imaginary: float, vector: Any) -> Any:
    return fma(real, vector, scale(-imaginary, times_minus_i(vector)))


@inlined
def _turn_undriven(
    system: System, lines: Lines, step: int, states: np.ndarray, scratch: Scratch
) -> None:
    idlers, ladders, turns, powers = system.idlers, system.ladders, scratch.turns, scratch.powers
    first_tick, count = step * ladders.ticks_per_step, len(idlers.turns)
    sample = first_tick // ladders.ticks_per_sample if len(idlers.fluxes) else 0
    if scratch.made_for[2] != sample:
        scratch.made_for[2] = sample
        for state in range(count):
            turns[2 * state], turns[2 * state + 1] = (
                idlers.turns[state].real,
                idlers.turns[state].imag,
            )
        for index in range(len(idlers.fluxes)):
            flux, angle = idlers.fluxes[index], 0.0
            for offset in range(ladders.ticks_per_step):
                angle -= ladders.flux_angles[flux] * lines.fluxes[sample + offset, flux]
            powers[0], turn = 1, complex(np.cos(angle), np.sin(angle))
            for level in range(1, HALF):
                powers[level] = powers[level - 1] * turn
            for state in range(count):
                turn = at(powers, idlers.levels[index, state])
                turn *= complex(turns[2 * state], turns[2 * state + 1])
                turns[2 * state], turns[2 * state + 1] = turn.real, turn.imag
    for pack in range(0, len(states), count * LANES):
        for state in range(count):
            offset, real, imaginary = pack + state * LANES, 2 * state, 2 * state + 1
            turned = times(at(turns, real), at(turns, imaginary), load(states, offset))
            store(states, offset, turned)


@inlined
def _turn_pairs(pairs: np.ndarray, kicks: np.ndarray, states: np.ndarray, forward: bool) -> None:
    index, stride = (0, 3) if forward else (len(pairs) - 3, -3)
    for _ in range(len(pairs) // 3):
        p, q, kind = at(pairs, index), at(pairs, index + 1), at(pairs, index + 2)
        a, b = load(states, p), load(states, q)
        cosine, sine = at(kicks, 2 * kind), at(kicks, 2 * kind + 1)
        store(states, p, fma(sine, times_minus_i(b), scale(cosine, a)))
        store(states, q, fma(sine, times_minus_i(a), scale(cosine, b)))
        index += stride


@inlined
def _kick(system: System, lines: Lines, step: int, states: np.ndarray, scratch: Scratch) -> None:
    """The couplings, for half of each step that meets at the start of ``step``."""
    exchanges, ladders, kicks = system.exchanges, system.ladders, scratch.kicks
    ticks, last = step * ladders.ticks_per_step, len(lines.strengths) - 1
    before = min((ticks - 1) // ladders.ticks_per_sample, last)
    after = ticks // ladders.ticks_per_sample
    after = min(after, last) if after < len(lines.drives) else -1
    if scratch.made_for[0] != before or scratch.made_for[1] != after:
        scratch.made_for[0], scratch.made_for[1] = before, after
        for kind in range(len(exchanges.bonds)):
            bond = exchanges.bonds[kind]
            angle = lines.strengths[before, bond] if before >= 0 else 0.0
            angle += lines.strengths[after, bond] if after >= 0 else 0.0
            angle *= exchanges.weights[kind] * (0.25 if exchanges.is_symmetric else 0.5)
            square = angle * angle
            sine = angle * (1 - square * (1 / 6 - square * (1 / 120 - square * (1 / 5040))))
            kicks[2 * kind], kicks[2 * kind + 1] = np.sqrt(1 - sine * sine), sine
    size = len(system.idlers.turns) * LANES
    for pack in range(0, len(states), size):
        for turn in range(step, step + 1 + exchanges.is_symmetric):
            _turn_pairs(exchanges.pairs, kicks, states[pack:], turn % 2 == 0)


@inlined
def advance(
    system: System, lines: Lines, first: int, end: int, states: np.ndarray, scratch: Scratch
) -> None:
    """The steps from ``first``, each with the kick after it. Step −1 is only that kick."""
    for step in range(first, end):
        if step >= 0:
            size = len(system.idlers.turns) * LANES
            climb(system.ladders, lines, step, states, size, scratch.rungs)
            _turn_undriven(system, lines, step, states, scratch)
        _kick(system, lines, step + 1, states, scratch)


@inlined
def steps_of(system: System, lines: Lines) -> int:
    return len(lines.drives) * system.ladders.ticks_per_sample // system.ladders.ticks_per_step


@routine
def _dress(exchanges: Exchanges, states: np.ndarray, size: int, sign: int) -> None:
    pairs, count = exchanges.pairs, len(exchanges.dressings)
    for pack in range(0, len(states), size):
        for turn in range(count):
            pair = turn if sign > 0 else count - 1 - turn
            p, q = pack + pairs[3 * pair], pack + pairs[3 * pair + 1]
            a, b, sine = load(states, p), load(states, q), sign * exchanges.dressings[pair]
            cosine = np.sqrt(1 - sine * sine)
            store(states, p, fma(sine, b, scale(cosine, a)))
            store(states, q, fma(-sine, a, scale(cosine, b)))


@routine
def packed(system: System, columns: np.ndarray) -> np.ndarray:
    size, count = columns.shape
    states = aligned_zeros(-(-count // HALF) * size * LANES, system.ladders.tables)
    for state in range(size):
        for column in range(count):
            offset = (column // HALF * size + state) * LANES + column % HALF
            states[offset] = columns[state, column].real
            states[offset + HALF] = columns[state, column].imag
    _dress(system.exchanges, states, size * LANES, np.int64(1))
    return states


@kernel
def evolve(system: System, lines: Lines, columns: np.ndarray) -> np.ndarray:
    """``columns[state, column]`` after the samples, in the precision of the system."""
    states, size, lines = packed(system, columns), len(columns), rippled(system.ladders, lines)
    advance(system, lines, np.int64(-1), steps_of(system, lines), states, scratch_for(system))
    _dress(system.exchanges, states, size * LANES, np.int64(-1))
    result = np.empty_like(columns)
    for state in range(size):
        for column in range(columns.shape[1]):
            offset = (column // HALF * size + state) * LANES + column % HALF
            result[state, column] = complex(states[offset], states[offset + HALF])
    return result
