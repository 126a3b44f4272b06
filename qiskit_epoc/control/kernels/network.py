"""The fitted duration estimate, in ns on the gmon device."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qiskit_epoc.control.kernels.compiler import kernel, routine
from qiskit_epoc.control.kernels.features import features_of, interaction_of

CX_INTERACTION_NS = 2.5


class Network(NamedTuple):
    """A perceptron with two hidden layers, for blocks of one width on a line."""

    first: np.ndarray
    first_bias: np.ndarray
    second: np.ndarray
    second_bias: np.ndarray
    last: np.ndarray
    last_bias: np.ndarray
    permuted: np.ndarray  # For each final permutation of the qubits, where its features come from.


@routine
def _layer(values: np.ndarray, weights: np.ndarray, bias: np.ndarray, floor: float) -> np.ndarray:
    total = bias.copy()
    for row in range(len(values)):
        value = values[row]
        if value > 1e-6:
            for column in range(len(total)):
                total[column] += value * weights[row, column]
    for column in range(len(total)):
        total[column] = max(total[column], floor)
    return total


@kernel
def predict(network: Network, unitary: np.ndarray, durations: np.ndarray) -> None:
    """Fill ``durations[p]`` for ``unitary`` followed by the permutation p of its qubits.

    For two qubits the KAK coordinates give the coupler's time, and the network adds the rest.
    """
    features = features_of(unitary)
    moved, single = np.empty_like(features), np.empty(len(features), np.float32)
    for permutation in range(len(durations)):
        for index in range(len(features)):
            single[index] = moved[index] = features[network.permuted[permutation, index]]
        hidden = _layer(single, network.first, network.first_bias, 0.0)
        hidden = _layer(hidden, network.second, network.second_bias, 0.0)
        durations[permutation] = _layer(hidden, network.last, network.last_bias, 0.0)[0]
        if len(unitary) == 4:
            durations[permutation] += CX_INTERACTION_NS * interaction_of(moved)
