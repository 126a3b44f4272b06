"""How long a block takes on a chip, and how it errs, without solving for it."""

from __future__ import annotations

import math
from functools import lru_cache
from itertools import combinations

import numpy as np
from qiskit.synthesis import TwoQubitWeylDecomposition

from qiskit_epoc.control.estimate import CX_NS, estimate_ns
from qiskit_epoc.device.chip import ChipHamiltonian
from qiskit_epoc.device.hamiltonian import Hamiltonian
from qiskit_epoc.device.links import Link, exchange, link
from qiskit_epoc.device.patch import Mode, Patch

ERROR_PER_NS = 5e-6  # What a ns costs each qubit in decay, on a good chip.
# Cross-resonance works one axis at a time, and its tones disturb each other. So a block on three
# qubits takes this many times the CX times that it would on the gmon device, give or take a third.
_WIDE_FACTOR = 1.6
_SHARE_AT_ONCE = 0.6  # Of the time for a pair's three axes in turn, if they are driven together.
# A turn by π takes this many times what full amplitude would, and this many periods of α.
_TURN_SLACK, _TURN_PERIODS = 1.3, 4.0
_LEAST_SHARE_WITH_FLUX = 0.6  # Drives and fluxes work at once, which a forecast counts in turn.
_LEFT_OF_MIXING = 0.3  # Of (J/Δ)² to a neighbour, the error that a pulse on a qubit is left with.


def turn_ns(mode: Mode) -> float:
    """About how long a clean turn by π takes."""
    driving = math.pi / 2 / abs(mode.drive) if mode.drive else 0.0
    return max(_TURN_SLACK * driving, _TURN_PERIODS * 2 * math.pi / abs(mode.anharmonicity))


@lru_cache(maxsize=4096)
def tree_of(patch: Patch) -> list[tuple[int, int, Link]]:
    """The fastest links that join the block's qubits."""
    pairs = (pair for pair in combinations(range(patch.qubits), 2) if patch.joins(*pair))
    links = sorted(((a, b, link(patch, a, b)) for a, b in pairs), key=lambda each: -each[2].rate)
    return links[: patch.qubits - 1]


def predicted_ns(patch: Patch, unitary: np.ndarray) -> float:
    """About the least time that ``unitary`` takes."""
    turning = max(turn_ns(mode) for mode in patch.modes[: patch.qubits])
    if patch.qubits == 1:
        return turning
    links = [way for _, _, way in tree_of(patch)]
    entangling = float(np.mean([way.entangling_ns for way in links]))
    if patch.qubits == 2:
        weyl = TwoQubitWeylDecomposition(unitary, fidelity=None)
        angle = max(weyl.a, _SHARE_AT_ONCE * (weyl.a + weyl.b + abs(weyl.c)))
        return float(turning + entangling * angle / (math.pi / 4))
    gates = max(estimate_ns(unitary) / CX_NS, 1 / 3)
    factor = 1 if all(way.fluxes for way in links) else _WIDE_FACTOR
    return float((turning + entangling) * gates * factor)


@lru_cache(maxsize=4096)
def _mixing(patch: Patch) -> float:
    """How far the block's lower transitions mix with its neighbours'."""
    total = 0.0
    for qubit, mode in enumerate(patch.modes[: patch.qubits]):
        for other in (k for k in range(patch.own, len(patch.modes)) if patch.joins(qubit, k)):
            j, gap = exchange(patch, qubit, other), mode.frequency - patch.modes[other].frequency
            gaps = gap, gap + mode.anharmonicity, gap - patch.modes[other].anharmonicity
            total += sum(j**2 / (each**2 + 4 * j**2) for each in gaps)
    return total


def forecast(
    chip: ChipHamiltonian, unitary: np.ndarray, qubits: tuple[int, ...]
) -> tuple[float, float]:
    """A gate's duration in ns, on the chip's grid, and its error with decay."""
    if len(qubits) == 1 and abs(unitary[0, 1]) < 1e-9:
        return 0.0, 0.0
    patch, _ = chip.patch(qubits)
    limits, samples = chip.limits, predicted_ns(patch, unitary) / chip.dt_ns
    steps = math.ceil(max(samples, limits.min_samples) / limits.granularity)
    duration_ns = steps * limits.granularity * chip.dt_ns
    error = _LEFT_OF_MIXING * _mixing(patch) + ERROR_PER_NS * len(qubits) * duration_ns
    return duration_ns, -math.expm1(-error)


@lru_cache(maxsize=64)
def edge_prices(chip: Hamiltonian) -> dict[tuple[int, int], float]:
    """A CX's time on each edge, beside that on the first. Errors count as the time they are worth.

    It is empty but on a chip.
    """
    if not isinstance(chip, ChipHamiltonian) or not chip.edges:
        return {}
    cx = np.eye(4, dtype=complex)[[0, 3, 2, 1]]
    errors = {edge: forecast(chip, cx, edge)[1] for edge in chip.edges}
    return {edge: error / errors[chip.edges[0]] for edge, error in errors.items()}


def wide_factor(chip: Hamiltonian) -> float:
    is_slow = isinstance(chip, ChipHamiltonian) and not all(w.fluxes for w in chip.links.values())
    return _WIDE_FACTOR if is_slow else 1.0


def least_share(chip: Hamiltonian) -> float:
    """Of its forecast, about the least that a plan of pairs takes once it is solved."""
    has_flux = isinstance(chip, ChipHamiltonian) and any(w.fluxes for w in chip.links.values())
    return _LEAST_SHARE_WITH_FLUX if has_flux else 1.0
