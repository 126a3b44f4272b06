"""The state of a chip: the qubits in use, their couplers and their neighbours, all together.

It is kept in the idle chip's eigenstates, which are what a measurement tells apart. With decay
it is a mixture, held as columns: each stands for the histories that jumped as it did.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from itertools import groupby

import numpy as np
from scipy.optimize import linear_sum_assignment

from qiskit_epoc.control.chips.scenes import most_quanta
from qiskit_epoc.control.chips.stage import EXACT, FINE, Stage, step_for
from qiskit_epoc.device.chip import ChipHamiltonian
from qiskit_epoc.device.space import Space
from qiskit_epoc.pulse.events import Play
from qiskit_epoc.pulse.pulse import Pulse
from qiskit_epoc.pulse.render import render, turn_frames
from qiskit_epoc.pulse.schedule import Schedule

# A neighbour that nothing drives stays all but empty, so beyond this many states it has two levels.
_FEW_STATES = 1024
_LONGEST_SPAN = 2**16  # Samples that are rendered at once.
# Decay acts between spans this short, while pulses play, and loses at most this share in any.
_DRIVEN_SPAN_NS, _MOST_DECAY = 15.0, 0.02
# A mixture has as many columns as this many amplitudes allow, within these bounds.
_AMPLITUDES, _FEWEST_COLUMNS, _MOST_COLUMNS = 2**16, 64, 512


class _Chip:
    """What the copies of a state share. The frame turns at the first mode's carrier."""

    def __init__(self, schedule: Schedule, is_noisy: bool) -> None:
        chip = schedule.device.hamiltonian
        assert isinstance(chip, ChipHamiltonian)
        used, lines, carriers = schedule.qubits, set(schedule.channels), schedule.carriers_ghz
        self.numbers = [*used, *chip.couplers_of(used), *chip.neighbours_of(used)]
        is_large = math.prod(chip.modes[number].levels for number in self.numbers) > _FEW_STATES
        modes = []
        for number in self.numbers:
            mode = chip.seen_from(number, self.numbers)
            is_guest = number not in used and not mode.is_coupler
            modes.append(
                mode._replace(
                    carrier=math.tau * carriers.get(f"d{number}", mode.carrier / math.tau),
                    levels=2 if is_guest and is_large else mode.levels,
                    drive=mode.drive / schedule.device.max_amplitude * (f"d{number}" in lines),
                    flux=mode.flux / schedule.device.max_amplitude * (f"z{number}" in lines),
                )
            )
        quanta = most_quanta(modes, len(used))
        self.space = Space(modes, chip.couplings_among(self.numbers), quanta)
        self.energies, self.sectors = np.zeros(self.space.size), []
        for count in np.unique(self.space.occupation.sum(axis=1)):
            inside, values, vectors = self.space.sector(count)
            nearest = linear_sum_assignment(vectors**2, maximize=True)[1]
            vectors = vectors[:, nearest] * np.where(np.diag(vectors[:, nearest]) < 0, -1, 1)
            self.energies[inside] = values[nearest] - count * modes[0].carrier
            self.sectors.append((inside, vectors))
        accuracy = FINE if is_noisy else EXACT
        step = step_for(self.space, chip.dt_ns, max(schedule.duration_ns, 1.0), accuracy)
        self.stage = Stage(self.space, chip.dt_ns, min(step, 1.0), accuracy.dtype)
        self.drives = [f"d{self.numbers[index]}" for index in self.stage.driven]
        self.fluxes = [f"z{self.numbers[index]}" for index in self.stage.tuned]

    def rebased(self, columns: np.ndarray, *, to_bare: bool) -> np.ndarray:
        result = np.empty_like(columns)
        for inside, vectors in self.sectors:
            part = (vectors if to_bare else vectors.T) @ columns[inside].view(float)
            result[inside] = part.view(complex)
        return result


