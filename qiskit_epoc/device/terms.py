"""The terms of a device's Hamiltonian."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qiskit_epoc.device.operators import parse_operator
from qiskit_epoc.pickling import stable
from qiskit_epoc.support import checks
from qiskit_epoc.support.errors import EpocError
from qiskit_epoc.support.linalg import embed, frozen

MAX_STRENGTH_GHZ = 1000.0


def _hermitian(name: str, matrix: Any) -> np.ndarray:
    matrix = checks.square_matrix(name, matrix)
    if np.abs(matrix).max() > 1e4:
        raise EpocError(f"{name} has an entry above 10,000. Put its size in strength_ghz.")
    if np.abs(matrix - matrix.conj().T).max() > 1e-10:
        raise EpocError(f"{name} is not Hermitian. Add its Hermitian conjugate.")
    return frozen(matrix)


def _text_or_matrix(name: str, operator: Any) -> str | np.ndarray:
    if isinstance(operator, str):
        return operator
    if hasattr(operator, "dims") and hasattr(operator, "full"):
        # A QuTiP object, whose first factor is the first qubit.
        factors = len(operator.dims[0])
        operator = (operator.permute([1, 0]) if factors == 2 else operator).full()
    return _hermitian(name, operator)


@stable
@dataclass(frozen=True, eq=False, kw_only=True)
class Term:
    """The static term 2π·strength_ghz·operator, on one or two qubits.

    ``operator`` is text, a QuTiP object, or a matrix in which ``qubits[0]`` is least significant.
    """

    qubits: tuple[int, ...]
    operator: Any
    strength_ghz: float

    def __post_init__(self) -> None:
        if not isinstance(self.qubits, Iterable):
            raise EpocError(f"qubits must be a list, such as [0]; got {self.qubits!r}.")
        object.__setattr__(self, "qubits", tuple(self.qubits))
        qubits = tuple(checks.integer(f"A qubit of {self}", qubit) for qubit in self.qubits)
        if not 1 <= len(qubits) <= 2 or len(set(qubits)) < len(qubits):
            raise EpocError(f"The qubits of {self} must be one, or two different ones.")
        name, most = f"strength_ghz of {self}", MAX_STRENGTH_GHZ
        object.__setattr__(self, "qubits", qubits)
        object.__setattr__(
            self, "strength_ghz", checks.number(name, self.strength_ghz, -most, most)
        )
        for key, operator in self._operators().items():
            object.__setattr__(self, key, _text_or_matrix(f"The {key} of {self}", operator))

    def _operators(self) -> dict[str, Any]:
        return {"operator": self.operator}

    def matrices(self, levels: Sequence[int]) -> list[np.ndarray]:
        """Each operator in rad/ns, given the levels of the term's qubits."""
        matrices = []
        for key, operator in self._operators().items():
            name = f"The {key} of {self}"
            if isinstance(operator, str):
                operator = _hermitian(name, parse_operator(name, operator, self.qubits, levels))
            if len(operator) != math.prod(levels):
                raise EpocError(
                    f"{name} has {len(operator)} rows, but the levels of its qubits need "
                    f"{math.prod(levels)}."
                )
            matrices.append(2 * np.pi * self.strength_ghz * operator)
        return matrices

    def __str__(self) -> str:
        return f"the drift term on qubits {list(self.qubits)}"


@stable
@dataclass(frozen=True, eq=False, kw_only=True)
class Channel(Term):
    """The control term 2π·strength_ghz·(Re u·operator + Im u·quadrature), with |u| ≤ 1.

    Without a ``quadrature`` its samples u are real.
    """

    name: str
    quadrature: Any = None

    def __post_init__(self) -> None:
        checks.text("A channel's name", self.name)
        super().__post_init__()

    def _operators(self) -> dict[str, Any]:
        second = {} if self.quadrature is None else {"quadrature": self.quadrature}
        return {"operator": self.operator, **second}

    def matrices(self, levels: Sequence[int]) -> list[np.ndarray]:
        matrices = super().matrices(levels)
        if any(np.ptp(np.linalg.eigvalsh(matrix)) < 1e-9 for matrix in matrices):
            raise EpocError(f"The operator or strength of {self} has no effect. Remove it.")
        return matrices

    def __str__(self) -> str:
        return f"channel {self.name!r}"


def charges_of(
    term: Term, matrices: Sequence[np.ndarray], levels: Sequence[int]
) -> tuple[int, ...]:
    """How many quanta a term's samples add to each qubit, which is how they follow its frame."""
    raising = (matrices[0] - 1j * matrices[1]) if len(matrices) == 2 else matrices[0]
    charges = []
    for position, count in enumerate(levels):
        number = np.diag(embed(np.diag(np.arange(count)), [position], levels)).real
        steps = np.unique(np.subtract.outer(number, number)[np.abs(raising) > 1e-12])
        if len(steps) > 1:
            raise EpocError(
                f"With virtual_z, {term} must follow the qubits' frames: it must be diagonal, or "
                "an I/Q pair such as a + adag and 1j*(adag - a). Otherwise set virtual_z to false."
            )
        charges.append(int(steps.sum()))
    return tuple(charges)
