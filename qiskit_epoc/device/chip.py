"""A chip's Hamiltonian: which qubits can be joined, and the model of each block."""

from __future__ import annotations

import math
import warnings
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import linear_sum_assignment

from qiskit_epoc.device.figures import Figures
from qiskit_epoc.device.hamiltonian import Hamiltonian
from qiskit_epoc.device.links import Link, exchange, link
from qiskit_epoc.device.model import LocalModel
from qiskit_epoc.device.patch import ChipModel, Couplings, Mode, Patch
from qiskit_epoc.support.errors import EpocError

if TYPE_CHECKING:
    from qiskit_epoc.device.device import Device

TAU = 2 * math.pi
_CARRIER_DIGITS = 6  # Of GHz. Any oscillator can be set to a whole number of kHz.
_SLOWEST_CX_NS = 1500.0  # Routing round a slower edge is faster than using it.
# Qubits whose detuning is under this many times their coupling do not have states of their own.
_LEAST_DETUNING = 8.0
_PAIRS_NAMED = 6


def _listed(pairs: list[tuple[int, int]]) -> str:
    more = f" and {len(pairs) - _PAIRS_NAMED} more" if len(pairs) > _PAIRS_NAMED else ""
    return ", ".join(map(str, pairs[:_PAIRS_NAMED])) + more


def _idle_frequencies(figures: Figures) -> np.ndarray:
    """Each mode's frequency on the idle chip, in GHz."""
    single = np.diag(figures.frequency_ghz)
    for (a, b), ghz in figures.coupling_ghz.items():
        single[a, b] = single[b, a] = ghz
    values, vectors = np.linalg.eigh(single)
    return np.asarray(values[linear_sum_assignment(vectors**2, maximize=True)[1]])


