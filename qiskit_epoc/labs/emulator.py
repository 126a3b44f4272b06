"""The samples that make Qibolab's emulator drive a qubit as a mixer would.

It multiplies the steps of I and Q by the carrier itself, as I·cos + Q·sin, and has no filter.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.fft import fft, fftfreq, ifft, next_fast_len

_GRID_NS = 0.025  # The emulator reads its samples at multiples of this, and draws a spline.
_IMAGE_ROUNDS = 3  # An image is a few percent of the signal, and each round leaves that share.
_NEVER_NS = 1e18


def _lead_ns(dt_ns: float, count: int) -> float:
    """How early the spline takes each step: it does so halfway between two readings."""
    edges = np.arange(count) * dt_ns / _GRID_NS
    return _GRID_NS * float(np.mean(edges + 0.5 - np.ceil(edges - 1e-9)))


def _image(samples: np.ndarray, carrier_ghz: float, dt_ns: float, lead_ns: float) -> np.ndarray:
    """What the counter-rotating half of a stepped signal adds near the carrier, as samples.

    Steps repeat the spectrum at every multiple of the sample rate, so some copy of the half at
    −carrier always falls near +carrier.
    """
    size = next_fast_len(2 * len(samples))
    middles_ns = (np.arange(len(samples)) + 0.5) * dt_ns - lead_ns
    mirrored = fft(samples.conj() * np.exp(-4j * np.pi * carrier_ghz * middles_ns), size)
    offsets_ghz = fftfreq(size, dt_ns)
    far_ghz = 2 * carrier_ghz + offsets_ghz
    # Reading on a grid turns a step's sinc into a ratio of sines.
    gains = np.sinc(far_ghz * dt_ns) / np.sinc(far_ghz * _GRID_NS) / np.sinc(offsets_ghz * dt_ns)
    return np.asarray(ifft(gains * mirrored)[: len(samples)])


def emulated_drive(samples: np.ndarray, carrier_ghz: float, dt_ns: float) -> np.ndarray:
    """I + iQ for the emulator, from the s of a line that plays Re[s·exp(2πi·carrier·t)]."""
    lead_ns = _lead_ns(dt_ns, len(samples))
    # All envelopes come early. With the carriers as early, the whole experiment only starts sooner.
    played = wanted = samples * np.exp(2j * np.pi * carrier_ghz * lead_ns)
    for _ in range(_IMAGE_ROUNDS):
        played = wanted - _image(played, carrier_ghz, dt_ns, lead_ns)
    return played.conj()


def lossless_updates(hamiltonian: Any) -> dict[str, Any]:
    """The emulator can only measure density matrices, and makes them only if something decays."""
    if any(qubit.t1 or qubit.t2 for qubit in hamiltonian.qubits.values()):
        return {}
    decay = {"t1": {(0, 1): _NEVER_NS}}
    qubits = {name: qubit.model_copy(update=decay) for name, qubit in hamiltonian.qubits.items()}
    return {"hamiltonian": {"qubits": qubits}}
