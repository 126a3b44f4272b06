"""How two qubits of a chip can be entangled, and about how fast."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qiskit_epoc.device.patch import Mode, Patch

# A coupler is brought this many times its coupling from the qubits. Closer, it takes their quanta.
_COUPLER_GAP = 3.5
_STRONGEST_TONE = 0.75  # Of full amplitude, which leaves room for a line's other tones.
_MOST_TONE_PER_ANHARMONICITY = 0.2  # A stronger tone fills the upper levels.
_GOOD_ENOUGH = 0.9  # Of the best contrast: the last tenth takes a far stronger tone.
_FLUX_REACH = 0.9  # Of full amplitude, which leaves room to shape the pulse.


class Link(NamedTuple):
    """``rate`` is the effective exchange coupling, in rad/ns.

    ``fluxes`` are steady amplitudes, by mode, that bring the pair into resonance. Without them it
    is cross-resonance: ``control`` is driven at the other's frequency, with amplitude ``tone``.
    """

    rate: float
    control: int = 0
    tone: float = 0.0
    fluxes: tuple[tuple[int, float], ...] = ()

    @property
    def entangling_ns(self) -> float:
        """The time that the interaction of a CX takes."""
        return math.pi / 2 / self.rate if self.rate else math.inf


def exchange(patch: Patch, a: int, b: int, frequencies: dict[int, float] | None = None) -> float:
    """The coupling of two qubits, with what their couplers add at these ``frequencies``."""

    def at(mode: int) -> float:
        return (frequencies or {}).get(mode, patch.modes[mode].frequency)

    total = patch.coupling(a, b)
    for coupler in patch.couplers_between(a, b):
        product = patch.coupling(a, coupler) * patch.coupling(b, coupler)
        gaps = [at(qubit) - at(coupler) for qubit in (a, b)]
        total += sum(product / 2 * gap / (gap**2 + abs(product)) for gap in gaps)
    return total


@lru_cache(maxsize=4096)
def _contrast(control: Mode, target_frequency: float) -> tuple[float, float]:
    """A good tone, and by how much ⟨a⟩ then differs between the control's two states."""
    level = np.arange(control.levels)
    lowering = np.diag(np.sqrt(level[1:]), 1)
    most = abs(_MOST_TONE_PER_ANHARMONICITY * control.anharmonicity / control.drive)
    tones = np.linspace(0, min(_STRONGEST_TONE, most), 25)
    energies = control.energies() - target_frequency * level
    drives = np.multiply.outer(control.drive * tones, lowering + lowering.T)
    # Levels do not cross as the tone rises, so they keep their order.
    states = np.linalg.eigh(np.diag(energies) + drives)[1][:, :, np.argsort(np.argsort(energies))]
    means = np.einsum("tak,ab,tbk->tk", states, lowering, states)
    contrasts = np.abs(means[:, 0] - means[:, 1])
    chosen = int(np.argmax(contrasts >= _GOOD_ENOUGH * contrasts.max()))
    return float(tones[chosen]), float(contrasts[chosen])


def cross_resonance(patch: Patch, control: int, target: int) -> Link:
    if not patch.modes[control].drive:
        return Link(0.0)
    tone, contrast = _contrast(patch.modes[control], patch.modes[target].frequency)
    return Link(abs(exchange(patch, control, target)) * contrast, control, tone)


def reach(mode: Mode) -> tuple[float, float]:
    """The lowest and highest frequency to which a pulse may take ``mode``."""
    span = _FLUX_REACH * abs(mode.flux)
    return mode.frequency - span, mode.frequency + (0 if mode.only_lowers else span)


def meeting(
    patch: Patch, qubits: list[int], offsets: dict[int, float] | None = None
) -> dict[int, float] | None:
    """Frequencies that put ``qubits`` in resonance and their couplers close, if flux can.

    ``offsets`` names qubits that meet the others with a transition that far from their first.
    """
    shifts = np.array([(offsets or {}).get(qubit, 0.0) for qubit in qubits])
    lows, highs = np.array([reach(patch.modes[qubit]) for qubit in qubits]).T + shifts
    if max(lows) > min(highs):
        return None
    middle = float(np.mean([patch.modes[qubit].frequency for qubit in qubits] + shifts))
    common = min(max(middle, *lows), *highs)
    frequencies = dict(zip(qubits, (common - shifts).tolist(), strict=True))
    for index, mode in enumerate(patch.modes):
        strengths = [abs(j) for qubit in qubits if (j := patch.coupling(qubit, index))]
        if mode.is_coupler and len(strengths) > 1:
            gap = math.copysign(_COUPLER_GAP * max(strengths), mode.frequency - common)
            frequencies[index] = float(np.clip(common + gap, *reach(mode)))
    return frequencies


def fluxes_for(patch: Patch, frequencies: dict[int, float]) -> tuple[tuple[int, float], ...]:
    modes = ((index, patch.modes[index], wanted) for index, wanted in frequencies.items())
    return tuple((index, (f - mode.frequency) / mode.flux) for index, mode, f in modes if mode.flux)


def link(patch: Patch, a: int, b: int) -> Link:
    """The fastest way to entangle two of a patch's qubits."""
    ways = [cross_resonance(patch, a, b), cross_resonance(patch, b, a)]
    if frequencies := meeting(patch, [a, b]):
        rate = abs(exchange(patch, a, b, frequencies))
        ways.append(Link(rate, fluxes=fluxes_for(patch, frequencies)))
    return max(ways, key=lambda way: way.rate)