class ChipState:
    """Starts in the ground state. Pulses are played once something depends on them."""

    def __init__(
        self,
        schedule: Schedule,
        rng: np.random.Generator,
        wires: Callable[[Sequence[Play], int], Mapping[str, np.ndarray]] | None,
    ) -> None:
        device = self._device = schedule.device
        self._rng, self._wires, self._now = rng, wires, 0
        self._rates: dict[int, tuple[float, float]] = {}  # Of decay and dephasing, per sample.
        for qubit in schedule.qubits if schedule.noise and (device.t1_ns or device.t2_ns) else ():
            decay = device.dt_ns / device.t1_ns[qubit] if device.t1_ns else 0.0
            dephasing = 2 * device.dt_ns / device.t2_ns[qubit] - decay if device.t2_ns else 0.0
            self._rates[qubit] = decay, max(dephasing, 0.0)
        self._chip = _Chip(schedule, bool(self._rates))
        self.columns = np.eye(self._chip.space.size, 1, dtype=complex)
        self._plays: list[Play] = []
        self._frames = dict.fromkeys(schedule.qubits, 0.0)
        self._held: frozenset[int] = frozenset()

    def copy(self) -> ChipState:
        twin = copy.copy(self)  # The columns are replaced, never changed in place.
        self._plays, self._frames = list(self._plays), dict(self._frames)
        return twin

    def _levels(self, qubit: int) -> np.ndarray:
        return self._chip.space.occupation[:, self._chip.numbers.index(qubit)]

    def play(self, pulse: Pulse, time: int) -> None:
        self._plays.append(Play(time, pulse, "", turn_frames(self._frames, pulse)))

    def hold(self, qubit: int, time: int, samples: int) -> None:
        """A qubit whose measurement is put off must not decay in the meantime."""
        self.finish(time)
        self._held |= {qubit}

    def _busy_until(self, time: int) -> tuple[bool, int]:
        """Whether a line plays now, and how long that lasts."""
        if self._wires is not None:
            return True, time
        self._plays = [p for p in self._plays if p.start + p.pulse.num_samples > self._now]
        end = self._now
        for play in (play for play in self._plays if play.pulse.num_samples):
            if play.start > end:
                return (True, min(end, time)) if end > self._now else (False, min(play.start, time))
            end = max(end, play.start + play.pulse.num_samples)
        return (True, min(end, time)) if end > self._now else (False, time)

    def _drive(self, stop: int) -> None:
        chip, names = self._chip, self._chip.drives + self._chip.fluxes
        if self._wires is None:
            rows = render(self._device, self._plays, names, self._now, stop)
        else:
            rows = {n: row[self._now : stop] for n, row in self._wires(self._plays, stop).items()}
        drives, fluxes = (
            np.array([rows[name] for name in group]).reshape(-1, stop - self._now).T
            for group in (chip.drives, chip.fluxes)
        )
        bare = chip.rebased(self.columns, to_bare=True)
        bare = chip.stage.evolve(drives, fluxes, bare, self._now * self._device.dt_ns)
        self.columns = chip.rebased(bare, to_bare=False)

    def finish(self, time: int) -> None:
        fastest = sum(map(sum, self._rates.values()))
        while self._now < time:
            is_busy, stop = self._busy_until(time)
            longest = _LONGEST_SPAN if is_busy else math.inf
            if fastest:
                driven = _DRIVEN_SPAN_NS / self._device.dt_ns if is_busy else math.inf
                longest = max(min(_MOST_DECAY / fastest, driven), 1)
            stop = int(min(stop, self._now + longest))
            if is_busy:
                self._drive(stop)
            else:
                span_ns = (stop - self._now) * self._device.dt_ns
                self.columns = np.exp(-1j * span_ns * self._chip.energies)[:, None] * self.columns
            if fastest:
                self._decay(stop - self._now)
            self._now = stop

    def _decay(self, samples: int) -> None:
        """Each column may stay or jump. The likely outcomes are kept, and the rest sampled."""
        space, jumps = self._chip.space, []
        for qubit in (qubit for qubit in self._rates if qubit not in self._held):
            upper, lower, weights = space.moved(self._chip.numbers.index(qubit))
            decay, dephasing = self._rates[qubit]
            jumps.append((upper, lower, weights * math.sqrt(decay * samples)))
            jumps.append((upper, upper, weights**2 * math.sqrt(dephasing * samples)))
        rates = np.zeros((len(jumps), space.size))
        for row, (sources, _, weights) in zip(rates, jumps, strict=True):
            row[sources] = weights**2
        total, everywhere = rates.sum(axis=0), np.arange(space.size)
        rates *= -np.expm1(-total) / np.maximum(total, 1e-300)
        jumps.append((everywhere, everywhere, np.exp(-total / 2)))
        chances = np.vstack([rates, np.exp(-total)]) @ np.abs(self.columns) ** 2
        most = min(max(_AMPLITUDES // space.size, _FEWEST_COLUMNS), _MOST_COLUMNS)
        chosen, shares = _resampled(chances.ravel(), most, self._rng)
        result, done = np.zeros((space.size, len(chosen)), complex), 0
        for jump, group in groupby(chosen.tolist(), lambda index: index // chances.shape[1]):
            sources, ends, weights = jumps[jump]
            kept = self.columns[np.ix_(sources, np.array(list(group)) % chances.shape[1])]
            result[ends, done : done + kept.shape[1]] = weights[:, None] * kept
            done += kept.shape[1]
        self.columns = result * np.sqrt(shares) / np.linalg.norm(result, axis=0)

    def probabilities(self, qubits: Sequence[int]) -> np.ndarray:
        """The joint distribution of the levels of ``qubits``, with one axis for each."""
        joint = np.zeros([self._device.levels[qubit] for qubit in qubits])
        np.add.at(
            joint, tuple(map(self._levels, qubits)), np.sum(np.abs(self.columns) ** 2, axis=1)
        )
        return joint / joint.sum()

    def collapse(self, qubit: int, level: int, into: int) -> None:
        """Find ``qubit`` in ``level``, and leave it in the level ``into``."""
        space, found = self._chip.space, np.flatnonzero(self._levels(qubit) == level)
        after = space.occupation[found]
        after[:, self._chip.numbers.index(qubit)] = into
        columns = np.zeros_like(self.columns)
        columns[space.index(after)] = self.columns[found]
        self.columns, self._held = columns / np.linalg.norm(columns), self._held - {qubit}


def _resampled(
    weights: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """At most ``count`` indices with new weights, right on average (Fearnhead and Clifford)."""
    alive = np.flatnonzero(weights > 1e-15)
    weights = weights[alive]
    if len(alive) <= count:
        return alive, weights
    falling = np.sort(weights)[::-1]
    shares = np.cumsum(falling[::-1])[::-1][:count] / np.arange(count, 0, -1)
    least = shares[np.argmax(falling[:count] <= shares)]
    tickets = np.floor(np.cumsum(np.minimum(weights / least, 1)) + rng.random())
    chosen = np.diff(tickets, prepend=0) > 0
    return alive[chosen], np.maximum(weights[chosen], least)
