"""The unknowns of a pulse: envelopes of raised cosines, on tones at the qubits' frequencies."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from qiskit_epoc.control.chips.kernels.signals import CEILING, SATURATION, Basis, lines_of
from qiskit_epoc.device.links import link
from qiskit_epoc.device.patch import ChipModel, Patch

# How far apart knots are, in ns. Closer knots give shorter pulses with wider spectra.
_SLOW_KNOTS_NS, _FAST_KNOTS_NS, _FLUX_KNOTS_NS = 5.0, 2.0, 1.0
_LEAST_KNOTS = 4
_COUPLER_LEVER = 0.15  # What a coupler's frequency does to the qubits, beside their own.
_RIDGE = 1e-7  # Tones overlap, so a fit must choose among equal sums: it takes the smallest.


class Voice(NamedTuple):
    """An envelope on the drive of the mode ``line``, at the frequency of the qubit ``tone``."""

    line: int
    tone: int


class Knots(NamedTuple):
    """In amplitude, evenly spaced within the pulse. At its ends they are zero, and left out."""

    voices: np.ndarray  # Complex, by voice and knot.
    fluxes: np.ndarray  # By line and knot.


@lru_cache(maxsize=1024)
def voices_of(patch: Patch) -> list[Voice]:
    """Each drive has its own qubit's tone, and that of each partner in cross-resonance."""
    return [
        Voice(line, tone)
        for line in patch.driven
        for tone in range(patch.qubits)
        if line == tone or (patch.joins(line, tone) and not link(patch, line, tone).fluxes)
    ]


def _resampled(rows: np.ndarray, count: int) -> np.ndarray:
    """The same envelopes on another number of knots."""
    if rows.shape[1] == count:
        return rows
    old, new = np.linspace(0, 1, rows.shape[1]), np.linspace(0, 1, count)
    return np.array([np.interp(new, old, row) for row in rows]).reshape(-1, count)


class Shape:
    """Pulses of one length. The unknowns are in rad/ns, so that all lines weigh alike."""

    def __init__(self, model: ChipModel, samples: int) -> None:
        self.model, self.samples, self.duration_ns = model, samples, samples * model.dt_ns
        patch = self._patch = model.patch
        self.voices = voices_of(patch)
        is_slow = len(self.voices) > len(patch.driven)
        self.knots = self._count(_SLOW_KNOTS_NS if is_slow else _FAST_KNOTS_NS)
        self.flux_knots = self._count(_FLUX_KNOTS_NS)
        tuned = [patch.modes[index] for index in patch.tuned]
        rates = [abs(patch.modes[voice.line].drive) for voice in self.voices]
        levers = [abs(m.flux) * (_COUPLER_LEVER if m.is_coupler else 1) for m in tuned]
        self._scales = np.concatenate(
            [np.repeat(rates, 2 * self.knots), np.repeat(levers, self.flux_knots)]
        )
        self._split = 2 * self.knots * len(self.voices)
        self._forbidden = np.array([np.sign(mode.flux) * mode.only_lowers for mode in tuned])
        self.size = len(self._scales)

    def _count(self, spacing_ns: float) -> int:
        spacing_ns = max(spacing_ns, 2 * self.model.dt_ns)
        return max(round(self.duration_ns / spacing_ns) - 1, min(_LEAST_KNOTS, self.samples))

    def unknowns(self, knots: Knots) -> np.ndarray:
        """Knots for any length, stretched to this one."""
        voices = np.ascontiguousarray(_resampled(knots.voices, self.knots), complex)
        fluxes = _resampled(knots.fluxes, self.flux_knots)
        return np.concatenate([voices.view(float).ravel(), fluxes.ravel()]) * self._scales

    def knots_of(self, unknowns: np.ndarray) -> Knots:
        voices, fluxes = np.split(unknowns / self._scales, [self._split])
        return Knots(
            voices.view(complex).reshape(-1, self.knots), fluxes.reshape(-1, self.flux_knots)
        )

    def turned(self, unknowns: np.ndarray, angles: Sequence[float]) -> np.ndarray:
        """With each tone turned by its own qubit's angle."""
        knots = self.knots_of(unknowns)
        turns = np.exp(1j * np.array([angles[voice.tone] for voice in self.voices]))
        return self.unknowns(knots._replace(voices=knots.voices * turns[:, None]))

    def _bumps(self, times_ns: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """For each time, the two knots about it and their weights."""
        place = np.clip(times_ns / self.duration_ns, 0, 1) * (count + 1)
        before = np.minimum(place.astype(int), count)
        rise = np.sin(np.pi / 2 * (place - before)) ** 2
        knots, weights = np.stack([before - 1, before], 1), np.stack([1 - rise, rise], 1)
        return np.clip(knots, 0, count - 1), weights * ((knots >= 0) & (knots < count))

    def basis(self, times_ns: np.ndarray) -> sparse.csr_array:
        """The map from the unknowns to every control at these times, before it saturates."""
        patch, controls = self._patch, len(self.model.controls)
        first_rows = np.repeat(np.arange(len(times_ns)) * controls, 2)
        knots, weights = self._bumps(times_ns, self.knots)
        entries = []
        for number, (line, tone) in enumerate(self.voices):
            offset = patch.modes[tone].carrier - patch.modes[line].carrier
            wave = (weights * np.exp(1j * offset * times_ns)[:, None]).ravel()
            rows = first_rows + 2 * patch.driven.index(line)
            columns = 2 * (number * self.knots + knots.ravel())
            entries += [(rows, columns, wave.real), (rows + 1, columns + 1, wave.real)]
            if line != tone:
                entries += [(rows + 1, columns, wave.imag), (rows, columns + 1, -wave.imag)]
        knots, weights = self._bumps(times_ns, self.flux_knots)
        for line in range(len(patch.tuned)):
            columns = self._split + line * self.flux_knots + knots.ravel()
            entries.append((first_rows + 2 * len(patch.driven) + line, columns, weights.ravel()))
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        shape = len(times_ns) * controls, self.size
        return sparse.csr_array((values / self._scales[columns], (rows, columns)), shape=shape)

    @cached_property
    def _at_samples(self) -> sparse.csr_array:
        return self.basis((np.arange(self.samples) + 0.5) * self.model.dt_ns)

    def for_kernels(self, basis: sparse.csr_array) -> Basis:
        indices = basis.indptr.astype(np.int32), basis.indices.astype(np.int32)
        return Basis(*indices, basis.data, len(self._patch.driven), self._forbidden)

    @cached_property
    def _samples_basis(self) -> Basis:
        return self.for_kernels(self._at_samples)

    def lines(self, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The drives and the fluxes, by sample and line."""
        drives, fluxes = lines_of(self._samples_basis, unknowns)
        return drives, fluxes

    def amplitudes(self, unknowns: np.ndarray) -> np.ndarray:
        return self.model.to_amplitudes(*self.lines(unknowns))

    def fit(self, amplitudes: np.ndarray) -> np.ndarray:
        """The unknowns that come nearest to these samples."""
        wanted = map(before_saturation, self.model.to_lines(amplitudes))
        basis = self._at_samples
        normal = (basis.T @ basis).tocsc()
        normal += _RIDGE * normal.diagonal().max() * sparse.identity(self.size, format="csc")
        return np.asarray(spsolve(normal, basis.T @ self.model.to_amplitudes(*wanted).ravel()))


def before_saturation(amplitudes: Any) -> Any:
    room = np.maximum(1 - np.abs(amplitudes / CEILING) ** SATURATION, 1e-6)
    return amplitudes / room ** (1 / SATURATION)
