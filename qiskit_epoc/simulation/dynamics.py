"""A device's equations of motion: Schrödinger's, Lindblad's, or those between quantum jumps."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Literal

import numpy as np

from qiskit_epoc.device.device import Device
from qiskit_epoc.device.terms import Channel
from qiskit_epoc.simulation.generator import Generator, Part

Mode = Literal["pure", "density", "trajectory"]


def collapse_operators(device: Device, qubit: int) -> list[np.ndarray]:
    """√(1/T1)·a, and √(2/Tφ)·n with 1/Tφ = 1/T2 − 1/(2·T1)."""
    steps = np.arange(device.levels[qubit])
    decay = 1 / device.t1_ns[qubit] if device.t1_ns else 0.0
    dephasing = max(1 / device.t2_ns[qubit] - decay / 2, 0.0) if device.t2_ns else 0.0
    operators = np.diag(np.sqrt(decay * steps[1:]), 1), np.diag(np.sqrt(2 * dephasing) * steps)
    return [operator for operator in operators if operator.any()]


class Dynamics:
    """All terms within ``qubits``. A density matrix is a vector on the kets and then the bras."""

    def __init__(self, device: Device, qubits: Sequence[int], mode: Mode) -> None:
        self.qubits, self._dt_ns = qubits, device.dt_ns
        hamiltonian, count = device.hamiltonian, len(qubits)

        def on_both_sides(matrix: np.ndarray, positions: Sequence[int]) -> list[Part]:
            bra = [(matrix.conj(), [count + position for position in positions])]
            return [(matrix, positions), *(bra if mode == "density" else [])]

        drift: list[Part] = []
        controls: list[list[Part]] = []
        self._columns: list[tuple[str, int]] = []
        for term in hamiltonian.terms_within(qubits):
            for quadrature, matrix in enumerate(hamiltonian.matrices[term]):
                parts = on_both_sides(-1j * matrix, [qubits.index(qubit) for qubit in term.qubits])
                if isinstance(term, Channel):
                    controls.append(parts)
                    self._columns.append((term.name, quadrature))
                else:
                    drift += parts
        losses: list[list[Part]] = [[] for _ in qubits]
        for position, qubit in enumerate(qubits if mode != "pure" else ()):
            for jump in collapse_operators(device, qubit):
                losses[position] += on_both_sides(-0.5 * jump.T @ jump, [position])
                if mode == "density":
                    losses[position].append((np.kron(jump, jump), [position, count + position]))
        levels = hamiltonian.levels_of(qubits) * (2 if mode == "density" else 1)
        self.generator = Generator([*controls, *losses, drift], levels)

    @property
    def channels(self) -> list[str]:
        return [name for name, quadrature in self._columns if not quadrature]

    def weights(
        self, waveforms: Mapping[str, np.ndarray], samples: int, lossless: Collection[int] = ()
    ) -> np.ndarray:
        """One row per sample for the generator. The qubits ``lossless`` do not decay."""
        steady = [0.0] * len(self._columns) + [qubit not in lossless for qubit in self.qubits] + [1]
        weights = np.tile(np.array(steady, float), (samples, 1))
        for column, (name, quadrature) in enumerate(self._columns):
            if name in waveforms:
                weights[:, column] = waveforms[name].imag if quadrature else waveforms[name].real
        return weights * self._dt_ns
