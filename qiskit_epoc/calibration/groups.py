"""The small parts of a device on which experiments run, and which of them can run at once."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import combinations, count, product
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from qiskit_epoc.calibration.unknowns import (
    BARENESS,
    DECAY,
    LEAK_READING,
    READOUTS,
    Unknown,
    Unknowns,
)

Qubits = tuple[int, ...]
_MOST_QUANTA = 4  # Experiments put two in a group, and their drives reach two further.
_LEAST_MIXING = 3e-5  # A state with two quanta around the group matters from this share on.
_WHOLE_STATES = 40  # Up to here, a device's own terms are evolved with no state left out.
_ALL_PAIRS_QUBITS = 5  # On a larger device, stray couplings are sought only between near qubits.


class Group:
    """One or two measured ``qubits``, and the modes around them, which start in the ground state.

    Its methods take the values of all the device's unknowns.
    """

    def __init__(self, layout: Layout, qubits: Qubits) -> None:
        self.unknowns, self.qubits = layout.unknowns, qubits
        self.device = self.unknowns.device
        self.modes = [*qubits, *sorted(layout.around(qubits))]
        self._levels = [self.unknowns.levels[mode] for mode in self.modes]
        inside = layout.unknowns_within(self.modes)
        each = self.unknowns.each
        self._static = [index for index in inside if not each[index].channel]
        self.channels = layout.channels_of(qubits)
        self.occupation = self._own_states() if self.device.figures is None else self._chip_states()
        self._state_of = {tuple(row): k for k, row in enumerate(self.occupation.tolist())}
        operators = {index: self._restricted(each[index])[0] for index in self._static}
        self._static = [index for index in self._static if operators[index].any()]
        size = len(self.occupation)
        self._operators = np.array([operators[k] for k in self._static]).reshape(-1, size, size)
        self.dynamic = self._static + [self.unknowns.of_channel[name] for name in self.channels]
        keys = [(name, q) for q in qubits for name in (*READOUTS, DECAY, LEAK_READING)]
        self.of_readout = [self.unknowns.index[key] for key in (*keys, (BARENESS, None))]
        self.indices = self.dynamic + self.of_readout
        played = {m for name in self.channels for m in self.unknown_of(name).modes}
        self.core = {*qubits, *played}
        self.is_own = np.array([self.core.issuperset(each[k].modes) for k in self.indices])

    def unknown_of(self, channel: str) -> Unknown:
        return self.unknowns.each[self.unknowns.of_channel[channel]]

    def _own_states(self) -> np.ndarray:
        measured, around = self._levels[: len(self.qubits)], self._levels[len(self.qubits) :]
        if math.prod(self._levels) <= _WHOLE_STATES:
            return np.array(list(product(*map(range, self._levels))))
        others = np.eye(len(around) + 1, len(around), -1, int).tolist()
        return np.array(
            [(*own, *rest) for own in product(*map(range, measured)) for rest in others]
        )

    def _chip_states(self) -> np.ndarray:
        """Fewer quanta are kept in the group as more are outside it."""
        size, measured = len(self.modes), len(self.qubits)
        singles = np.eye(size, dtype=int)
        matrix = sum(
            self.unknowns.start[k] * self._restricted(self.unknowns.each[k], singles)[0]
            for k in self._static
        )
        vectors = np.abs(np.linalg.eigh(matrix)[1])
        mixing = (vectors @ vectors.T)[:measured].max(axis=0) / 2
        tuned = [self.unknown_of(name).modes[0] for name in self.channels]
        mixing[[self.modes.index(mode) for mode in tuned]] = 1  # Flux can bring it into resonance.
        states = []
        for own in product(*map(range, self._levels[:measured])):
            state = np.pad(own, (0, size - measured))
            states += [state] * (sum(own) <= _MOST_QUANTA)
            states += [state + single for single in singles[measured:] if sum(own) < _MOST_QUANTA]
        for a, b in product(range(measured, size), repeat=2):
            states += [singles[a] + singles[b]] * int(
                a <= b and mixing[a] * mixing[b] > _LEAST_MIXING
            )
        return np.array(states)

    def _restricted(self, unknown: Unknown, states: Any = None) -> list[np.ndarray]:
        states = self.occupation if states is None else states
        places = [self.modes.index(mode) for mode in unknown.modes]
        codes = states[:, places] @ np.cumprod([1, *(self._levels[p] for p in places[:-1])])
        others = np.delete(states, places, axis=1)
        same = (others[:, None] == others).all(axis=2)
        return [np.real_if_close(m[np.ix_(codes, codes)] * same) for m in unknown.matrices]

    def state(self, levels: dict[int, int]) -> int | None:
        """The number of the state with these modes at these levels, if the group has it."""
        return self._state_of.get(tuple(levels.get(mode, 0) for mode in self.modes))

    @cached_property
    def _outside_shifts(self) -> np.ndarray:
        """What the rest of a chip does to the frequencies of the modes around the group."""
        if self.device.figures is None:
            return np.zeros((len(self.occupation),) * 2)
        chip: Any = self.device.hamiltonian
        shifts = [
            chip.seen_from(m, self.modes).frequency - chip.modes[m].frequency for m in self.modes
        ]
        return np.diag(self.occupation @ shifts)

    def drift(self, values: np.ndarray) -> np.ndarray:
        return np.tensordot(values[self._static], self._operators, 1) + self._outside_shifts

    @cached_property
    def lines(self) -> dict[str, np.ndarray]:
        """For each channel, the L in its term u·L + u*·L†, per unit of its strength."""
        found = {}
        for name in self.channels:
            first, *second = self._restricted(self.unknown_of(name))
            found[name] = np.real_if_close(first - 1j * sum(second)) / 2
        return found

    @cached_property
    def frames(self) -> dict[str, np.ndarray | None]:
        """For each channel, the quanta that its L lowers by one and idling keeps, if there are any.

        With those, a phase of the samples is only a change of frame.
        """
        counts = [self.occupation.sum(axis=1), *self.occupation.T[: len(self.qubits)]]
        moves = np.abs(self._operators).sum(axis=0) > 1e-12
        kept = [k for k in counts if not np.subtract.outer(k, k)[moves].any()]

        def frame(lowering: np.ndarray) -> np.ndarray | None:
            signed = (sign * quanta for quanta in kept for sign in (1, -1))
            acts = np.abs(lowering) > 1e-12
            return next((k for k in signed if (np.subtract.outer(k, k)[acts] == -1).all()), None)

        return {name: frame(lowering) for name, lowering in self.lines.items()}

    @cached_property
    def fringe(self) -> np.ndarray:
        """Whether each state is next to those that a chip's group leaves out, or hardly has."""
        outside = self.occupation[:, [mode not in self.core for mode in self.modes]].any(axis=1)
        return (self.occupation.sum(axis=1) + outside > 2) & (self.device.figures is not None)

    @cached_property
    def readings(self) -> np.ndarray:
        """By state, and by each qubit's level from the last qubit's: 1 where those agree."""
        levels = np.minimum(self.occupation[:, : len(self.qubits)], 2)
        return np.eye(3 ** len(self.qubits))[levels @ 3 ** np.arange(len(self.qubits))]


