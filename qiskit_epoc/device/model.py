"""The Hamiltonian of a few qubits, without their place on the device."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qiskit_epoc.linalg import qubit_states


@dataclass(frozen=True, eq=False)
class LocalModel:
    """H = drift + Σ u_k·controls[k] in rad/ns, with every u_k in [−1, 1].

    Models with equal fingerprints are equal, so a pulse for one plays on the other.
    """

    levels: tuple[int, ...]
    dt_ns: float
    drift: np.ndarray
    controls: np.ndarray
    supports: tuple[tuple[int, ...], ...]  # The qubits on which each control acts.

    @cached_property
    def fingerprint(self) -> str:
        digest = hashlib.sha256(repr((self.levels, self.dt_ns)).encode())
        for matrices in (self.drift, self.controls):
            digest.update((np.round(matrices, 12) + 0.0).astype("<c16").tobytes())
        return digest.hexdigest()[:32]

    @cached_property
    def family(self) -> str:
        """Equal for models that differ only in their numbers, as after a recalibration."""
        shape = repr((self.levels, self.dt_ns, self.supports)).encode()
        return hashlib.sha256(shape + (np.abs(self.controls) > 1e-9).tobytes()).hexdigest()[:32]

    def allows(self, amplitudes: np.ndarray) -> bool:
        """Whether ``amplitudes[sample, control]`` are within the device's limits."""
        return bool((np.abs(amplitudes) <= 1).all())

    @cached_property
    def qubit_states(self) -> np.ndarray:
        return qubit_states(self.levels)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LocalModel) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)
