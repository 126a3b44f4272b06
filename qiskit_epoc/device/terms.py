"""The terms of a device's Hamiltonian."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from qiskit_epoc import checks
from qiskit_epoc.errors import EpocError
from qiskit_epoc.linalg import frozen


def _hermitian(name: str, operator: Any) -> np.ndarray:
    matrix = checks.square_matrix(name, operator)
    if np.abs(matrix - matrix.conj().T).max() > 1e-10:
        raise EpocError(f"{name} is not Hermitian. Add its Hermitian conjugate.")
    return frozen(matrix)


@dataclass(frozen=True, eq=False, kw_only=True)
class Term:
    """The static term 2π·strength_ghz·operator. ``qubits[0]`` is the least significant."""

    qubits: tuple[int, ...]
    operator: Any
    strength_ghz: float

    def __post_init__(self) -> None:
        qubits = tuple(checks.integer(f"A qubit of {self}", qubit) for qubit in self.qubits)
        if not 1 <= len(qubits) <= 2 or len(set(qubits)) < len(qubits):
            raise EpocError(f"The qubits of {self} must be one, or two different ones.")
        strength = checks.number(f"strength_ghz of {self}", self.strength_ghz)
        object.__setattr__(self, "qubits", qubits)
        object.__setattr__(self, "strength_ghz", strength)
        object.__setattr__(self, "operator", _hermitian(f"The operator of {self}", self.operator))

    def __str__(self) -> str:
        return f"the drift term on qubits {list(self.qubits)}"


@dataclass(frozen=True, eq=False, kw_only=True)
class Channel(Term):
    """The control term 2π·strength_ghz·u(t)·operator, with samples u in [−1, 1]."""

    name: str

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise EpocError(f"A channel's name must be text; got {self.name!r}.")
        super().__post_init__()
        if not self.strength_ghz or np.ptp(np.linalg.eigvalsh(self.operator)) < 1e-12:
            raise EpocError(f"The operator or strength of {self} has no effect. Remove it.")

    def __str__(self) -> str:
        return f"channel {self.name!r}"
