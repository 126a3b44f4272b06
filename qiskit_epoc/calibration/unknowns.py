"""What is to be learned of a device, as one vector."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qiskit_epoc.device.device import Device
from qiskit_epoc.device.figures import Figures
from qiskit_epoc.device.terms import Channel, Term
from qiskit_epoc.support.linalg import qubit_states

TAU = 2 * math.pi
Key = tuple[str, Any]

# Each pair is how far off a data sheet usually is, and what optimal pulses of 600 ns can bear.
_FREQUENCY_GHZ, _ANHARMONICITY_GHZ = (2e-3, 1e-5), (5e-3, 2e-4)
_COUPLER_FREQUENCY_GHZ, _COUPLER_ANHARMONICITY_GHZ = (1e-2, 1e-3), (5e-3, 5e-3)
_COUPLER_SLACK = 5  # Qubits feel a coupler's figures only in combinations, which are known better.
_COUPLING_SHARE, _LEAST_COUPLING_GHZ = (0.1, 0.01), (2e-4, 1e-5)
_GAIN_SHARE, _READOUT = (0.05, 0.002), (0.05, 0.01)
_TERM_SHARE = 0.025  # How far off a static term usually is, within bounds.
_CHIP_WAIT_NS = 4000.0  # It resolves 1 kHz, and is well within a transmon's coherence.
_WAIT_PERIODS = 100  # For other devices, in Rabi periods of the weakest channel.
_UPPER_LEVEL_SLACK = 20  # Pulses barely visit the levels above the qubit's.
_LEAK_READING_SPREAD = 0.3  # A discriminator that was trained on 0 and 1 may put 2 anywhere.

READOUTS = ("readout_error", "readout_error_from_1")
# Fitted so that they do not bias the rest, and not kept: the rate at which a bit becomes random,
# how much more often level 2 reads as 0, and how near the measured states are to the bare ones.
DECAY, LEAK_READING, BARENESS = "decay", "leak reading", "bareness"


class Unknown(NamedTuple):
    """``matrices`` are its operators on ``modes`` in rad/ns, per unit of its value."""

    key: Key
    value: float
    spread: float  # The standard deviation before any experiment.
    bearable: float = math.inf
    modes: tuple[int, ...] = ()
    matrices: tuple[np.ndarray, ...] = ()
    channel: str = ""
    slack: float = 0.0  # A further error that others' errors cancel, wherever it shows.


def _lowering(levels: int) -> np.ndarray:
    return np.diag(np.sqrt(np.arange(1, levels)), 1)


def _shares(value: float, shares: tuple[float, float]) -> tuple[float, float, float]:
    return value, abs(value) * shares[0], abs(value) * shares[1]


def _shift_by_couplers(figures: Figures, qubit: int) -> float:
    ghz = figures.frequency_ghz
    pairs = ((b, j) for (a, b), j in figures.coupling_ghz.items() if a == qubit)
    return sum(
        j**2 / math.hypot(ghz[qubit] - ghz[b], j) for b, j in pairs if b >= figures.num_qubits and j
    )


def _of_chip(device: Device, figures: Figures, levels: tuple[int, ...]) -> Iterator[Unknown]:
    for mode, count in enumerate(levels):
        n, is_qubit = np.arange(count), mode < figures.num_qubits
        yield Unknown(
            ("frequency_ghz", mode),
            figures.frequency_ghz[mode],
            *(_FREQUENCY_GHZ if is_qubit else _COUPLER_FREQUENCY_GHZ),
            modes=(mode,),
            matrices=(TAU * np.diag(n),),
            slack=2 * _COUPLING_SHARE[1] * _shift_by_couplers(figures, mode)
            if is_qubit
            else _COUPLER_SLACK * _COUPLER_FREQUENCY_GHZ[1],
        )
        yield Unknown(
            ("anharmonicity_ghz", mode),
            figures.anharmonicity_ghz[mode],
            *(_ANHARMONICITY_GHZ if is_qubit else _COUPLER_ANHARMONICITY_GHZ),
            modes=(mode,),
            matrices=(TAU * np.diag(n * (n - 1) / 2),),
        )
    for (a, b), ghz in figures.coupling_ghz.items():
        hop = TAU * np.kron(_lowering(levels[b]), _lowering(levels[a]).T)
        spread, bearable = np.maximum(_shares(ghz, _COUPLING_SHARE)[1:], _LEAST_COUPLING_GHZ)
        yield Unknown(("coupling_ghz", (a, b)), ghz, spread, bearable, (a, b), (hop + hop.T,))
    for channel in device.channels:
        (mode,), name = channel.qubits, "flux_ghz" if channel.quadrature is None else "rabi_ghz"
        ghz = getattr(figures, name)[mode]
        matrices = tuple(matrix / ghz for matrix in device.hamiltonian.matrices[channel])
        shares = _shares(ghz, _GAIN_SHARE)
        slack = _COUPLER_SLACK * shares[2] * (mode >= figures.num_qubits)
        yield Unknown((name, mode), *shares, (mode,), matrices, channel.name, slack)


def _widths(device: Device, term: Term, matrix: np.ndarray) -> tuple[float, float]:
    """The range of an operator's eigenvalues in GHz: on the qubit states, and on all."""
    inside = qubit_states(device.hamiltonian.levels_of(term.qubits))
    low, whole = np.linalg.eigvalsh(matrix[np.ix_(inside, inside)]), np.linalg.eigvalsh(matrix)
    return float(np.ptp(low) / TAU), float(np.ptp(whole) / TAU)


