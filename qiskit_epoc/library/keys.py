"""One name for all the ways to write the same unitary on the same kind of qubits."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from functools import cache
from itertools import permutations

import numpy as np

from qiskit_epoc.control.leeway import Leeway
from qiskit_epoc.device.device import Device
from qiskit_epoc.device.model import LocalModel
from qiskit_epoc.support.linalg import nearest_unitary, reorder

# Entries are rounded to this grid, which is far below any infidelity that the solver accepts.
_GRID = 2.0**-24


@dataclass(frozen=True, eq=False)
class Key:
    """A unitary in a standard qubit order and global phase, rounded, and the model it is for."""

    model: LocalModel
    rounded: bytes
    digest: str
    leeway: Leeway | None = None
    unitary: np.ndarray | None = None  # With leeway, ``rounded`` is only its part on the inputs.

    @classmethod
    def of(cls, model: LocalModel, rounded: bytes) -> Key:
        return cls(model, rounded, digest_of(model.fingerprint, rounded))

    @property
    def target(self) -> np.ndarray:
        return nearest_unitary(unpack(self.rounded)) if self.unitary is None else self.unitary

    @property
    def seed(self) -> int:
        """Seeding by the key makes a pulse independent of who solves it, and when."""
        return int(self.digest[:8], 16)


def digest_of(fingerprint: str, rounded: bytes) -> str:
    return hashlib.sha256(fingerprint.encode() + rounded).hexdigest()[:32]


def unpack(rounded: bytes) -> np.ndarray:
    entries = (np.frombuffer(rounded, "<i4") * _GRID).view(complex)
    return entries.reshape(2 * (round(len(entries) ** 0.5),))


@cache
def _probe(size: int) -> np.ndarray:
    """A fixed, irregular matrix. Phases taken against it have no ties to break."""
    index = np.arange(1, size + 1)
    return np.exp(1j * np.sqrt(2.0) * index**1.5) * (1 + np.sqrt(index) % 1)


def pack(unitary: np.ndarray) -> bytes:
    """``unitary`` without its global phase, as little-endian integers on the grid."""
    entries = unitary.ravel()
    overlap = np.vdot(entries, _probe(len(entries)))
    entries = entries * (overlap / abs(overlap) if overlap else 1 + 0j)
    return np.rint(entries.view(float) / _GRID).astype("<i4").tobytes()


def standard_orders(device: Device, qubits: tuple[int, ...]) -> list[tuple[int, ...]]:
    """The orders of ``qubits`` that lay their couplers out in the standard way."""

    def couplings(order: tuple[int, ...]) -> list[bool]:
        placed, couples = [qubits[index] for index in order], device.hamiltonian.couples
        return [not couples(a, b) for k, b in enumerate(placed) for a in placed[:k][::-1]]

    orders = list(permutations(range(len(qubits))))
    best = min(map(couplings, orders))
    return [order for order in orders if couplings(order) == best]


def standardise(
    unitary: np.ndarray, device: Device, qubits: tuple[int, ...], orders: list[tuple[int, ...]]
) -> tuple[Key, tuple[int, ...]]:
    """The key of ``unitary``, and the one of ``orders`` in which its qubits meet the model's.

    The unitary decides before the model does, so a recalibration leaves the order as it was.
    """
    packed = {order: pack(reorder(unitary, order)) for order in orders}
    rounded = min(packed.values())
    models = {
        order: device.hamiltonian.local(tuple([qubits[index] for index in order]))[0]
        for order in orders
        if packed[order] == rounded
    }
    order = min(models, key=lambda order: models[order].fingerprint)
    return Key.of(models[order], rounded), order


def standardise_within(
    leeway: Leeway,
    unitary: np.ndarray,
    device: Device,
    qubits: tuple[int, ...],
    orders: list[tuple[int, ...]],
) -> tuple[Key, tuple[int, ...]]:
    """The same for a pulse with ``leeway``. No exact request has its digest."""
    key, order = standardise(unitary @ leeway.projector, device, qubits, orders)
    leeway = leeway.reordered(order)
    digest = digest_of(f"{key.model.fingerprint} unseen {leeway.unseen} ", key.rounded)
    return Key(key.model, key.rounded, digest, leeway, reorder(unitary, order)), order
