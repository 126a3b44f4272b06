"""A first model of a platform: what it knows, with what the user adds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from qiskit_epoc.device.figures import Figures
from qiskit_epoc.labs.modes import Mode, Name, Pairs
from qiskit_epoc.labs.ranges import FluxRange
from qiskit_epoc.support.errors import EpocError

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
    values: Any = dict.fromkeys(names, given) if np.isscalar(given) else given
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


def figures_of(
    modes: list[Mode], num_qubits: int, pairs: Pairs, fluxes: dict[int, FluxRange]
) -> Figures:
    index = {mode.name: place for place, mode in enumerate(modes)}
    return Figures(
        num_qubits=num_qubits,
        frequency_ghz=[mode.frequency_ghz for mode in modes],
        anharmonicity_ghz=[mode.anharmonicity_ghz for mode in modes],
        coupling_ghz={(index[a], index[b]): ghz for (a, b), ghz in pairs.items()},
        rabi_ghz={index[mode.name]: mode.rabi_ghz for mode in modes if mode.drive},
        flux_ghz={mode: line.scale_ghz for mode, line in fluxes.items()},
        sweet_spots=[mode for mode, line in fluxes.items() if line.only_lowers],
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


def coherence(qubits: list[Mode]) -> dict[str, list[float]]:
    if not any(qubit.t1_ns for qubit in qubits):
        return {}
    t1_ns = [qubit.t1_ns or _FOREVER_NS for qubit in qubits]
    t2_ns = [qubit.t2_ns or 2 * t1 for qubit, t1 in zip(qubits, t1_ns, strict=True)]
    return {"t1_ns": t1_ns, "t2_ns": t2_ns}
