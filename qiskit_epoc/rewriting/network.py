"""Circuits for a Pauli form, from many runs of a greedy search.

One search serves Clifford and CNOT regions, which have no rotations, and phase gadgets and Pauli
chains alike. The qubits end in any order, and swaps at the end put them back.
"""

from __future__ import annotations

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from qiskit_epoc.rewriting.kernels import network
from qiskit_epoc.rewriting.pauli_form import Pauli, PauliForm, Tableau
from qiskit_epoc.rewriting.turns import QUARTER, Turn, X, Y, Z

_PROHIBITIVE = 100.0  # As the cost of a gap, it outweighs whatever a move can gain.


class Sketch(NamedTuple):
    """A search's steps, and each qubit's images after them. Signs are still missing."""

    steps: np.ndarray
    images: np.ndarray

    def gates(self) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of qubits that it acts on, and how many CX each time."""
        steps = self.steps[self.steps[:, 3] >= 0]
        return np.ascontiguousarray(steps[:, 1::2]), 1 + (steps[:, 0] != network.MOVE)


def _bits(masks: list[int], width: int) -> np.ndarray:
    size = -(-width // 8)
    data = np.frombuffer(b"".join(mask.to_bytes(size, "little") for mask in masks), np.uint8)
    return np.unpackbits(data.reshape(-1, size), axis=1, count=width, bitorder="little")


def _axes(paulis: list[Pauli], width: int) -> np.ndarray:
    return _bits([p[0] for p in paulis], width) + 2 * _bits([p[1] for p in paulis], width)


@cache
def _one_qubit_cliffords() -> dict[tuple[Pauli, ...], list[Turn]]:
    """The fewest turns for each of the 24, by its images."""
    turns = [Turn.by((0,), (axis,), k * QUARTER) for axis in (X, Y, Z) for k in (1, -1, 2)]
    words: dict[tuple[Pauli, ...], list[Turn]] = {}
    for word in (word for length in range(3) for word in product(turns, repeat=length)):
        tableau = Tableau(1)
        for turn in word:
            tableau.append(turn)
        words.setdefault(tuple(tableau.images[0]), list(word))
    return words


def random_style(rng: np.random.Generator, number: int, *, may_move: bool) -> network.Style:
    """No one style suits every circuit, so searches draw theirs."""
    return network.Style(
        discount=rng.uniform(0.35, 0.8),
        closing=(0.0, 0.4, 0.03, 0.1, 0.25)[number % 5],
        haste=rng.uniform(0.4, 2.0),
        spread=rng.uniform(0.0, 2.5) if may_move else _PROHIBITIVE,
        noise=rng.uniform(0.05, 1.0),
        direct=2 if number % 4 == 1 else 1,
        roams=number % 8 < 6,
    )


class Network:
    """The searches for one form. ``gaps`` counts the sites between each two qubits."""

    def __init__(self, form: PauliForm, gaps: np.ndarray) -> None:
        self._tableau, self._gaps, width = form.tableau, gaps, len(gaps)
        axes = _axes([pauli for pauli, _ in form.rotations], width)
        overlaps = (axes & 1).astype(np.float32) @ (axes >> 1).astype(np.float32).T
        clashes = ((overlaps + overlaps.T).astype(np.int32) & 1).astype(np.uint8)
        layers = network.layers_of(clashes)
        order = np.argsort(layers, kind="stable")
        self._rotations = [form.rotations[index] for index in order]
        self._layers, self._clashes = layers[order], np.triu(clashes[np.ix_(order, order)])
        self._waits = self._clashes.sum(axis=0, dtype=np.int64)
        of_x, of_z = (_axes([pair[k] for pair in form.tableau.images], width) for k in (0, 1))
        self._codes = np.ascontiguousarray(np.vstack([axes[order], of_x + 4 * of_z]).T, np.int16)
        self._weights = network.WEIGHTS[self._codes].sum(axis=0)

    def search(self, style: network.Style, seed: int, most_moves: int) -> Sketch | None:
        codes, count = self._codes.copy(), len(self._rotations)
        steps = np.empty((count + most_moves, 5), np.int64)
        state = codes, self._weights.copy(), self._clashes, self._waits.copy(), self._layers
        length = network.search(*state, self._gaps, style, seed, steps)
        return None if length < 0 else Sketch(steps[:length], codes[:, count:])

    def turns(self, sketch: Sketch) -> list[Turn]:
        """The sketch as a circuit, equal to the form up to phase."""
        done, turns, plain = Tableau(len(self._gaps)), [], Tableau(1)
        for index, a, axis_a, b, axis_b in sketch.steps.tolist():
            qubits, axes = ((a,), (axis_a,)) if b < 0 else ((a, b), (axis_a, axis_b))
            if index == network.MOVE:
                turns.append(Turn(qubits, axes, QUARTER, 1))
                done.append(turns[-1])
            else:
                pauli, angle = self._rotations[index]
                turns.append(
                    Turn(qubits, axes, angle if done.pull(qubits, axes) == pauli else -angle, None)
                )
        places = np.argmax(sketch.images > 0, axis=0).tolist()
        for qubit, place in enumerate(places):
            images, code = [], int(sketch.images[place, qubit])
            for axis, wanted in zip(
                (code % 4, code // 4), self._tableau.images[qubit], strict=True
            ):
                x, z, power = plain.pull((0,), (axis,))
                images.append((x, z, power ^ 2 * (done.pull((place,), (axis,)) != wanted)))
            turns += [turn.on([place]) for turn in _one_qubit_cliffords()[tuple(images)]]
        for qubit, place in enumerate(places):
            if place != qubit:
                turns.append(Turn((qubit, place)))
                places[places.index(qubit, qubit)] = place
        return turns
