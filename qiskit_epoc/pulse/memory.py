"""The waveforms that an instrument must store, if it can turn their phase as it plays them."""

from __future__ import annotations

import cmath
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from qiskit_epoc.pulse.pulse import Pulse

_DIGITS = 7  # Waveforms that agree this far are one. No DAC tells them apart.
# A waveform's phase is that of its first sample over this share of the peak. The peak itself
# will not do, since a symmetric pulse has two.
_REFERENCE_SHARE = 0.61


class Memory:
    """One channel's distinct waveforms, each as it first came."""

    def __init__(self) -> None:
        self.waveforms: list[np.ndarray] = []
        self._known: dict[bytes, tuple[int, float]] = {}

    def store(self, samples: np.ndarray) -> tuple[int, float]:
        """The index of a waveform, and the phase that turns it into ``samples``."""
        shape, phase = samples, 0.0
        if np.iscomplexobj(samples):
            sizes = np.abs(samples)
            phase = cmath.phase(samples[np.argmax(sizes > _REFERENCE_SHARE * sizes.max())])
            shape = samples * cmath.exp(-1j * phase)
        key = (np.round(shape, _DIGITS) + 0.0).tobytes()
        index, first = self._known.setdefault(key, (len(self.waveforms), phase))
        if index == len(self.waveforms):
            self.waveforms.append(samples)
        return index, phase - first

    @property
    def num_samples(self) -> int:
        return sum(map(len, self.waveforms))


def waveform_memory(pulses: Iterable[Pulse], channels: Iterable[str]) -> dict[str, int]:
    """The samples that each of ``channels`` must store to play ``pulses``."""
    memories: dict[str, Memory] = defaultdict(Memory)
    for pulse in {(id(pulse.samples), pulse.channels): pulse for pulse in pulses}.values():
        for name, row in zip(pulse.channels, pulse.samples, strict=True):
            if row.any():
                memories[name].store(row)
    return {name: memories[name].num_samples for name in channels}