class ChipHamiltonian(Hamiltonian):
    """``adjacent`` has all qubits that feel each other, and ``edges`` the pairs that gates use."""

    def __init__(self, device: Device, figures: Figures) -> None:
        self.figures = figures
        super().__init__(device)
        idle = _idle_frequencies(figures)
        carriers = np.round(idle, _CARRIER_DIGITS).tolist()
        self.carriers_ghz = {f"d{mode}": carriers[mode] for mode in figures.rabi_ghz}
        self.detunings = (TAU * (idle - carriers)).tolist()  # Of each mode from its carrier.
        self.modes = [self._mode(index, ghz) for index, ghz in enumerate(carriers)]
        self._bonds: dict[int, dict[int, float]] = defaultdict(dict)
        for (a, b), ghz in figures.coupling_ghz.items():
            if ghz:
                self._bonds[a][b] = self._bonds[b][a] = TAU * ghz
        self._patches: dict[tuple[int, ...], tuple[Patch, list[int]]] = {}
        self.adjacent = [self._next_to(qubit) for qubit in range(figures.num_qubits)]
        self.links = self._usable_links()
        self.edges = tuple(self.links)

    def _index_terms(self, device: Device) -> None:
        for channel in device.channels:
            (mode,) = channel.qubits
            self.matrices[channel] = channel.matrices([self._levels_of_mode(mode)])
            has_frame = channel.quadrature is not None and mode < len(self.levels)
            self.charges[channel.name] = {mode: -1} if has_frame else {}

    def _levels_of_mode(self, mode: int) -> int:
        return self.levels[mode] if mode < len(self.levels) else max(self.levels)

    def _mode(self, index: int, carrier_ghz: float) -> Mode:
        figures = self.figures
        is_coupler = index >= figures.num_qubits
        return Mode(
            frequency=TAU * figures.frequency_ghz[index],
            anharmonicity=TAU * figures.anharmonicity_ghz[index],
            levels=self._levels_of_mode(index),
            carrier=TAU * carrier_ghz,
            drive=math.pi * self._full_scale * figures.rabi_ghz.get(index, 0.0),
            flux=TAU * self._full_scale * figures.flux_ghz.get(index, 0.0),
            only_lowers=index in figures.sweet_spots,
            is_coupler=is_coupler,
        )

    def couplers_of(self, qubits: Sequence[int]) -> list[int]:
        return sorted({m for q in qubits for m in self._bonds[q] if self.modes[m].is_coupler})

    def _next_to(self, qubit: int) -> tuple[int, ...]:
        near = {m for mode in (qubit, *self.couplers_of([qubit])) for m in self._bonds[mode]}
        return tuple(sorted(m for m in near if m != qubit and not self.modes[m].is_coupler))

    def neighbours_of(self, qubits: Sequence[int]) -> list[int]:
        return sorted({other for qubit in qubits for other in self.adjacent[qubit]} - set(qubits))

    def couplings_among(self, modes: Sequence[int]) -> Couplings:
        pairs = combinations(enumerate(modes), 2)
        return tuple((i, k, self._bonds[a][b]) for (i, a), (k, b) in pairs if b in self._bonds[a])

    def seen_from(self, index: int, present: Sequence[int]) -> Mode:
        """A mode, with the shift that the modes outside ``present`` give its frequency."""
        mode, shift = self.modes[index], 0.0
        for other, j in self._bonds[index].items():
            if other not in present:
                half = (mode.frequency - self.modes[other].frequency) / 2
                shift += math.copysign(math.hypot(half, j), half) - half
        return mode._replace(frequency=mode.frequency + shift)

    def patch(self, qubits: tuple[int, ...]) -> tuple[Patch, list[int]]:
        """The patch of a block, and the chip's number of each of its modes."""
        if qubits not in self._patches:
            self._patches[qubits] = self._make_patch(qubits)
        return self._patches[qubits]

    def _make_patch(self, qubits: tuple[int, ...]) -> tuple[Patch, list[int]]:
        couplers, neighbours = self.couplers_of(qubits), self.neighbours_of(qubits)
        inner = [c for c in couplers if len(self._bonds[c].keys() & set(qubits)) > 1]
        numbers = [*qubits, *couplers, *neighbours]
        modes = [self.modes[qubit] for qubit in qubits]
        if len(qubits) == 1 and modes[0].drive:  # Flux adds nothing to a drive and a frame.
            modes[0] = modes[0]._replace(flux=0.0, only_lowers=False)
        for index in numbers[len(qubits) :]:
            mode = self.seen_from(index, numbers)
            modes.append(mode._replace(drive=0.0) if index in inner else mode.without_lines())
        couplings = self.couplings_among(numbers)
        return Patch(tuple(modes), couplings, len(qubits), len(neighbours)), numbers

    def _usable_links(self) -> dict[tuple[int, int], Link]:
        links, weak, close = {}, [], []
        for a, b in ((a, b) for a, near in enumerate(self.adjacent) for b in near if a < b):
            patch, _ = self.patch((a, b))
            detuning = abs(self.modes[a].carrier - self.modes[b].carrier)
            if detuning < _LEAST_DETUNING * abs(exchange(patch, 0, 1)):
                close.append((a, b))
            elif (way := link(patch, 0, 1)).entangling_ns > _SLOWEST_CX_NS:
                weak.append((a, b))
            else:
                links[a, b] = way
        zero = [pair for pair, ghz in self.figures.coupling_ghz.items() if not ghz]
        for pairs, trouble in (
            (zero, "have a coupling of zero"),
            (weak, f"are so weakly coupled that a CX takes over {_SLOWEST_CX_NS:g} ns"),
            (close, "are too close in frequency to be driven apart, and disturb each other"),
        ):
            if pairs:
                warnings.warn(
                    f"The qubits {_listed(pairs)} {trouble}. No gate will join them. "
                    "If that is not so on the chip, correct its figures.",
                    stacklevel=6,
                )
        return links

    def local(self, qubits: tuple[int, ...]) -> tuple[LocalModel, tuple[str, ...]]:
        if qubits not in self._local:
            patch, numbers = self.patch(qubits)
            model = ChipModel.of(patch, qubits, self.dt_ns, self.limits, self._full_scale)
            names = [f"d{numbers[m]}" for m in patch.driven]
            self._local[qubits] = model, (*names, *(f"z{numbers[m]}" for m in patch.tuned))
        return self._local[qubits]

    def classes_of(self, places: Sequence[tuple[int, ...]]) -> np.ndarray:
        return np.arange(len(places))

    @cached_property
    def drifting(self) -> frozenset[int]:
        """None: the scheduler of chips follows every idle qubit."""
        return frozenset()


def check_chip(device: Device) -> None:
    """Refuse the fields of a device that contradict its chip."""
    assert device.figures is not None
    if device.num_qubits != device.figures.num_qubits or min(device.levels) < 3:
        raise EpocError(
            f"levels must be 3 or more for each of the chip's {device.figures.num_qubits} qubits; "
            f"got {list(device.levels)}."
        )
    if device.drift or device.bandwidth_ghz is not None or not device.virtual_z:
        raise EpocError(
            "A chip takes no drift, bandwidth_ghz or virtual_z=False: its figures give its "
            "Hamiltonian, its pulses are smooth, and its drives have frames. Leave those out."
        )
    if device.channels and not all(channel.name[0] in "dz" for channel in device.channels):
        raise EpocError("A chip's channels come from rabi_ghz and flux_ghz. Change those instead.")
