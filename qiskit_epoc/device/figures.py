"""The figures that describe a chip of transmons."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from qiskit_epoc.device.terms import Channel
from qiskit_epoc.pickling import stable
from qiskit_epoc.support import checks
from qiskit_epoc.support.errors import EpocError

CHIP_LEVELS = 4  # Pulses solved on three levels fail on four.
# The most that each figure is on any chip, in GHz. A value above it is in another unit.
_MOST_GHZ = {
    "frequency_ghz": 30.0,
    "anharmonicity_ghz": 3.0,
    "coupling_ghz": 0.5,
    "rabi_ghz": 5.0,
    "flux_ghz": 10.0,
}
_UNITS = {"MHz": 1e3, "kHz": 1e6, "Hz": 1e9}
_LEAST_FREQUENCY_GHZ = 0.1
_LEAST_ANHARMONICITY_GHZ = 0.005  # With less, no pulse of a sensible length tells levels apart.


def _ghz(name: str, place: str, value: Any) -> float:
    number, most = checks.number(f"{name} of {place}", value), _MOST_GHZ[name]
    if abs(number) > most:
        unit = next((unit for unit, factor in _UNITS.items() if abs(number) <= most * factor), None)
        remedy = (
            f"If it is in {unit}, divide it by {_UNITS[unit]:g}." if unit else "Give it in GHz."
        )
        raise EpocError(f"{name} of {place} is {number:g}, and can be {most:g} at most. {remedy}")
    return number


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | Mapping)


@stable
@dataclass(frozen=True, kw_only=True)
class Figures:
    """H/2π = Σ (f + z(t))·n + α·n(n − 1)/2 + Σ J·(a†b + ab†) + Σ rabi/2·(s(t)·e^(iωt)·a + h.c.)

    Lists have one entry per mode. The first ``num_qubits`` modes are qubits, and the rest couplers.

    Attributes:
        coupling_ghz: J for each coupled pair of modes.
        rabi_ghz: The Rabi frequency at full amplitude, for each mode with a drive line.
        flux_ghz: z at full amplitude, for each mode with a flux line.
        sweet_spots: The modes that idle at their highest frequency, which flux can only lower.
    """

    num_qubits: int
    frequency_ghz: Any
    anharmonicity_ghz: Any
    coupling_ghz: Any
    rabi_ghz: Any
    flux_ghz: Any = field(default_factory=dict)
    sweet_spots: Any = ()

    def __post_init__(self) -> None:
        def keep(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        if not _is_list(self.frequency_ghz):
            raise EpocError(f"frequency_ghz must list every mode; got {self.frequency_ghz!r}.")
        keep("frequency_ghz", tuple(self.frequency_ghz))
        name = "num_qubits, with one entry of frequency_ghz for each,"
        keep("num_qubits", checks.integer(name, self.num_qubits, 1, self.modes))
        for name in ("frequency_ghz", "anharmonicity_ghz"):
            keep(name, self._per_mode(name))
        keep("coupling_ghz", self._couplings())
        for name in ("rabi_ghz", "flux_ghz"):
            keep(name, self._lines(name))
        if not _is_list(self.sweet_spots):
            raise EpocError(f"sweet_spots must be a list of modes; got {self.sweet_spots!r}.")
        keep("sweet_spots", tuple(sorted({self._mode("sweet_spots", m) for m in self.sweet_spots})))
        self._check_modes()

    @property
    def modes(self) -> int:
        return len(self.frequency_ghz)

    def _mode(self, name: str, mode: Any) -> int:
        return checks.integer(f"A mode in {name}", mode, 0, self.modes - 1)

    def _per_mode(self, name: str) -> tuple[float, ...]:
        given = getattr(self, name)
        values = list(given) if _is_list(given) else [given] * self.modes
        if len(values) != self.modes:
            raise EpocError(
                f"{name} has {len(values)} values, and frequency_ghz has {self.modes}. "
                "Give one for each mode, couplers included."
            )
        return tuple(_ghz(name, f"mode {mode}", value) for mode, value in enumerate(values))

    def _couplings(self) -> dict[tuple[int, int], float]:
        if not isinstance(self.coupling_ghz, Mapping):
            raise EpocError("coupling_ghz must map pairs of modes, as in {(0, 1): 0.002}.")
        couplings: dict[tuple[int, int], float] = {}
        for pair, value in self.coupling_ghz.items():
            modes = {self._mode("coupling_ghz", m) for m in pair} if _is_list(pair) else set()
            if len(modes) != 2 or len(pair) != 2:
                raise EpocError(f"A key of coupling_ghz must be two different modes; got {pair!r}.")
            ghz = _ghz("coupling_ghz", f"modes {pair}", value)
            if couplings.setdefault((min(modes), max(modes)), ghz) != ghz:
                raise EpocError(f"coupling_ghz has two values for the modes {pair}. Keep one.")
        return dict(sorted(couplings.items()))

    def _lines(self, name: str) -> dict[int, float]:
        given = getattr(self, name)
        if given is None:
            return {}
        if not isinstance(given, Mapping):
            given = dict(enumerate(given if _is_list(given) else [given] * self.num_qubits))
        lines = {self._mode(name, m): _ghz(name, f"mode {m}", ghz) for m, ghz in given.items()}
        for mode, ghz in lines.items():
            if not ghz:
                raise EpocError(f"{name} of mode {mode} is 0. Leave out a mode without that line.")
        return dict(sorted(lines.items()))

    def _check_modes(self) -> None:
        if not self.rabi_ghz:
            raise EpocError("rabi_ghz is empty. Give the Rabi frequency of each qubit's drive.")
        for mode, ghz in enumerate(self.frequency_ghz):
            if ghz < _LEAST_FREQUENCY_GHZ:
                raise EpocError(
                    f"frequency_ghz of mode {mode} is {ghz:g}. Give its frequency in the "
                    "laboratory, such as 5.1, and not its detuning."
                )
        for qubit in range(self.num_qubits):
            if abs(ghz := self.anharmonicity_ghz[qubit]) < _LEAST_ANHARMONICITY_GHZ:
                raise EpocError(
                    f"anharmonicity_ghz of qubit {qubit} is {ghz:g}, too little for a qubit. "
                    "Give f12 − f01, such as -0.3."
                )
        for mode in set(self.sweet_spots) - set(self.flux_ghz):
            raise EpocError(f"Mode {mode} is in sweet_spots, but has no flux line. Remove it.")

    def channels(self) -> tuple[Channel, ...]:
        """The lines. A drive's operators are those in the frame of its carrier."""
        drives = [
            Channel(
                name=f"d{mode}",
                qubits=(mode,),
                operator="a + adag",
                quadrature="1j*(a - adag)",
                strength_ghz=ghz / 2,
            )
            for mode, ghz in self.rabi_ghz.items()
        ]
        fluxes = [
            Channel(name=f"z{mode}", qubits=(mode,), operator="n", strength_ghz=ghz)
            for mode, ghz in self.flux_ghz.items()
        ]
        return (*drives, *fluxes)

    def __hash__(self) -> int:
        return hash((self.frequency_ghz, math.fsum(self.coupling_ghz.values())))
