"""Regions of any width, built afresh from their Pauli form."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass, field
from typing import NamedTuple

import numpy as np

from qiskit_epoc.circuit.ops import Op
from qiskit_epoc.rewriting.fans import with_trees
from qiskit_epoc.rewriting.kernels.network import Prices, rough_cost
from qiskit_epoc.rewriting.network import Network, Sketch, random_style
from qiskit_epoc.rewriting.partition import partition, stretches
from qiskit_epoc.rewriting.pauli_form import pauli_form, phase_between
from qiskit_epoc.rewriting.turns import Turn, Word, inverse, is_readable, read, write

# On gmon a block on three qubits seldom outlasts four CX, and one on two qubits a CX and a half.
FOR_PULSES = Prices(block_qubits=3, further=0.5, again=0.05, most=1.5, per_gap=0.3, length=0.25)
FOR_GATES = Prices(block_qubits=2, further=1.0, again=1.0, most=3.0, per_gap=0.7, length=0.0)
_MOST_ROTATIONS = 1000  # In one region. Ordering them takes the square of this.
_WINDOW_QUBITS = 5  # Wider than a block, and narrow enough for the search to be near the best.
_MOST_CANDIDATES = 8
# Ratios of rough costs.
_PROMISING = {4: 1.4, 20: 1.0}  # What this many searches must reach, or a region gets no more.
_WORTH_OFFERING = 0.9
_WITHIN_REACH = 1.2  # Of the cheapest candidate.
_A_WINDFALL = 0.45  # A region that gets this cheap saves so much solving that it can afford
_WINDFALL_EFFORT = 4  # this many times the searches and variants.
# By whether the search is thorough.
_SEARCHES = {False: 100, True: 400}  # Of a region,
_VARIANTS = {False: 2, True: 3}  # and the results that it keeps.
_PLANNED = {False: 2.0, True: 5.0}  # What all candidates may cost together, beside the input.
# Sizes, in gates times qubits.
_FULL_EFFORT_SIZE = 10_000  # A larger circuit gets fewer searches.
_PATIENCE = 20_000  # A way of cutting is given up once this much in a row has gained nothing.
_LARGEST_REGION = 5_000_000  # One search of this takes many seconds.

_Turns = list[Turn]


class _Stretch(NamedTuple):
    """Gates, and their turns with the rotations merged, on ``qubits`` numbered from 0."""

    qubits: list[int]
    gaps: np.ndarray  # The number of sites between each two of them.
    word: Word
    cost: float


def _whole(turns: _Turns) -> Iterator[_Turns]:
    start = count = 0
    for index, turn in enumerate(turns):
        if (count := count + (turn.quarters is None)) > _MOST_ROTATIONS:
            yield turns[start:index]
            start, count = index, 1
    yield turns[start:]


def _cliffords(turns: _Turns) -> Iterator[_Turns]:
    for is_region, part in stretches(turns, lambda turn: turn.quarters is not None):
        yield from [part] if is_region else ([turn] for turn in part)


def _windows(turns: _Turns) -> Iterator[_Turns]:
    return partition(turns, _WINDOW_QUBITS, _MOST_ROTATIONS)


CUTS = {"whole": _whole, "cliffords": _cliffords, "windows": _windows}


@dataclass
class Resynthesiser:
    """Cuts a circuit into regions in several ways, and offers the circuits that look cheapest.

    Attributes:
        distances: Gives those between the device's qubits, or ``None`` if all are coupled.
        may_move: Whether routing follows. If so swaps are free, and if not no gate spans a gap.
    """

    distances: Callable[[], np.ndarray | None]
    prices: Prices
    _: KW_ONLY
    thorough: bool
    may_move: bool
    _known: dict[object, list[_Turns]] = field(default_factory=dict)
    _fruitless: int = 0

    def _gates(self, turns: _Turns) -> tuple[np.ndarray, np.ndarray]:
        pairs = [t for t in turns if len(t.qubits) == 2 and (t.axes or not self.may_move)]
        sizes = [3 if not t.axes else 2 if t.quarters is None else 1 for t in pairs]
        places = np.array([turn.qubits for turn in pairs], np.int64).reshape(-1, 2)
        return places, np.array(sizes, np.int64)

    def _cost(self, gates: tuple[np.ndarray, np.ndarray], gaps: np.ndarray) -> float:
        """With no regard to distance, since the layout would favour circuits made for it."""
        if not self.may_move and gaps[tuple(gates[0].T)].any():
            return np.inf
        return rough_cost(*gates, gaps, self.prices._replace(per_gap=0.0))

    def _search(self, turns: _Turns, gaps: np.ndarray, searches: int) -> list[_Turns]:
        """Circuits that are equal up to phase and cost less, the cheapest first."""
        gates, rng = self._gates(turns), np.random.default_rng(0)
        cost, most_moves = self._cost(gates, gaps), 2 * int(gates[1].sum())
        # A search from the end has the Clifford operator on the other side.
        networks = [Network(pauli_form(way, len(gaps)), gaps) for way in (turns, inverse(turns))]
        found: dict[float, tuple[int, Sketch]] = {}
        least = np.inf
        for number in range(_WINDFALL_EFFORT * searches):
            if number == searches and least > _A_WINDFALL * cost:
                break
            if number in _PROMISING and least > _PROMISING[number] * cost:
                break
            way, style = number // 2 % 2, random_style(rng, number, may_move=self.may_move)
            if sketch := networks[way].search(style, number, most_moves):
                least = min(least, own := self._cost(gates := sketch.gates(), gaps))
                if own < _WORTH_OFFERING * cost:
                    found.setdefault(rough_cost(*gates, gaps, self.prices), (way, sketch))
        kept = _VARIANTS[self.thorough] * (_WINDFALL_EFFORT if least <= _A_WINDFALL * cost else 1)
        best = [found[price] for price in sorted(found)[:kept]]
        built = [(inverse if way else list)(networks[way].turns(sketch)) for way, sketch in best]
        return [new for new in built if self._cost(self._gates(new), gaps) < _WORTH_OFFERING * cost]

    def _options(self, region: _Turns, gaps: np.ndarray, searches: int) -> list[_Turns]:
        qubits = sorted({qubit for turn in region for qubit in turn.qubits})
        gates = sum(len(turn.qubits) == 2 for turn in region)
        # A pair's gates are fused in any case, and gates can only go where some close a loop.
        if len(qubits) < 3 or gates < len(qubits):
            return []
        if self._fruitless > _PATIENCE or gates * len(qubits) > _LARGEST_REGION:
            return []
        number = {qubit: index for index, qubit in enumerate(qubits)}
        turns, gaps = [turn.on(number) for turn in region], gaps[np.ix_(qubits, qubits)]
        if (same := (*turns, gaps.tobytes())) not in self._known:
            self._known[same] = self._search(turns, np.ascontiguousarray(gaps), searches)
            self._fruitless = 0 if self._known[same] else self._fruitless + gates * len(qubits)
        return [[turn.on(qubits) for turn in turns] for turns in self._known[same]]

    def _variants(self, stretch: _Stretch, cut: str, searches: int) -> list[_Turns]:
        regions = list(CUTS[cut](stretch.word.turns))
        options = [self._options(region, stretch.gaps, searches) for region in regions]
        return [
            [
                turn
                for region, better in zip(regions, options, strict=True)
                for turn in (better[rank % len(better)] if better else region)
            ]
            for rank in range(max(map(len, options), default=0))
        ]

    def _stretch(self, ops: list[Op], qubits: list[int]) -> _Stretch:
        distances, width = self.distances(), len(qubits)
        near = np.ones((width, width)) if distances is None else distances[np.ix_(qubits, qubits)]
        gaps = np.ascontiguousarray(np.clip(near - 1.0, 0, width))
        number, (turns, phase) = {qubit: index for index, qubit in enumerate(qubits)}, read(ops)
        merged = pauli_form([turn.on(number) for turn in turns], width).turns
        return _Stretch(qubits, gaps, Word(merged, phase), self._cost(self._gates(merged), gaps))

    def _choices(self, found: dict[int, _Stretch]) -> list[dict[int, _Turns]]:
        """New turns for some of the stretches, in each way that is worth a plan."""
        size = sum(len(s.qubits) * len(self._gates(s.word.turns)[0]) for s in found.values())
        searches = max(2, int(_SEARCHES[self.thorough] * min(1, _FULL_EFFORT_SIZE / (size + 1))))
        total = sum(stretch.cost for stretch in found.values())
        by_cost: dict[float, dict[int, _Turns]] = {}
        # For pulses, blocks do nearly all that narrow windows would.
        for cut in (
            cut for cut in CUTS if cut != "windows" or self.thorough or not self.prices.length
        ):
            self._fruitless = 0
            variants = {key: self._variants(s, cut, searches) for key, s in found.items()}
            for rank in range(max(map(len, variants.values()), default=0)):
                choice = {key: new[rank % len(new)] for key, new in variants.items() if new}
                costs = (self._cost(self._gates(choice[key]), found[key].gaps) for key in choice)
                cost = total + sum(costs) - sum(found[key].cost for key in choice)
                by_cost.setdefault(cost, choice)
        most = min(_WORTH_OFFERING * total, _WITHIN_REACH * min(by_cost, default=0.0))
        near = sorted(cost for cost in by_cost if cost < most)[:_MOST_CANDIDATES]
        affordable = np.searchsorted(np.cumsum(near), _PLANNED[self.thorough] * total)
        choices = [by_cost[cost] for cost in near[:affordable]]
        if self.may_move and self.prices.length:  # Trees need a layout of their own to look cheap.
            trees = {key: with_trees(s.word.turns, len(s.qubits)) for key, s in found.items()}
            choices.append({key: turns for key, turns in trees.items() if turns})
        return list(filter(None, choices))

    def candidates(self, ops: list[Op]) -> Iterator[list[Op]]:
        """Circuits that are proved equal to ``ops``, global phase included."""
        parts, found = list(stretches(ops, is_readable)), {}
        for key, (is_region, part) in enumerate(parts):
            if is_region and len(qubits := sorted({q for op in part for q in op.qubits})) > 2:
                found[key] = self._stretch(part, qubits)
        for choice in self._choices(found):
            proved = {key: _proved(found[key], turns) for key, turns in choice.items()}
            if any(proved.values()):
                yield [op for key, (_, part) in enumerate(parts) for op in proved.get(key) or part]


def _proved(stretch: _Stretch, turns: _Turns) -> list[Op] | None:
    qubits, word = stretch.qubits, stretch.word
    if (phase := phase_between(word.turns, turns, len(qubits))) is None:
        return None
    return write(Word([turn.on(qubits) for turn in turns], word.phase * phase), qubits[0])
