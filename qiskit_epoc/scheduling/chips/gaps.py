"""The phases that idle qubits gather, and the echoes that cancel them.

Two idle neighbours gather ζ·n·n. The frames follow its one-qubit parts. What is left is ζ/4·ZZ,
which changes sign when either qubit is flipped, and which a block on both can undo.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

# A block takes up this much of a pair's phase, in rad, without getting longer.
MOST_UNDONE = 0.25


@dataclass(eq=False)
class Gap:
    """A qubit's time, in samples, between two things that change it. It is open until ``stop``."""

    qubit: int
    start: int
    free_from: float  # When echoes may begin, after a measurement or a reset.
    stop: float = math.inf
    closer: Any = None  # The pulse that ends it.
    matters: bool = True  # Whether anything later can see its phases.
    flips: list[int] = field(default_factory=list)


class Piece(NamedTuple):
    """A time in which two neighbours both idle."""

    gap: Gap
    other: Gap
    start: int
    stop: float

    @property
    def is_undone(self) -> bool:
        return self.gap.closer is not None and self.gap.closer is self.other.closer


def signed_span(start: float, stop: float, flips: Sequence[int]) -> float:
    """The time from ``start`` to ``stop``, counted backward after an odd number of flips."""
    total, sign = 0.0, 1
    for flip in sorted(flips):
        if flip >= stop:
            break
        if flip > start:
            total, start = total + sign * (flip - start), flip
        sign = -sign
    return total + sign * (stop - start)


def _reversals(start: float, stop: float, flips: Sequence[int]) -> Iterator[tuple[float, float]]:
    """Stretches whose reversal cancels the signed span, or as much of it as fits between flips.

    One lies in the middle of its room and one at the end, and the two cancel each other too.
    """
    left, edges = signed_span(start, stop, flips), sorted(f for f in flips if start < f < stop)
    for early, late in pairwise([start, *edges, stop]):
        if signed_span(early, late, flips) * left > 0:
            span = min(abs(left) / 2, late - early)
            yield (early + late - span) / 2, (early + late + span) / 2
            yield late - span, late


class Gaps:
    """All the gaps of a run of operations. Rates are in rad per sample."""

    def __init__(self, rates: Mapping[int, Mapping[int, float]], detuning: float) -> None:
        """``rates`` has each qubit in use, with its ζ to each neighbour in use."""
        self._rates, self._detuning = rates, detuning
        self.of: dict[int, list[Gap]] = {qubit: [] for qubit in rates}

    def open(self, qubit: int, start: int, free_from: float) -> None:
        self.of[qubit].append(Gap(qubit, start, free_from))

    def pieces(self, gap: Gap) -> Iterator[Piece]:
        for neighbour in self._rates[gap.qubit]:
            others = self.of[neighbour]
            first = bisect_right(others, float(gap.start), key=lambda each: each.stop)
            for other in map(others.__getitem__, range(first, len(others))):  # A slice would copy.
                start, stop = max(gap.start, other.start), min(gap.stop, other.stop)
                if other.start >= gap.stop:
                    break
                if start < stop:
                    yield Piece(gap, other, start, stop)

    def angle(self, piece: Piece, flips: Sequence[int] = ()) -> float:
        """The φ of exp(−iφ·ZZ/4), with these further flips."""
        span = signed_span(piece.start, piece.stop, [*piece.gap.flips, *piece.other.flips, *flips])
        return self._rates[piece.gap.qubit][piece.other.qubit] * span

    def _cost(self, gap: Gap, pieces: list[Piece], flips: Sequence[int] = ()) -> float:
        cost = self._detuned(gap, self._detuning, flips)
        for piece in pieces:
            angle = abs(self.angle(piece, flips))
            if (gap.matters or piece.other.matters) and not (
                piece.is_undone and angle < MOST_UNDONE
            ):
                cost += (angle / 4) ** 2
        return cost

    def _detuned(self, gap: Gap, rate: float, flips: Sequence[int] = ()) -> float:
        return (
            gap.matters * (rate * signed_span(gap.start, gap.stop, [*gap.flips, *flips]) / 2) ** 2
        )

    def echoes(self, gap: Gap, length: int, grid: int) -> list[tuple[float, tuple[int, int]]]:
        """Starts for two more flips of ``length`` samples, with what they save, the best first."""
        if gap.free_from > gap.stop - 2 * length:
            return []
        pieces = list(self.pieces(gap))
        windows = [(piece.start, piece.stop, gap.flips + piece.other.flips) for piece in pieces]
        windows += [(gap.start, gap.stop, gap.flips)] if self._detuning else []
        cost, found = self._cost(gap, pieces), {}
        for early, late in (each for window in windows for each in _reversals(*window)):
            second = math.floor(min(late - length / 2, gap.stop - length) / grid) * grid
            first = second - round((late - early) / grid) * grid
            flips = first + length // 2, second + length // 2
            apart = (abs(flip - taken) >= length for flip in flips for taken in gap.flips)
            if gap.free_from <= first <= second - length and all(apart):
                found[first, second] = cost - self._cost(gap, pieces, flips)
        return sorted(((saved, starts) for starts, saved in found.items()), reverse=True)

    def zz_error(self) -> float:
        """A pair's phases may add up or not, by what lies between them, so this takes the mean."""
        angles = defaultdict(list)
        for gap in (gap for gaps in self.of.values() for gap in gaps):
            for piece in self.pieces(gap):
                is_seen = gap.matters or piece.other.matters
                if gap.qubit < piece.other.qubit and is_seen and not piece.is_undone:
                    angles[gap.qubit, piece.other.qubit].append(abs(self.angle(piece)) / 4)
        return sum((sum(each) ** 2 + sum(a * a for a in each)) / 2 for each in angles.values())

    def detuning_error(self, rate: float) -> float:
        return sum(self._detuned(gap, rate) for gaps in self.of.values() for gap in gaps)