def dressed(drift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Energies and eigenstates, each in the place and with the sign of its nearest bare state."""
    energies, vectors = np.linalg.eigh(drift)
    order = linear_sum_assignment(np.abs(vectors) ** 2, maximize=True)[1]
    nearest = vectors[np.arange(len(order)), order] + 1e-300
    return energies[order], vectors[:, order] * (np.abs(nearest) / nearest)


class Layout:
    """``pairs`` are the groups that hold every unknown: coupled pairs, and qubits on their own."""

    def __init__(self, unknowns: Unknowns) -> None:
        self.unknowns, self._count = unknowns, unknowns.device.num_qubits
        self._bonds: dict[int, set[int]] = defaultdict(set)
        self._on_mode: dict[int, list[int]] = defaultdict(list)
        self._groups: dict[Qubits, Group] = {}
        joined = set()
        for index, unknown in enumerate(unknowns.each):
            if unknown.modes:
                self._on_mode[unknown.modes[0]].append(index)
            if len(unknown.modes) == 2 and unknown.channel:
                joined.add(tuple(sorted(unknown.modes)))
            elif len(unknown.modes) == 2:
                for mode, other in (unknown.modes, unknown.modes[::-1]):
                    self._bonds[mode].add(other)
        qubits = range(self._count)
        joined |= {(a, b) for a in qubits for b in self.around((a,)) if a < b < self._count}
        self._joined, paired = joined, {qubit for pair in joined for qubit in pair}
        self.pairs: list[Qubits] = sorted(joined) + [(q,) for q in qubits if q not in paired]

    def __getitem__(self, qubits: Qubits) -> Group:
        if qubits not in self._groups:
            self._groups[qubits] = Group(self, qubits)
        return self._groups[qubits]

    def around(self, qubits: Qubits) -> set[int]:
        """The modes that ``qubits`` feel, directly or through a coupler."""
        near = {mode for qubit in qubits for mode in self._bonds[qubit]}
        beyond = {
            mode for coupler in near if coupler >= self._count for mode in self._bonds[coupler]
        }
        return (near | beyond) - set(qubits)

    def unknowns_within(self, modes: Sequence[int]) -> list[int]:
        indices = (index for mode in modes for index in self._on_mode[mode])
        return [k for k in indices if set(modes).issuperset(self.unknowns.each[k].modes)]

    def channels_of(self, qubits: Qubits) -> tuple[str, ...]:
        places = [qubits] if qubits in self._joined else [(qubit,) for qubit in qubits]
        return tuple(name for p in places for name in self.unknowns.device.hamiltonian.local(p)[1])

    def strangers(self) -> list[Qubits]:
        """Pairs that the device does not couple, but a real one might."""
        partners = defaultdict(list)
        for a, b in sorted(self._joined):
            partners[a].append(b)
            partners[b].append(a)
        circles = [range(self._count)] if self._count <= _ALL_PAIRS_QUBITS else partners.values()
        return sorted(
            {pair for near in circles for pair in combinations(sorted(near), 2)} - self._joined
        )

    def teams(self, places: Iterable[Qubits]) -> list[list[Qubits]]:
        """Sets of groups that share no mode, and so can be in one schedule."""
        taken: dict[int, set[int]] = defaultdict(set)
        teams: dict[int, list[Qubits]] = defaultdict(list)
        for qubits in places:
            modes = {*qubits, *self.around(qubits)}
            team = next(k for k in count() if taken[k].isdisjoint(modes))
            taken[team] |= modes
            teams[team].append(qubits)
        return list(teams.values())
