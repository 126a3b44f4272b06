"""How fast static couplings spoil a gate that leaves them out.

The angle arccos(|Tr V†U|/d) between two evolutions grows no faster than the root mean square of
the traceless part of the Hamiltonians' difference. That is the rate here, in rad/ns. It holds
whatever the pulses do meanwhile, and a small angle's square is the infidelity.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from qiskit_epoc.device.hamiltonian import Hamiltonian
from qiskit_epoc.support.linalg import PAULIS, qubit_states

_BASIS = np.array([np.eye(2), *PAULIS])
_PRODUCTS = np.array([[np.kron(second, first) for second in _BASIS] for first in _BASIS])
_KNOWN: WeakKeyDictionary[Hamiltonian, list[Coupling]] = WeakKeyDictionary()


class Coupling(NamedTuple):
    """All the static terms on one pair of qubits."""

    qubits: tuple[int, ...]
    paulis: np.ndarray  # The weights of I, X, Y, Z on the first qubit by those on the second.
    leaks: np.ndarray  # The squared rate out of each qubit state, indexed in the same way.

    def at_rest(self, resting: Collection[int]) -> Coupling:
        """What is left of it while the qubits ``resting`` are in their ground state."""
        paulis, leaks = self.paulis.copy(), self.leaks.copy()
        for qubit, weights, rates in zip(
            self.qubits, (paulis, paulis.T), (leaks, leaks.T), strict=True
        ):
            if qubit in resting:
                weights[0] += weights[3]
                weights[3], rates[1] = 0, rates[0]
        return Coupling(self.qubits, paulis, leaks)


def couplings_of(hamiltonian: Hamiltonian) -> list[Coupling]:
    if hamiltonian not in _KNOWN:
        sums: dict[tuple[int, ...], np.ndarray] = {}
        for term in hamiltonian.static_couplings:
            pair = tuple(sorted(term.qubits))
            sums[pair] = sums.get(pair, 0) + hamiltonian.embedded(term, pair)[0]
        found = []
        for pair, matrix in sums.items():
            inside = qubit_states(hamiltonian.levels_of(pair))
            paulis = np.einsum("abij,ji->ab", _PRODUCTS, matrix[np.ix_(inside, inside)]).real / 4
            leaks = np.sum(np.abs(np.delete(matrix[:, inside], inside, axis=0)) ** 2, axis=0)
            found.append(Coupling(pair, paulis, leaks.reshape(2, 2).T))
        _KNOWN[hamiltonian] = found
    return _KNOWN[hamiltonian]


class Disturbance:
    """A sum of couplings. Their shifts of a shared qubit add in amplitude, the rest in squares."""

    def __init__(self, couplings: Iterable[Coupling] = ()) -> None:
        self._shifts: defaultdict[int, np.ndarray] = defaultdict(lambda: np.zeros(3))
        self._square, self._count = 0.0, 0
        for coupling in couplings:
            self.add(coupling)

    def add(self, coupling: Coupling, sign: int = 1) -> None:
        """With a ``sign`` of −1, take away a coupling that was added."""
        paulis = coupling.paulis
        self._count += sign
        self._square += sign * float(np.sum(paulis[1:, 1:] ** 2) + coupling.leaks.mean())
        for qubit, shift in zip(coupling.qubits, (paulis[1:, 0], paulis[0, 1:]), strict=True):
            self._square += float(shift @ (shift + 2 * sign * self._shifts[qubit]))
            self._shifts[qubit] += sign * shift

    @property
    def rate(self) -> float:
        return math.sqrt(max(self._square, 0.0)) if self._count else 0.0
