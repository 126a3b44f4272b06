"""A first model of a platform: what it knows, with what the user adds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from qiskit_epoc.device.figures import Figures
from qiskit_epoc.labs.modes import Mode, Name, Pairs
from qiskit_epoc.support.errors import EpocError

# The most Rabi frequency, per anharmonicity. Beyond it the rotating-wave model starts to fail.
_RABI_PER_ANHARMONICITY = 0.4
_LEAST_SPAN_GHZ = 0.01  # A flux line that does less is not worth solving for.
_MOST_FLUX_GHZ = 10.0  # What a device takes.
_UNDRESSING_ROUNDS = 12  # Each gains a factor of (J/Δ)².
_FOREVER_NS = 1e14


def _mapping(argument: str, given: Any, example: str) -> Mapping[Any, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise EpocError(f"{argument} must be a dict by the platform's names, as in {example}.")
    return given or {}


def _unknown(argument: str, key: Any, names: Sequence[Name]) -> EpocError:
    return EpocError(f"{argument} has the key {key!r}. The names that it takes are {list(names)}.")


def with_figure(modes: list[Mode], figure: str, given: Any, count: int) -> list[Mode]:
    """``modes``, with the user's values of ``figure`` on the first ``count``."""
    names = [mode.name for mode in modes[:count]]
    values = dict.fromkeys(names, given) if np.isscalar(given) else given
    values = _mapping(figure, values, f"{{{names[0]!r}: ...}}, or one number")
    for key in values.keys() - set(names):
        raise _unknown(figure, key, names)
    return [replace(m, **{figure: values[m.name]}) if m.name in values else m for m in modes]


def with_couplings(modes: list[Mode], known: Pairs, given: Any) -> Pairs:
    names = [mode.name for mode in modes]
    given = _mapping("coupling_ghz", given, f"{{{tuple(names[:2])}: 0.004}}")
    for pair in given:
        if not isinstance(pair, tuple) or len(pair) != 2 or not set(pair) <= set(names):
            raise _unknown("coupling_ghz, which goes by pairs,", pair, names)
    return {pair: ghz for pair, ghz in known.items() if pair[::-1] not in given} | dict(given)


def missing(modes: list[Mode], num_qubits: int, pairs: Pairs) -> list[str]:
    """Each argument of ``device`` that is still needed, and for what."""
    paired = {name for pair in pairs for name in pair}
    lone = [
        (m.name, "each qubit next to it")
        for m in modes[num_qubits:]
        if m.flux and m.name not in paired
    ]
    needs = {
        "anharmonicity_ghz": [mode.name for mode in modes if mode.anharmonicity_ghz is None],
        "coupling_ghz": [*dict.fromkeys(p for p, ghz in pairs.items() if ghz is None), *lone],
        "rabi_ghz": [mode.name for mode in modes if mode.drive and mode.rabi_ghz is None],
    }
    return [f"{argument} for {keys}" for argument, keys in needs.items() if keys]


def figures_of(modes: list[Mode], num_qubits: int, pairs: Pairs) -> Figures:
    """The chip without its flux lines."""
    index = {mode.name: place for place, mode in enumerate(modes)}
    return Figures(
        num_qubits=num_qubits,
        frequency_ghz=[mode.frequency_ghz for mode in modes],
        anharmonicity_ghz=[mode.anharmonicity_ghz for mode in modes],
        coupling_ghz={(index[a], index[b]): ghz for (a, b), ghz in pairs.items()},
        rabi_ghz={index[mode.name]: mode.rabi_ghz for mode in modes if mode.drive},
    )


def undressed(figures: Figures) -> Figures:
    """A lab measures the coupled chip's frequencies. These are the bare ones that give them."""
    measured = np.array(figures.frequency_ghz)
    single = np.diag(measured)
    for (a, b), ghz in figures.coupling_ghz.items():
        single[a, b] = single[b, a] = ghz
    for _ in range(_UNDRESSING_ROUNDS):
        values, vectors = np.linalg.eigh(single)
        single += np.diag(measured - values[linear_sum_assignment(vectors**2, maximize=True)[1]])
    return replace(figures, frequency_ghz=np.diag(single).tolist())


def safe_amplitude(figures: Figures) -> float:
    shares = (
        _RABI_PER_ANHARMONICITY * abs(figures.anharmonicity_ghz[mode] / ghz)
        for mode, ghz in figures.rabi_ghz.items()
    )
    return max(round(min(1.0, *shares), 2), 0.01)


def _partners(figures: Figures, mode: int) -> set[int]:
    """The qubits that ``mode`` is coupled to, directly or through a coupler."""

    def near(modes: set[int]) -> set[int]:
        return {other for pair in figures.coupling_ghz if modes & set(pair) for other in pair}

    couplers = {other for other in near({mode}) if other >= figures.num_qubits}
    return {other for other in near({mode, *couplers}) if other < figures.num_qubits}


def with_flux(figures: Figures, modes: list[Mode], max_amplitude: float) -> Figures:
    """Lines that take each mode past its partners, by its anharmonicity, if its curve allows."""
    flux_ghz, sweet_spots = {}, []
    for index, curve in ((k, mode.flux) for k, mode in enumerate(modes) if mode.flux):
        own = figures.frequency_ghz[index]
        gaps = [0.0, *(own - figures.frequency_ghz[other] for other in _partners(figures, index))]
        down = max(gaps) + abs(figures.anharmonicity_ghz[index])
        is_two_way = curve.rise_ghz >= down
        span = min(max(down, -min(gaps)), curve.rise_ghz) if is_two_way else down
        if (span := min(span, curve.depth_ghz)) >= _LEAST_SPAN_GHZ:
            flux_ghz[index] = min(span / max_amplitude, _MOST_FLUX_GHZ)
            sweet_spots += [] if is_two_way else [index]
    return replace(figures, flux_ghz=flux_ghz, sweet_spots=sweet_spots)


def coherence(qubits: list[Mode]) -> dict[str, list[float]]:
    if not any(qubit.t1_ns for qubit in qubits):
        return {}
    t1_ns = [qubit.t1_ns or _FOREVER_NS for qubit in qubits]
    t2_ns = [qubit.t2_ns or 2 * t1 for qubit, t1 in zip(qubits, t1_ns, strict=True)]
    return {"t1_ns": t1_ns, "t2_ns": t2_ns}
