"""The energetic cost ∫‖H‖dt of samples, in rad.

The norm is Frobenius's over √d, so a qubit that only looks on adds nothing.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from qiskit_epoc.device.model import LocalModel


@lru_cache(maxsize=1024)
def overlaps(model: LocalModel, *, drift: bool = False, identity: bool = False) -> np.ndarray:
    """G such that ‖H‖² = vᵀ·G·v, where v is the amplitudes followed by a 1 for the drift."""
    terms, size = np.concatenate([model.controls, [model.drift * drift]]), len(model.drift)
    if not identity:
        terms = terms - np.einsum("kii,ab->kab", terms, np.eye(size)) / size
    return np.asarray(np.einsum("kab,lab->kl", terms.conj(), terms).real / size)


def norms(gram: np.ndarray, amplitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """‖H‖ for each row of ``amplitudes``, and Re Tr(σ_k†·H)/d for each control."""
    pulls = np.einsum("sk,kl->sl", amplitudes, gram[:-1, :-1]) + gram[-1, :-1]
    squares = np.einsum("sk,sk->s", pulls + gram[-1, :-1], amplitudes) + gram[-1, -1]
    return np.sqrt(np.maximum(squares, 0)), pulls


def full_norm(gram: np.ndarray) -> float:
    """‖H‖ with every control at 1, by which equation 19 of the paper divides."""
    return float(np.sqrt(gram.sum()))


def cost_and_gradient(
    gram: np.ndarray, amplitudes: np.ndarray, slots_ns: np.ndarray
) -> tuple[float, np.ndarray]:
    """The derivative is Δt·Re Tr(σ_k†·H)/‖H‖. At H = 0 the norm has a kink, and there it is 0."""
    sizes, pulls = norms(gram, amplitudes)
    shares = np.divide(slots_ns, sizes, out=np.zeros_like(sizes), where=sizes > 1e-12)
    return float(np.sum(sizes * slots_ns)), pulls * shares[:, None]
