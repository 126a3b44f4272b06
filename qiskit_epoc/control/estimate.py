"""How long a block's shortest pulse will be, without solving for it.

One pair of networks was fitted on gmon, whose couplers act along one axis, and one on the transmon,
whose couplers exchange excitations. A device's ``Tariff`` adapts the nearer to its own gates.
"""

from __future__ import annotations

import math
from functools import cache, lru_cache
from importlib.resources import files
from itertools import permutations
from typing import NamedTuple

import numpy as np

from qiskit_epoc.control.kernels.network import CX_INTERACTION_NS, Network, predict
from qiskit_epoc.control.search import first_guess_ns, time_scale_ns
from qiskit_epoc.device.model import Limits, LocalModel
from qiskit_epoc.support.linalg import PAULIS, embed

CX_NS = 3.75
SWAP_NS = 7.45
EXCHANGE_UNIT_NS = 3.2  # On the transmon. Its SWAP then costs about what gmon's does.
# The transmon's ramp and its `time_scale_ns`, in that unit.
_EXCHANGE_RAMP, _EXCHANGE_TIME_SCALE = 5 / EXCHANGE_UNIT_NS, 10 / EXCHANGE_UNIT_NS
# The shortest pulse, a CX and a SWAP on each fitted device, by whether it has exchange couplers.
_FITTED = {False: (0.05, CX_NS, SWAP_NS), True: tuple(ns / EXCHANGE_UNIT_NS for ns in (8, 24, 24))}
# A search picks the blocks that are priced too low, and this network's error is the largest.
_CHOSEN_TRIPLE = 1.3
_LEAST_SHARE = 0.2  # Where the least length hides the gates' own, this much is taken to be theirs.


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
def network(qubits: int, exchange: bool = False, overhead: float = 0.0) -> Network:
    with files(__package__).joinpath("estimator.npz").open("rb") as file, np.load(file) as stored:
        names = (f"{part}_{qubits}_{depth}" for depth in range(3) for part in ("weights", "bias"))
        arrays = [stored["exchange_" * exchange + name].astype(np.float32) for name in names]
    arrays[-1] += overhead + _CHOSEN_TRIPLE * (exchange and qubits == 3)
    return Network._make([*arrays, _permuted_features(qubits)])


class Tariff(NamedTuple):
    """One device's prices, in units of ``scale`` ns. A SWAP takes about ``SWAP_NS`` of them."""

    exchange: bool = False  # Whether its couplers act along two axes.
    scale: float = 1.0
    overhead: float = 0.0  # What every block takes, beyond what it does on the fitted device.
    # On one qubit: a half turn about Z, a half turn about X, and what any turn about X adds.
    z_turn: float = 0.35
    x_turn: float = 2.5
    steering: float = 0.15

    def network(self, qubits: int) -> Network:
        return network(qubits, self.exchange, self.overhead)

    def price(self, unitary: np.ndarray) -> float:
        """For one to three qubits. Three lie on a line, with qubit 1 in the middle."""
        if len(unitary) == 2:
            stay, flip = abs(unitary[0, 0]), abs(unitary[0, 1])
            if flip < 1e-9:
                return self.z_turn * abs(np.angle(unitary[1, 1] / unitary[0, 0])) / math.pi
            return self.steering + 2 * self.x_turn * math.atan2(flip, stay) / math.pi
        duration = np.empty(1)
        predict(
            self.network(len(unitary) // 4 + 1), np.array(unitary, complex, order="C"), duration
        )
        return float(duration[0])

    def turned(self, unitary: np.ndarray, qubit: int, turns: np.ndarray) -> np.ndarray:
        """The price of ``unitary`` followed by each of the one-qubit ``turns`` on ``qubit``."""
        turned = turns[:, None] @ unitary.reshape(-1, 2, len(unitary) << qubit)
        return np.array([self.price(variant.reshape(unitary.shape)) for variant in turned])


GMON = Tariff()
estimate_ns = GMON.price


@lru_cache(maxsize=256)
def has_exchange(model: LocalModel) -> bool:
    """Whether the model's first coupler acts along two axes."""
    for control, qubits in zip(model.controls, model.supports, strict=True):
        if len(qubits) == 2:
            inside, levels = control[model.qubit_states][:, model.qubit_states], model.levels
            first, second = (
                np.array([embed(pauli, [qubit], (2,) * len(levels)) for pauli in PAULIS])
                for qubit in qubits
            )
            weights = np.einsum("iab,jbc,ca->ij", first, second, inside).real
            axes = np.linalg.svd(weights, compute_uv=False)
            return bool(axes[1] > axes[0] / 2)
    return False


def tariff_for(pair: LocalModel, cx_ns: float, swap_ns: float, x_ns: float) -> Tariff:
    """The prices on a device whose ``pair`` takes these times for its own gates.

    The network for its kind of coupler is stretched and shifted to meet them, and to meet the
    shortest pulse that the device can play.
    """
    exchange, least_ns = has_exchange(pair), pair.playable_length(1) * pair.dt_ns
    least, cx, swap = _FITTED[exchange]
    scale = (cx_ns + swap_ns - 2 * least_ns) / (cx + swap - 2 * least)
    scale = round(max(scale, _LEAST_SHARE * swap_ns / swap), 6)
    return Tariff(
        exchange=exchange,
        scale=scale,
        overhead=round((cx_ns + swap_ns) / (2 * scale) - (cx + swap) / 2, 3),
        z_turn=0.0 if pair.limits.has_frames else max(GMON.z_turn, least_ns / scale),
        x_turn=round((x_ns - least_ns) / scale + _FITTED[False][0], 3),
        steering=round(least_ns / scale + GMON.steering - _FITTED[False][0], 3),
    )


def predicted_ns(model: LocalModel, unitary: np.ndarray) -> float:
    """Where the search for the shortest pulse on ``model`` should start."""
    if len(unitary) > 8:
        return first_guess_ns(model)
    if len(unitary) > 2 and has_exchange(model):
        work = max(Tariff(exchange=True).price(unitary) - _EXCHANGE_RAMP, 1.0)
        return work * time_scale_ns(model) / _EXCHANGE_TIME_SCALE + model.limits.ramp_ns
    scaled_ns = max(estimate_ns(unitary), 1.0) * time_scale_ns(model) / CX_INTERACTION_NS
    return scaled_ns + model.limits.ramp_ns


def is_predictable(model: LocalModel) -> bool:
    """Whether ``model`` is enough like the gmon device to judge a pulse by its prediction."""
    plain = model.limits == Limits() and not model.pairs and not model.drift.any()
    return plain and set(model.levels) == {2} and len(model.levels) <= 3
