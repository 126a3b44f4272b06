"""Laying operations out in time, with what each qubit's frame has reached."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from qiskit_epoc.control.chips.review import DETUNING_DRIFT
from qiskit_epoc.pulse.events import Event, Play
from qiskit_epoc.pulse.fidelity import IDLE
from qiskit_epoc.pulse.pulse import Pulse
from qiskit_epoc.scheduling.chips.budget import Budget
from qiskit_epoc.scheduling.chips.gaps import Gap, Gaps
from qiskit_epoc.scheduling.chips.pulses import Placed, Pulses

ECHO = "echo"
_LEAST_TURN = 1e-4  # In rad. A smaller one waits until more has gathered.
_ECHO_ERROR = 2e-4  # About what two flips cost, so a gap that loses less needs none solved.
_ECHOES_TRIED = 3


class Slot(NamedTuple):
    start: int
    stop: int
    placed: Placed


class Timeline:
    """Pulses must be added in the order of their starts. Only echoes go into the past.

    ``phases`` are those of each qubit's carrier and frame together, when the timeline starts.
    """

    def __init__(self, pulses: Pulses, phases: Mapping[int, float]) -> None:
        self._pulses, self._chip, self._phases = pulses, pulses.chip, dict(phases)
        self.events: list[Event] = []
        self.budget = Budget()
        self._gaps = Gaps(pulses.zz, self._chip.limits.detuning_spread * self._chip.dt_ns)
        self._slots: dict[int, list[Slot]] = {qubit: [] for qubit in pulses.zz}
        self._followed = dict.fromkeys(pulses.zz, 0)  # Up to when each frame follows its qubit.
        self._owed = dict.fromkeys(pulses.zz, 0.0)
        for qubit in pulses.zz:
            self._gaps.open(qubit, 0, 0)

    def phase(self, qubit: int, time: int) -> float:
        return self._phases[qubit] + self._chip.modes[qubit].carrier * self._chip.dt_ns * time

    def add(self, pulse: Pulse, time: int, label: str) -> None:
        self.events.append(Play(time, pulse, label))
        for qubit, angle in zip(pulse.qubits, pulse.virtual_z, strict=False):
            self._phases[qubit] = math.remainder(self._phases[qubit] + angle, math.tau)

    def _during(self, qubit: int, start: int, stop: float) -> Iterator[Slot]:
        slots = self._slots[qubit]
        for index in range(bisect_right(slots, start, key=lambda slot: slot.stop), len(slots)):
            if slots[index].start >= stop:
                return
            yield slots[index]

    def _beside(self, qubits: Sequence[int], start: int, stop: int) -> list[Slot]:
        near = (other for q in qubits for other in self._pulses.zz[q] if other not in qubits)
        return list(dict.fromkeys(s for other in near for s in self._during(other, start, stop)))

    def clashes(self, placed: Placed, start: int) -> list[tuple[float, Slot]]:
        """What ``placed`` would lose to each pulse beside it."""
        beside = self._beside(placed.qubits, start, start + placed.length)
        return [(self._pulses.crosstalk(s.placed, placed, start - s.start), s) for s in beside]

    def _follow(self, qubit: int, time: int) -> None:
        """Turn an idle qubit's frame as far as the qubit has turned."""
        since, rates = self._followed[qubit], self._pulses.zz[qubit]
        rate = self._chip.detunings[qubit] * self._chip.dt_ns + sum(rates.values()) / 2
        angle = self._owed[qubit] + rate * (time - since)
        for start, stop, placed in self._beside([qubit], since, time):
            neighbours = self._chip.neighbours_of(placed.qubits)
            turn = placed.player.review.by_neighbour[neighbours.index(qubit)].turn
            usual = sum(rates.get(other, 0.0) for other in placed.qubits) / 2
            angle += (turn / placed.length - usual) * (min(stop, time) - max(start, since))
        is_small = abs(angle) < _LEAST_TURN
        self._followed[qubit], self._owed[qubit] = time, angle if is_small else 0.0
        if not is_small:
            self.add(self._pulses.turn(qubit, angle), time, IDLE)

    def _occupy(self, placed: Placed, pulse: Pulse, time: int, label: str) -> None:
        self.budget.sums["neighbours"] += sum(error for error, _ in self.clashes(placed, time))
        self.budget.sums["neighbours"] += sum(self._pulses.neighbour_errors(placed).values())
        self.budget.plays[placed] += 1
        self.add(pulse, time, label)
        for qubit in placed.qubits:
            self._slots[qubit].append(Slot(time, time + placed.length, placed))
            self._followed[qubit] = time + placed.length

    def _best_echo(self, gap: Gap) -> tuple[int, int] | None:
        grid = self._chip.limits.granularity
        rough = self._gaps.echoes(gap, grid, grid)
        if not rough or rough[0][0] < _ECHO_ERROR or not self._chip.modes[gap.qubit].drive:
            return None
        flip, best, most = self._pulses.flip(gap.qubit), None, 0.0
        own = 2 * (flip.pulse.infidelity + sum(self._pulses.neighbour_errors(flip).values()))
        for saved, starts in self._gaps.echoes(gap, flip.length, grid)[:_ECHOES_TRIED]:
            if saved - own > most:
                saved -= own + sum(error for at in starts for error, _ in self.clashes(flip, at))
                best, most = (starts, saved) if saved > most else (best, most)
        return best

    def _echo(self, gap: Gap) -> None:
        starts: list[int] = []
        while echo := self._best_echo(gap):
            starts += echo
            gap.flips += [start + self._pulses.flip(gap.qubit).length // 2 for start in echo]
        for start in sorted(starts):
            flip = self._pulses.flip(gap.qubit)
            self._follow(gap.qubit, start)
            self._occupy(flip, flip.pulse, start, ECHO)

    def close(self, qubits: Sequence[int], time: int, closer: object = None) -> list[Gap]:
        """End the idling of ``qubits``. A ``closer`` undoes the ZZ that they gathered together."""
        gaps = [self._gaps.of[qubit][-1] for qubit in qubits]
        for gap in gaps:
            gap.stop, gap.closer = time, closer
        for gap in gaps:
            if gap.start < time:
                self._echo(gap)
            self._follow(gap.qubit, max(time, self._followed[gap.qubit]))
        return gaps

    def resume(self, qubit: int, time: int, free_from: float, *, matters: bool) -> None:
        self._gaps.open(qubit, time, free_from)
        self._gaps.of[qubit][-1].matters = matters

    def skip(self, time: int, samples: int) -> None:
        """Pass over a branch, after which every qubit is as it was before."""
        for qubit in self._phases:
            self._phases[qubit] = self.phase(qubit, -samples)
            self._followed[qubit] = time + samples

    def play(self, placed: Placed, time: int, label: str) -> int:
        """Returns when the pulse ends, which may be later than its length suggested."""
        gaps, pulse = self.close(placed.qubits, time, closer=object()), placed.pulse
        if len(gaps) > 1:
            pieces = (piece for gap in gaps for piece in self._gaps.pieces(gap) if piece.is_undone)
            gathered = {
                (piece.gap.qubit, piece.other.qubit): self._gaps.angle(piece)
                for piece in pieces
                if piece.gap.qubit < piece.other.qubit
            }
            phases = {qubit: self.phase(qubit, time) for qubit in placed.qubits}
            placed, pulse = self._pulses.retuned(placed, phases, gathered)
        self._occupy(placed, pulse, time, label)
        return time + placed.length

    def count_idling(self) -> None:
        self.budget.sums["idling"] += self._gaps.zz_error()
        self.budget.sums["detuning"] += self._gaps.detuning_error(DETUNING_DRIFT * self._chip.dt_ns)