def _longest_wait_ns(device: Device) -> float:
    if device.figures is not None:
        return _CHIP_WAIT_NS
    widths = (_widths(device, c, device.hamiltonian.matrices[c][0]) for c in device.channels)
    return _WAIT_PERIODS / min(low or whole for low, whole in widths)


def _of_terms(device: Device, longest_ns: float) -> Iterator[Unknown]:
    for channel in device.channels:
        ghz = channel.strength_ghz
        matrices = tuple(matrix / ghz for matrix in device.hamiltonian.matrices[channel])
        about = channel.qubits, matrices, channel.name
        yield Unknown(("channel", channel.name), *_shares(ghz, _GAIN_SHARE), *about)
    slower = longest_ns / _CHIP_WAIT_NS  # A static term is held to a chip's frequency, at its pace.
    for index, term in enumerate(device.drift):
        unit = Term(qubits=term.qubits, operator=term.operator, strength_ghz=1.0)
        (matrix,) = unit.matrices(device.hamiltonian.levels_of(term.qubits))
        low, whole = _widths(device, term, matrix)
        if whole > 1e-12:  # A multiple of the identity does nothing.
            least, bearable = np.divide(_FREQUENCY_GHZ, slower * (low or whole))
            spread = float(np.clip(_TERM_SHARE * abs(term.strength_ghz), least / 2, 5 * least))
            bearable *= 1 if low else _UPPER_LEVEL_SLACK
            yield Unknown(
                ("drift", index), term.strength_ghz, spread, bearable, term.qubits, (matrix,)
            )


def _of_readout(device: Device, longest_ns: float) -> Iterator[Unknown]:
    coherence_ns = device.t2_ns or device.t1_ns
    for qubit, errors in enumerate(device.misreadings):
        for name, error in zip(READOUTS, errors, strict=True):
            yield Unknown((name, qubit), error, *_READOUT)
        rate = 1 / coherence_ns[qubit] if coherence_ns else 0.0
        yield Unknown((DECAY, qubit), rate, max(rate, 0.2 / longest_ns))
        yield Unknown((LEAK_READING, qubit), 0.0, _LEAK_READING_SPREAD)
    yield Unknown((BARENESS, None), 0.0, 1.0)


class Unknowns:
    """The Hamiltonian's unknowns, which it is linear in, and then those of the readout.

    ``goals`` are the uncertainties to aim for: ``margin`` times less than pulses can bear.
    """

    def __init__(self, device: Device, margin: float) -> None:
        self.device, self.longest_ns = device, _longest_wait_ns(device)
        figures, self.levels = device.figures, device.levels
        if figures is None:
            terms = list(_of_terms(device, self.longest_ns))
        else:
            self.levels += (max(device.levels),) * (figures.modes - figures.num_qubits)
            terms = list(_of_chip(device, figures, self.levels))
        self.each = [*terms, *_of_readout(device, self.longest_ns)]
        self.index = {unknown.key: index for index, unknown in enumerate(self.each)}
        self.of_channel = {u.channel: index for index, u in enumerate(self.each) if u.channel}
        self.start = np.array([unknown.value for unknown in self.each])
        self.goals = np.array([min(u.bearable / margin, u.spread) for u in self.each])

    def spreads(self, factor: float) -> np.ndarray:
        """With the Hamiltonian ``factor`` times as far off as a data sheet."""
        return np.array([u.spread * (factor if u.matrices else 1) for u in self.each])

    def device_with(self, found: dict[Key, float]) -> Device:
        device = self.device

        def all_of(name: str) -> dict[Any, float]:
            return {place: value for (kind, place), value in found.items() if kind == name}

        def changed(term: Term | Channel, key: Key) -> Any:
            return replace(term, strength_ghz=found.get(key, term.strength_ghz))

        fields: dict[str, Any] = {name: list(all_of(name).values()) for name in READOUTS}
        if device.figures is None:
            fields["channels"] = [changed(c, ("channel", c.name)) for c in device.channels]
            fields["drift"] = [changed(term, ("drift", k)) for k, term in enumerate(device.drift)]
        else:
            lists = {n: list(all_of(n).values()) for n in ("frequency_ghz", "anharmonicity_ghz")}
            maps = {name: all_of(name) for name in ("coupling_ghz", "rabi_ghz", "flux_ghz")}
            figures: dict[str, Any] = {**lists, **maps}
            fields["figures"] = replace(device.figures, **figures)
        return replace(device, **fields)
