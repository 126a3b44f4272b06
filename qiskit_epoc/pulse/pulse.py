"""One pulse on a few qubits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qiskit_epoc.device.energy import full_norm, norms, overlaps
from qiskit_epoc.device.model import LocalModel
from qiskit_epoc.pickling import stable


@stable
@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Pulse:
    """Samples that perform one unitary on ``qubits``.

    ``samples`` has one row per entry of ``channels``. ``infidelity`` is that of the samples,
    evaluated in float64. ``stop_reason`` says why the solver went no further. ``leakage`` is the
    mean population that ends outside the qubit states. On a device with frames, the unitary is
    complete once each qubit's phase of |1⟩ has advanced by its ``virtual_z``.
    """

    qubits: tuple[int, ...]
    channels: tuple[str, ...]
    samples: np.ndarray
    dt_ns: float
    infidelity: float
    leakage: float = 0.0
    virtual_z: tuple[float, ...] = ()
    solver_steps: int = 0
    stop_reason: str = ""
    model: LocalModel

    @property
    def num_samples(self) -> int:
        return self.samples.shape[1]

    @property
    def duration_ns(self) -> float:
        return round(self.num_samples * self.dt_ns, 9)

    def waveforms(self) -> dict[str, np.ndarray]:
        """Channel name → one value per sample."""
        return {name: row.copy() for name, row in zip(self.channels, self.samples, strict=True)}

    def energy(
        self, *, drift: bool = False, identity: bool = False, normalized: bool = False
    ) -> float:
        """The energetic cost ∫‖H‖dt in rad, with the Frobenius norm over √d.

        Args:
            drift: Whether H includes the drift.
            identity: Whether H keeps its multiple of the identity, which does nothing.
            normalized: Divide by the cost of all controls at full amplitude for as long.
        """
        gram = overlaps(self.model, drift=drift, identity=identity)
        total = float(norms(gram, self.model.to_controls(self.samples))[0].sum())
        if normalized:
            return total / (max(self.num_samples, 1) * full_norm(gram))
        return total * self.dt_ns

    def __repr__(self) -> str:
        return (
            f"<Pulse on qubits {list(self.qubits)}: {self.duration_ns:g} ns, "
            f"infidelity {self.infidelity:.1e}>"
        )
