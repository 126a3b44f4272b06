"""How long a block's shortest pulse will be, without solving for it.

Estimates are in ns on the gmon device. Other devices scale them by the duration of their CX.
"""

from __future__ import annotations

import math
from functools import cache
from importlib.resources import files
from itertools import permutations

import numpy as np

from qiskit_epoc.control.kernels.network import CX_INTERACTION_NS, Network, predict
from qiskit_epoc.control.search import first_guess_ns, time_scale_ns
from qiskit_epoc.device.model import Limits, LocalModel

CX_NS = 3.75
SWAP_NS = 7.45
# On one qubit: a half turn about Z, a half turn about X, and the Z turns that steer the latter.
_Z_TURN_NS, _X_TURN_NS, _STEERING_NS = 0.35, 2.5, 0.15


def _permuted_features(qubits: int) -> np.ndarray:
    patterns = 3**qubits
    images = np.arange(6 * qubits * patterns).reshape(2, qubits, 3, *(3,) * qubits)
    maps = images.size + np.arange(3 * qubits * qubits).reshape(qubits, qubits, 3)
    rows = []
    for destinations in permutations(range(qubits)):
        sources = np.argsort(destinations)
        forward = images[0].transpose(0, 1, *(qubits + 1 - sources[::-1]))
        parts = forward, images[1][sources], maps[:, sources]
        rows.append(np.concatenate([part.ravel() for part in parts]))
    return np.array(rows)


@cache
def network(qubits: int) -> Network:
    with files(__package__).joinpath("estimator.npz").open("rb") as file, np.load(file) as stored:
        names = (f"{part}_{qubits}_{depth}" for depth in range(3) for part in ("weights", "bias"))
        arrays = [stored[name].astype(np.float32) for name in names]
    return Network._make([*arrays, _permuted_features(qubits)])


def estimate_ns(unitary: np.ndarray) -> float:
    """For one to three qubits. Three lie on a line, with qubit 1 in the middle."""
    if len(unitary) == 2:
        stay, flip = abs(unitary[0, 0]), abs(unitary[0, 1])
        if flip < 1e-9:
            return _Z_TURN_NS * abs(np.angle(unitary[1, 1] / unitary[0, 0])) / math.pi
        return _STEERING_NS + 2 * _X_TURN_NS * math.atan2(flip, stay) / math.pi
    duration = np.empty(1)
    predict(network(len(unitary) // 4 + 1), np.array(unitary, complex, order="C"), duration)
    return float(duration[0])


def estimate_turned_ns(unitary: np.ndarray, qubit: int, turns: np.ndarray) -> np.ndarray:
    """The estimate for ``unitary`` followed by each of the one-qubit ``turns`` on ``qubit``."""
    turned = turns[:, None] @ unitary.reshape(-1, 2, len(unitary) << qubit)
    return np.array([estimate_ns(variant.reshape(unitary.shape)) for variant in turned])


def predicted_ns(model: LocalModel, unitary: np.ndarray) -> float:
    """Where the search for the shortest pulse on ``model`` should start."""
    if len(unitary) > 8:
        return first_guess_ns(model)
    scaled_ns = max(estimate_ns(unitary), 1.0) * time_scale_ns(model) / CX_INTERACTION_NS
    return scaled_ns + model.limits.ramp_ns


def is_predictable(model: LocalModel) -> bool:
    """Whether ``model`` is enough like the gmon device to judge a pulse by its prediction."""
    plain = model.limits == Limits() and not model.pairs and not model.drift.any()
    return plain and set(model.levels) == {2} and len(model.levels) <= 3
