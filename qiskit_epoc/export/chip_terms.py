"""Part of a chip as matrices, for other simulators."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qiskit_epoc.device.chip import ChipHamiltonian
from qiskit_epoc.device.device import Device
from qiskit_epoc.device.patch import Mode


class ChipTerms(NamedTuple):
    """Some qubits of a chip, and then the couplers that touch them.

    Each mode's frequency has the shift that the modes left out give it.
    """

    numbers: tuple[int, ...]
    modes: tuple[Mode, ...]
    couplings: tuple[tuple[int, int, float], ...]

    @classmethod
    def of(cls, chip: ChipHamiltonian, qubits: Sequence[int]) -> ChipTerms:
        numbers = (*qubits, *chip.couplers_of(qubits))
        modes = tuple(chip.seen_from(number, numbers) for number in numbers)
        return cls(numbers, modes, chip.couplings_among(numbers))

    @property
    def levels(self) -> tuple[int, ...]:
        return tuple(mode.levels for mode in self.modes)

    def exchanges(self) -> Iterator[tuple[np.ndarray, list[int]]]:
        """J·a†b for each coupling, and the places of a and b."""
        for a, b, strength in self.couplings:
            first, second = (np.diag(np.sqrt(np.arange(1, self.levels[k])), 1) for k in (a, b))
            yield strength * np.kron(second, first.T), [a, b]

    def lines(self, device: Device) -> Iterator[tuple[str, list[np.ndarray], int]]:
        """Each line's name, its operator and any quadrature, and the place of its mode."""
        for channel in device.channels:
            if (number := channel.qubits[0]) in self.numbers:
                yield channel.name, device.hamiltonian.matrices[channel], self.numbers.index(number)
