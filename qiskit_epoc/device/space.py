"""The states of a few modes, and the eigenstates that qubits idle in."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from qiskit_epoc.device.patch import Couplings, Mode
from qiskit_epoc.support.errors import EpocError

MAX_STATES = 20_000  # Their eigenstates take seconds.


class Exchange(NamedTuple):
    """The entries of Σ (a†b + ab†), each with the number of its coupling."""

    rows: np.ndarray
    columns: np.ndarray
    weights: np.ndarray
    bonds: np.ndarray


def _occupations(modes: Sequence[Mode], most_quanta: int) -> np.ndarray:
    states = np.zeros((1, 0), np.int64)
    for mode in modes:
        room = most_quanta - states.sum(axis=1)
        states = np.concatenate(
            [np.insert(states[room >= n], states.shape[1], n, axis=1) for n in range(mode.levels)]
        )
        if len(states) > MAX_STATES:
            raise EpocError(
                f"{len(modes)} coupled modes have over {MAX_STATES:,} states, too many to evolve. "
                "Use fewer qubits at once, or lower max_block_qubits or the device's levels."
            )
    return states


class Space:
    """The states of ``modes`` with at most ``most_quanta`` in all. Mode 0 is least significant."""

    def __init__(self, modes: Sequence[Mode], couplings: Couplings, most_quanta: int) -> None:
        self.modes, self.couplings = tuple(modes), couplings
        self.occupation = _occupations(modes, most_quanta)  # By state and mode.
        self._digits = np.cumprod([1, *(mode.levels for mode in modes[:-1])])
        self._codes = self.occupation @ self._digits
        self.size = len(self._codes)

    def index(self, occupation: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._codes, occupation @ self._digits)

    def moved(self, up: int, down: int | None = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows, columns and entries of a† on the mode ``up``, times a on ``down``."""
        levels = self.occupation
        weights = np.where(levels[:, up] + 1 < self.modes[up].levels, levels[:, up] + 1, 0)
        codes = self._codes + self._digits[up]
        if down is not None:
            weights, codes = weights * levels[:, down], codes - self._digits[down]
        rows = np.minimum(np.searchsorted(self._codes, codes), self.size - 1)
        columns = np.flatnonzero((weights > 0) & (self._codes[rows] == codes))
        return rows[columns], columns, np.sqrt(weights[columns])

    @cached_property
    def exchange(self) -> Exchange:
        parts = [(np.zeros(0, np.int64),) * 2 + (np.zeros(0), np.zeros(0, np.int64))]
        for bond, (a, b, _) in enumerate(self.couplings):
            rows, columns, weights = self.moved(a, b)
            bonds = np.full(len(rows), bond)
            parts += [(rows, columns, weights, bonds), (columns, rows, weights, bonds)]
        joined = [np.concatenate(part) for part in zip(*parts, strict=True)]
        order = np.argsort(joined[0], kind="stable")
        return Exchange(*(part[order] for part in joined))

    def bare_energies(self, modes: Sequence[int], reference: float = 0.0) -> np.ndarray:
        """Those of ``modes`` alone, in a frame that turns at ``reference``."""
        total = np.zeros(self.size)
        for index in modes:
            levels = self.occupation[:, index]
            total += self.modes[index].energies()[levels] - reference * levels
        return total

    def sector(self, quanta: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The states with that many quanta, which idling keeps, with energies and eigenstates."""
        is_inside = self.occupation.sum(axis=1) == quanta
        inside, places = np.flatnonzero(is_inside), np.cumsum(is_inside) - 1
        matrix = np.diag(self.bare_energies(range(len(self.modes)))[inside])
        rows, columns, weights, bonds = (
            part[is_inside[self.exchange.rows]] for part in self.exchange
        )
        strengths = np.array([j for _, _, j in self.couplings])
        np.add.at(matrix, (places[rows], places[columns]), weights * strengths[bonds])
        return inside, *np.linalg.eigh(matrix)

    def dressed(self, occupations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The energies of the eigenstates nearest to these bare states, and those as columns."""
        wanted, quanta = self.index(occupations), occupations.sum(axis=1)
        energies, columns = np.zeros(len(wanted)), np.zeros((self.size, len(wanted)))
        for count in np.unique(quanta):
            inside, values, vectors = self.sector(count)
            chosen = np.flatnonzero(quanta == count)
            shares = vectors[np.searchsorted(inside, wanted[chosen])]
            _, nearest = linear_sum_assignment(shares**2, maximize=True)
            signs = np.where(shares[np.arange(len(chosen)), nearest] < 0, -1, 1)
            energies[chosen] = values[nearest]
            columns[np.ix_(inside, chosen)] = vectors[:, nearest] * signs
        return energies, columns

    def qubit_states(self, qubits: Sequence[int]) -> np.ndarray:
        """The occupations in which ``qubits`` count in binary, and the other modes are empty."""
        occupations = np.zeros((2 ** len(qubits), len(self.modes)), np.int64)
        occupations[:, list(qubits)] = bits_of(len(qubits))
        return occupations


def bits_of(qubits: int) -> np.ndarray:
    """Each qubit's bit, by basis state and qubit."""
    return np.arange(2**qubits)[:, None] >> np.arange(qubits) & 1
