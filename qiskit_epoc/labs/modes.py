"""What a Qibolab platform knows of its qubits and couplers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from qiskit_epoc.labs.flux import FluxCurve, Tuning
from qiskit_epoc.support.errors import EpocError

Name: TypeAlias = int | str
Pairs: TypeAlias = dict[tuple[Name, Name], float | None]

HZ_PER_GHZ = 1e9
_ANHARMONICITIES_GHZ = -1.0, -0.05  # Outside these, a 1–2 drive's frequency is a placeholder.


@dataclass(frozen=True, kw_only=True)
class Mode:
    """A qubit or a coupler. A figure is ``None`` if the platform does not know it."""

    name: Name
    frequency_ghz: float
    anharmonicity_ghz: float | None = None
    drive: str | None = None
    rabi_ghz: float | None = None
    flux: FluxCurve | None = None
    t1_ns: float | None = None
    t2_ns: float | None = None


def _emulated_index(channel: str) -> int:
    """The emulator finds a channel's mode by the number in its name."""
    return int(channel.split("/")[0].removeprefix("coupler_"))


def _emulated_mode(platform: Any, name: Name, index: int, drive: Any, flux: Any) -> Mode:
    configs = platform.parameters.configs
    transmon = configs["hamiltonian"].qubits[index]
    bias = configs.get(f"{index}/flux") or configs.get(f"coupler_{index}/flux")
    usable = platform.channels.keys() & configs.keys()
    drive, flux = (line if line in usable else None for line in (drive, flux))

    def tuning(amplitudes: Any) -> Any:
        quanta = 0.0 if bias is None else bias.voltage_to_flux * (bias.offset + amplitudes)
        return transmon.detuned_frequency(quanta) / HZ_PER_GHZ

    rabi_hz = getattr(configs.get(drive), "rabi_frequency", None)
    is_tunable = flux is not None and abs(transmon.asymmetry) < 1
    return Mode(
        name=name,
        frequency_ghz=float(tuning(0.0)),
        anharmonicity_ghz=transmon.anharmonicity / HZ_PER_GHZ,
        drive=drive if rabi_hz else None,
        rabi_ghz=rabi_hz / HZ_PER_GHZ if rabi_hz else None,
        flux=FluxCurve(flux, tuning, bias.offset) if is_tunable else None,
        t1_ns=transmon.t1.get((0, 1)),
        t2_ns=transmon.t2.get((0, 1)),
    )


def emulated(platform: Any, qubits: Sequence[Name]) -> tuple[list[Mode], Pairs]:
    """All of an emulator's modes, ``qubits`` first, with their bare frequencies and couplings."""
    hamiltonian = platform.config("hamiltonian")
    modes = {}
    for name in qubits:
        qubit = platform.qubits[name]
        index = _emulated_index(qubit.channels[0])
        modes[index] = _emulated_mode(platform, name, index, qubit.drive, qubit.flux)
    couplers = {_emulated_index(c.flux): c.flux for c in platform.couplers.values() if c.flux}
    for index in (index for index in hamiltonian.qubits if index not in modes):
        name = f"coupler_{index}" if index in couplers else index
        modes[index] = _emulated_mode(platform, name, index, None, couplers.get(index))
    pairs: Pairs = {}
    for (a, b), pair in hamiltonian.pairs.items():
        names = modes[min(a, b)].name, modes[max(a, b)].name
        pairs[names] = (pairs.get(names) or 0.0) + pair.coupling / HZ_PER_GHZ
    return list(modes.values()), pairs


def _rabi_ghz(platform: Any, natives: Any, drive: str) -> float | None:
    """From the area of a calibrated rotation."""
    rate = platform.sampling_rate
    for gate, turns in (("RX", 0.5), ("RX90", 0.25)):
        steps = getattr(natives, gate, None) or ()
        pulses = [pulse for line, pulse in steps if line == drive and pulse.kind == "pulse"]
        if area_ns := abs(sum(np.sum(p.i(rate) + 1j * p.q(rate)) for p in pulses)) / rate:
            return float(turns / area_ns)
    return None


def _anharmonicity_ghz(platform: Any, qubit: Any) -> float | None:
    if (upper := qubit.drive_extra.get((1, 2))) not in platform.components:
        return None
    ghz = (platform.config(upper).frequency - platform.config(qubit.drive).frequency) / HZ_PER_GHZ
    return ghz if _ANHARMONICITIES_GHZ[0] < ghz < _ANHARMONICITIES_GHZ[1] else None


def flux_lines(platform: Any, qubits: Sequence[Name]) -> dict[Name, str]:
    """The flux channel of each of ``qubits`` and of each coupler, where they have one."""
    owners = {name: platform.qubits[name] for name in qubits}
    owners |= {f"coupler_{name}": coupler for name, coupler in platform.couplers.items()}
    return {name: each.flux for name, each in owners.items() if each.flux in platform.channels}


def calibrated(
    platform: Any, qubits: Sequence[Name], tunings: Mapping[Name, Tuning | None]
) -> tuple[list[Mode], Pairs]:
    """``qubits`` at their measured frequencies, then the couplers that have a tuning curve."""
    curves = {
        name: FluxCurve(line, tuning, platform.config(line).offset)
        for name, line in flux_lines(platform, qubits).items()
        if (tuning := tunings.get(name)) is not None
    }
    modes = []
    for name in qubits:
        qubit, natives = platform.qubits[name], platform.natives.single_qubit.get(name)
        if qubit.drive not in platform.components:
            raise EpocError(f"Qubit {name!r} has no drive. List the others in Qibolab's qubits.")
        modes.append(
            Mode(
                name=name,
                frequency_ghz=platform.config(qubit.drive).frequency / HZ_PER_GHZ,
                anharmonicity_ghz=_anharmonicity_ghz(platform, qubit),
                drive=qubit.drive,
                rabi_ghz=_rabi_ghz(platform, natives, qubit.drive),
                flux=curves.pop(name, None),
            )
        )
    modes += [Mode(name=name, frequency_ghz=c.idle_ghz, flux=c) for name, c in curves.items()]
    return modes, {(a, b): None for a, b in platform.pairs if a in qubits and b in qubits}
