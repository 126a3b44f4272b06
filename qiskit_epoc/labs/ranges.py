"""How far a platform's lines are used.

A flux line's scale says what its samples mean, so a device that was learned or saved needs it to
stay put. It depends on the platform alone, and moves in coarse steps that a drift rarely crosses.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from qiskit_epoc.labs.modes import Mode, Name, Pairs

STEP = 2 ** (1 / 3)
# The most Rabi frequency, per anharmonicity. Beyond it the rotating-wave model starts to fail.
_RABI_PER_ANHARMONICITY = 0.4
_TYPICAL_ANHARMONICITY_GHZ = 0.22
_LEAST_AMPLITUDE = STEP**-19  # The lowest step that a device takes.
_LEAST_SPAN_GHZ = 0.01  # A flux line that does less is not worth solving for.
_MOST_FLUX_GHZ = 10.0  # What a device takes.


class FluxRange(NamedTuple):
    scale_ghz: float  # The shift at a sample of 1.
    only_lowers: bool


def _anharmonicity_ghz(mode: Mode) -> float:
    return abs(mode.anharmonicity_ghz or _TYPICAL_ANHARMONICITY_GHZ)


def safe_amplitude(modes: list[Mode]) -> float:
    shares = [_anharmonicity_ghz(mode) / abs(mode.rabi_ghz) for mode in modes if mode.rabi_ghz]
    most = _RABI_PER_ANHARMONICITY * min(shares, default=math.inf)
    return max(STEP ** math.floor(math.log(min(most, 1.0), STEP)), _LEAST_AMPLITUDE)


def _partners(name: Name, qubits: list[Mode], pairs: Pairs) -> list[Mode]:
    """The qubits coupled to a mode, directly or through a coupler. If none is known, all are."""

    def near(names: set[Name]) -> set[Name]:
        return {other for pair in pairs if names & set(pair) for other in pair}

    couplers = near({name}) - {qubit.name for qubit in qubits}
    return [qubit for qubit in qubits if qubit.name in near({name, *couplers})] or qubits


def flux_ranges(modes: list[Mode], num_qubits: int, pairs: Pairs) -> dict[int, FluxRange]:
    """By mode: a line that takes it past its partners by its anharmonicity, if its curve allows."""
    ranges, amplitude = {}, safe_amplitude(modes)
    for index, mode in enumerate(modes):
        if (curve := mode.flux) is None:
            continue
        partners = _partners(mode.name, modes[:num_qubits], pairs)
        gaps = [0.0, *(mode.frequency_ghz - other.frequency_ghz for other in partners)]
        down = max(gaps) + _anharmonicity_ghz(mode)
        only_lowers = curve.rise_ghz < down
        wanted = STEP ** math.ceil(math.log(down if only_lowers else max(down, -min(gaps)), STEP))
        span = min(wanted, curve.depth_ghz, math.inf if only_lowers else curve.rise_ghz)
        if span >= _LEAST_SPAN_GHZ:
            ranges[index] = FluxRange(min(span / amplitude, _MOST_FLUX_GHZ), only_lowers)
    return ranges
