"""Each driven mode's propagator over a step, made for eight steps at once: one in each lane."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qiskit_epoc.control.chips.kernels.system import Ladders, Lines
from qiskit_epoc.control.chips.kernels.vectors import (
    MOST_LEVELS,
    multiply_add,
    product,
    transform,
    transform_by_lane,
)
from qiskit_epoc.control.kernels.compiler import aligned_zeros, inlined, routine
from qiskit_epoc.control.kernels.simd import HALF, LANES, load, store

_SQUARE = MOST_LEVELS**2 * LANES


class Rungs(NamedTuple):
    """The ladders of the present steps, and room to make them."""

    phases: np.ndarray  # Of the carriers, at the first tick that is not yet made.
    columns: np.ndarray  # A ladder's columns as fibres.
    sizes: np.ndarray  # One drive's magnitude in each tick.
    turns: np.ndarray  # The rotations before each tick, and after the last.
    powers: np.ndarray
    tick: np.ndarray
    made: np.ndarray


@routine
def rungs_for(ladders: Ladders) -> Rungs:
    like, ticks = ladders.tables, ladders.ticks_per_step
    phases, columns = ladders.carrier_turns.copy(), np.empty(MOST_LEVELS**2, np.int64)
    for line in range(len(phases)):
        phases[line] = np.sqrt(phases[line])
    for entry in range(len(columns)):
        columns[entry] = entry * LANES
    powers = aligned_zeros(MOST_LEVELS * LANES, like)
    for lane in range(HALF):
        powers[lane] = 1
    return Rungs(
        phases,
        columns,
        aligned_zeros(ticks * LANES, like),
        aligned_zeros((ticks + 1) * LANES, like),
        powers,
        aligned_zeros(_SQUARE, like),
        aligned_zeros(len(ladders.rows) * _SQUARE, like),
    )


@routine
def rippled(ladders: Ladders, lines: Lines) -> Lines:
    """With what the kicks miss of each drive, added to the drives of the modes coupled to it.

    A mode ripples within each sample, and kicks always meet it at the same point of that.
    """
    given, turns = lines.drives, ladders.carrier_turns
    drives, last = given.copy(), len(given) - 1
    for line in range(len(turns)):
        for other in range(len(turns)):
            if ladders.ripples[line, other] == 0:
                continue
            tick, turn = turns[other] * np.conj(turns[line]), 1 + 0j
            factor = 1j * ladders.ripples[line, other]
            for _ in range(ladders.ticks_per_sample):
                turn, factor = turn * tick, factor * np.sqrt(tick)
            for sample in range(len(given)):
                slope = given[sample + 1, other] if sample < last else 0j
                slope -= given[sample - 1, other] if sample else 0j
                drives[sample, line] += factor * slope
                factor *= turn
    return Lines(drives, lines.fluxes, lines.strengths)


@inlined
def _read_line(
    ladders: Ladders, lines: Lines, line: int, flux: int, step: int, rungs: Rungs
) -> None:
    """A drive's phase is a rotation before a real drive and after it, and so is half of a flux."""
    sizes, turns, ticks = rungs.sizes, rungs.turns, ladders.ticks_per_step
    phase, last = rungs.phases[line], len(lines.drives) - 1
    sample, left = step * ticks // ladders.ticks_per_sample, 0
    if ladders.ticks_per_sample > HALF:
        left = -(step * ticks % ladders.ticks_per_sample)
    size, heading, half, is_new = 0.0, 1 + 0j, 1 + 0j, True
    for lane in range(HALF):
        leaving = 1 + 0j
        for offset in range(lane, ticks * LANES, LANES):
            if is_new:
                drive, left = lines.drives[min(sample, last), line], left + ladders.ticks_per_sample
                size = np.sqrt(drive.real * drive.real + drive.imag * drive.imag)
                heading = drive * (1 / size) if size > 1e-100 else 1 + 0j
                if flux >= 0:
                    angle = -0.5 * ladders.flux_angles[flux] * lines.fluxes[min(sample, last), flux]
                    half = complex(np.cos(angle), np.sin(angle))
                sample += 1
            left -= 1
            is_new, entering = left == 0, heading * phase
            turn, leaving = entering * leaving, np.conj(entering)
            if flux >= 0:
                turn, leaving = turn * half, leaving * half
            phase *= ladders.carrier_turns[line]
            at = np.uint64(offset)
            sizes[at] = sizes[at + np.uint64(HALF)] = size
            turns[at], turns[at + np.uint64(HALF)] = turn.real, turn.imag
        turns[ticks * LANES + lane], turns[ticks * LANES + HALF + lane] = leaving.real, leaving.imag
    rungs.phases[line] = phase


@inlined
def _make_ladder(ladders: Ladders, index: int, rungs: Rungs) -> None:
    tables, powers, length = ladders.tables, rungs.powers, ladders.rows[index, 2]
    ladder = rungs.made[index * _SQUARE :]
    for tick in range(ladders.ticks_per_step + 1):
        turn = power = load(rungs.turns, tick * LANES)
        for level in range(1, length):
            store(powers, level * LANES, power)
            power = product(power, turn)
        if tick == ladders.ticks_per_step:
            break
        size, table = load(rungs.sizes, tick * LANES), ladders.rows[index, 3]
        matrix = rungs.tick if tick else ladder
        for row in range(length):
            for column in range(row + 1):
                entry = load(tables, table)
                for term in range(1, ladders.powers):
                    entry = multiply_add(entry, size, load(tables, table + term * LANES))
                table += ladders.powers * LANES
                below = product(entry, load(powers, column * LANES))
                store(matrix, (column * length + row) * LANES, below)
                above = product(entry, load(powers, row * LANES))
                store(matrix, (row * length + column) * LANES, above)
        if tick:
            transform_by_lane(ladder, rungs.columns[: length * length], matrix, length)
    for column in range(length):
        for row in range(1, length):
            offset = (column * length + row) * LANES
            store(ladder, offset, product(load(ladder, offset), load(powers, row * LANES)))


@inlined
def climb(
    ladders: Ladders, lines: Lines, step: int, states: np.ndarray, size: int, rungs: Rungs
) -> None:
    """One step of each driven mode, on packs of ``size`` floats. Steps must come in order."""
    rows, lane = ladders.rows, step % HALF
    for index in range(len(rows)):
        if lane == 0:
            if index == 0 or rows[index, 0] != rows[index - 1, 0]:
                _read_line(ladders, lines, rows[index, 0], rows[index, 1], step, rungs)
            _make_ladder(ladders, index, rungs)
        fibres = ladders.fibres[rows[index, 4] : rows[index, 5]]
        for pack in range(0, len(states), size):
            transform(states[pack:], fibres, rungs.made[index * _SQUARE + lane :], rows[index, 2])
