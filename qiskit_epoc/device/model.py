"""The Hamiltonian and limits of a few qubits, without their place on the device."""

from __future__ import annotations

import hashlib
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qiskit_epoc.pickling import stable
from qiskit_epoc.support.linalg import embed, qubit_states


@stable
class Limits(NamedTuple):
    """What the electronics can play, and what errors a pulse must bear."""

    ramp_ns: float = 0.0  # Pulses are sums of raised-cosine bumps this long.
    granularity: int = 1
    min_samples: int = 1
    has_frames: bool = False
    detuning_spread: float = 0.0  # In rad/ns.
    amplitude_spread: float = 0.0


@stable
@dataclass(frozen=True, eq=False)
class LocalModel:
    """H = drift + Σ u_k·controls[k] in rad/ns, with every u_k in [−1, 1].

    For each k in ``pairs``, u_k + i·u_{k+1} is one channel, of magnitude up to 1. Models with
    equal fingerprints are equal, so a pulse for one plays on the other.
    """

    levels: tuple[int, ...]
    dt_ns: float
    drift: np.ndarray
    controls: np.ndarray
    supports: tuple[tuple[int, ...], ...]  # The qubits on which each control acts.
    pairs: tuple[int, ...] = ()
    limits: Limits = Limits()  # noqa: RUF009
    static_coupling: float = 0.0  # The strongest two-qubit part of the drift.
    full_scale: float = 1.0  # The channel amplitude at u = 1.

    @cached_property
    def fingerprint(self) -> str:
        about = self.levels, self.dt_ns, self.pairs, tuple(self.limits), self.full_scale
        digest = hashlib.sha256(repr(about).encode())
        for matrices in (self.drift, self.controls):
            digest.update((np.round(matrices, 12) + 0.0).astype("<c16").tobytes())
        return digest.hexdigest()[:32]

    @cached_property
    def family(self) -> str:
        """Equal for models that differ only in their numbers, as after a recalibration."""
        shape = repr((self.levels, self.dt_ns, self.supports, self.pairs)).encode()
        return hashlib.sha256(shape + (np.abs(self.controls) > 1e-9).tobytes()).hexdigest()[:32]

    @cached_property
    def qubit_states(self) -> np.ndarray:
        return qubit_states(self.levels)

    @cached_property
    def variants(self) -> list[tuple[np.ndarray, float]]:
        """The drift and amplitude gain of this model, and at both ends of each error's range."""
        limits, variants = self.limits, [(self.drift, 1.0)]
        for qubit, count in enumerate(self.levels if limits.detuning_spread else ()):
            shift = limits.detuning_spread * embed(np.diag(np.arange(count)), [qubit], self.levels)
            variants += [(self.drift + shift, 1.0), (self.drift - shift, 1.0)]
        if limits.amplitude_spread:
            variants += [(self.drift, 1 + sign * limits.amplitude_spread) for sign in (1, -1)]
        return variants

    def playable_length(self, samples: float) -> int:
        """The first length from ``samples`` up that the electronics can play."""
        limits = self.limits
        least = max(samples, limits.min_samples, limits.ramp_ns / self.dt_ns + 1)
        return math.ceil(least / limits.granularity - 1e-9) * limits.granularity

    def to_channels(self, amplitudes: np.ndarray) -> np.ndarray:
        """``amplitudes[sample, control]`` as ``[channel, sample]``, complex if any is I/Q."""
        amplitudes = amplitudes if self.full_scale == 1 else amplitudes * self.full_scale
        if not self.pairs:
            return amplitudes.T
        rows = amplitudes.T.astype(complex)
        seconds = [k + 1 for k in self.pairs]
        rows[list(self.pairs)] += 1j * rows[seconds]
        return np.delete(rows, seconds, axis=0)

    def to_controls(self, samples: np.ndarray) -> np.ndarray:
        """The inverse of ``to_channels``."""
        samples = samples / self.full_scale
        if not self.pairs:
            return samples.real.T
        channels = [k - index for index, k in enumerate(self.pairs)]
        return np.insert(samples.real, np.add(channels, 1), samples.imag[channels], axis=0).T

    def allows(self, amplitudes: np.ndarray) -> bool:
        """Whether ``amplitudes[sample, control]`` are within the device's limits."""
        if not len(amplitudes):
            return True
        fits = self.playable_length(len(amplitudes)) == len(amplitudes)
        silent_ends = not self.limits.ramp_ns or not amplitudes[[0, -1]].any()
        sizes = np.abs(self.to_channels(amplitudes)).ravel("K")
        return fits and silent_ends and sizes.item(sizes.argmax()) <= self.full_scale

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LocalModel) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)
