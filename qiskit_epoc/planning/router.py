"""Planning blocks and their places, forward and backward through the circuit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qiskit_epoc.control.chips.prices import wide_factor
from qiskit_epoc.control.estimate import Tariff
from qiskit_epoc.planning.kernels import beam
from qiskit_epoc.planning.kernels.outlook import Taste
from qiskit_epoc.planning.kernels.pricing import Prices
from qiskit_epoc.planning.kernels.state import (
    GROUP,
    LEAD,
    OCCUPANT,
    SITE,
    STATE_ROWS,
    TICKS_PER_NS,
    TRAIL,
)
from qiskit_epoc.planning.program import Encoded, Step, encode
from qiskit_epoc.planning.regions import Region

SWAP_STEP = -1
_CACHED_PRICES = 16_381


@dataclass(frozen=True)
class Freedom:
    """What a plan may do. ``given`` holds the qubits that the circuit used as it came."""

    max_qubits: int
    given: frozenset[int]
    _: KW_ONLY
    may_move: bool = False
    may_place: bool = False


class Block(NamedTuple):
    """Steps, or ``SWAP_STEP``, each with its device qubits. A fixed step has no ``qubits``."""

    qubits: tuple[int, ...]
    steps: list[tuple[int, tuple[int, ...]]]


@dataclass(frozen=True)
class Course:
    """Steps on the first ``qubits`` wires, which are quantum, and on further classical ones."""

    steps: Sequence[Step]
    qubits: int
    wires: int
    tariff: Tariff

    @cached_property
    def forward(self) -> Encoded:
        return encode(self.steps, self.wires, self.tariff)

    @cached_property
    def backward(self) -> Encoded:
        return encode([step.inverse() for step in reversed(self.steps)], self.wires, self.tariff)


@dataclass(frozen=True, eq=False)
class Plan:
    """Moves through the circuit, or through its inverse, from the sites ``first`` to ``last``."""

    course: Course
    region: Region
    is_backward: bool
    duration_ns: float
    moves: np.ndarray
    first: list[int]
    last: list[int]

    def ends(self) -> tuple[list[int], list[int]]:
        """The device qubit on which each wire starts, and that on which it ends."""
        first, last = ([self.region.qubits[s] for s in sites] for sites in (self.first, self.last))
        return (last, first) if self.is_backward else (first, last)

    def blocks(self) -> list[Block]:
        """The plan in the circuit's own direction."""
        course = self.course
        program, op_steps, edge_steps = course.backward if self.is_backward else course.forward
        rows = beam.replay(program, _state(program, self.first, course.wires), self.moves).tolist()
        rows.reverse()
        places = [self.region.qubits[site] for site in self.first]
        last_step = len(course.steps) - 1

        def placed(step: int) -> tuple[int, tuple[int, ...]]:
            step = last_step - step if self.is_backward else step
            return step, tuple(places[w] for w in course.steps[step].wires if w < course.qubits)

        blocks = []
        for index, move in enumerate([*self.moves.tolist(), None]):
            steps = []
            while rows and rows[-1][0] == index:
                _, op, flags = rows.pop()
                if not program.kinds[op]:
                    blocks.append(Block((), [placed(op_steps[op])]))
                    continue
                edges = [edge_steps[g] for g in program.groups[program.starts[op] :][:2]]
                steps += [placed(edges[side][0]) for side in (0, 1) if flags & LEAD << side]
                steps.append(placed(op_steps[op]))
                steps += [placed(edges[side][1]) for side in (0, 1) if flags & TRAIL << side]
            if move is not None and move[3] != beam.RELABEL:
                qubits = tuple(places[wire] for wire in move[:3] if wire >= 0)
                steps += [(SWAP_STEP, pair) for pair in _make_move(places, move)]
                blocks.append(Block(qubits, steps))
        if self.is_backward:
            return [Block(qubits, steps[::-1]) for qubits, steps in reversed(blocks)]
        return blocks


def _make_move(places: list[int], move: list[int]) -> list[tuple[int, int]]:
    """Update the wires' places, and return swaps that do the same."""
    *wires, code = move
    wires = [wire for wire in wires if wire >= 0]
    ends = [places[wires[k]] for k in beam.PERMUTATIONS[code if code >= 0 else 2][: len(wires)]]
    swaps = []
    for wire, end in zip(wires, ends, strict=True):
        if places[wire] != end:
            other = next(other for other in wires if places[other] == end)
            swaps.append((places[wire], end))
            places[wire], places[other] = end, places[wire]
    return swaps


def _state(program: beam.Program, sites: Sequence[int], wires: int) -> np.ndarray:
    state = np.zeros((STATE_ROWS, wires), np.int64)
    state[GROUP] = program.first_groups[:-1]
    state[SITE, : len(sites)], state[OCCUPANT, : len(sites)] = sites, np.argsort(sites)
    return state


class Router:
    """Searches one circuit on one region. It is for a single thread."""

    def __init__(self, course: Course, region: Region, freedom: Freedom) -> None:
        self._course, self._region = course, region
        allowed = freedom.max_qubits, freedom.may_move, freedom.may_place
        shape = region.distances, region.gaps, region.neighbours, region.slowness
        self._rules = beam.Rules(*shape, wide_factor(region.device.hamiltonian), *allowed, 1, 2)
        keys, ticks = np.zeros(_CACHED_PRICES, np.int64), np.empty((_CACHED_PRICES, 6), np.int64)
        # One cache for each direction.
        networks = course.tariff.network(2), course.tariff.network(3)
        self._prices = [Prices(*networks, keys.copy(), ticks.copy()) for _ in range(2)]

    def run(
        self, sites: Sequence[int], backward: bool, width: int, taste: Taste, cancelled: np.ndarray
    ) -> Plan:
        """One beam search, ``width`` plans wide, from the wires' ``sites``."""
        course = self._course
        program = (course.backward if backward else course.forward).program
        rules, start = self._rules._replace(beam=width), _state(program, sites, course.wires)
        ticks, moves = beam.search(program, self._prices[backward], rules, taste, start, cancelled)
        first, last = list(sites), list(sites)
        for move in moves.tolist():
            if move[3] == beam.RELABEL:
                _make_move(first, move)
            if move[3]:
                _make_move(last, move)
        return Plan(course, self._region, backward, ticks / TICKS_PER_NS, moves, first, last)
