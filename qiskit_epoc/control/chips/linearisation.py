"""A pulse's errors in all its scenes as one linear least-squares problem."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from scipy import sparse

from qiskit_epoc.control.chips.kernels import least_squares
from qiskit_epoc.control.chips.kernels.jacobian import Probes, differentiate
from qiskit_epoc.control.chips.outcome import Outcome, Played, padded, stage_for
from qiskit_epoc.control.chips.shape import Shape
from qiskit_epoc.control.chips.stage import ROUGH, SHARP, Stage, widest_detuning
from qiskit_epoc.control.kernels.simd import HALF, LANES
from qiskit_epoc.device.space import bits_of

# How many directions out of the qubit states are watched, by the number of the block's qubits.
_EXITS = {1: 6, 2: 12, 3: 16}
_EXITS_WITH_COUPLERS = {1: 6, 2: 12, 3: 32}
_EXITS_BESIDE_NEIGHBOUR = 8
_PRIOR = 1e-3  # An exit that nothing takes yet ranks as one with this amplitude.
_PROBES_PER_PERIOD = 1.6  # Of the widest detuning, so that it is not mistaken for a slow one.
_FREE_WEIGHT = 3.0  # Final Z rotations count as unknowns this much stronger than the usual.


def _whole_vectors(count: int) -> int:
    return -(-count // LANES) * LANES


def _watched(played: Played, miss: np.ndarray, count: int) -> np.ndarray:
    """The final states, then the directions beside them in which they miss or easily could."""
    states, exits = played.states, played.scene.exits[:count]
    candidates = np.zeros((len(states), len(exits)), complex)
    candidates[exits, range(len(exits))] = _PRIOR * np.linspace(1, 0.5, len(exits))
    candidates = np.column_stack([miss, candidates])
    for _ in range(2):  # The states are orthonormal only to float32.
        candidates -= states @ (states.conj().T @ candidates)
    values, vectors = np.linalg.eigh(candidates.conj().T @ candidates)
    strongest = slice(len(values) - len(exits), None)
    beside = candidates @ (vectors[:, strongest] / np.sqrt(np.abs(values[strongest]) + 1e-14))
    return np.column_stack([states, beside])


def _rows(elements: np.ndarray) -> np.ndarray:
    """``elements[bra, ket]`` as real numbers. Among the kets, only the Hermitian part can move."""
    size = elements.shape[1]
    inside, outside = (elements[:size] + elements[:size].conj().T) / 2, elements[size:].ravel()
    return np.concatenate([(inside.real + inside.imag).ravel(), outside.real, outside.imag])


@lru_cache(maxsize=64)
def _picks(bras: int, kets: int) -> np.ndarray:
    """Where the kernel keeps the numbers of each of ``_rows``."""
    bra, ket = np.indices((bras, kets))
    real = ((bra // HALF * -(-kets // HALF) * HALF + ket) * LANES + bra % HALF).ravel()
    inside, outside = real[: kets**2], real[kets**2 :]
    first = np.concatenate([inside, outside, outside + HALF])
    return np.column_stack([first, [*(inside + HALF), *[-1] * 2 * len(outside)]])


class Sampling:
    """Where a stage samples the derivatives of pulses of one shape, from the end backward."""

    def __init__(self, shape: Shape, stage: Stage, sharpness: int) -> None:
        apart_ns = 2 * np.pi / widest_detuning(stage.space) / _PROBES_PER_PERIOD
        apart_ns = min(apart_ns, shape.duration_ns / max(shape.knots, shape.flux_knots) / 1.5)
        self._stride = max(1, int(apart_ns / sharpness / stage.step_ns))
        self.end_ns = -(-shape.samples // stage.width) * stage.width * stage.dt_ns
        apart_ns = self._stride * stage.step_ns
        times_ns = self.end_ns - apart_ns * np.arange(1, int(self.end_ns / apart_ns + 1e-9) + 1)
        self._shape, self._basis = shape, shape.basis(times_ns)
        if apart_ns <= stage.dt_ns:  # Then the samples' steps matter, as they reach fast modes.
            sides = (np.floor((times_ns + s * apart_ns / 4) / stage.dt_ns) for s in (-1, 1))
            early, late = (shape.basis((side + 0.5) * stage.dt_ns) for side in sides)
            self._basis = (early + late) / 2
        self._turns = np.ones((len(times_ns), len(shape.model.controls)), complex) * apart_ns
        carriers = np.exp(1j * np.outer(times_ns, stage.offsets))
        self._turns[:, : 2 * len(stage.offsets)] *= np.repeat(carriers, 2, axis=1)

    def probes(self, unknowns: np.ndarray) -> Probes:
        basis: sparse.csr_array = self._basis
        slopes = self._shape.slopes(basis, unknowns) * self._turns
        indices = basis.indptr.astype(np.int64), basis.indices.astype(np.int64)
        return Probes(self._stride, slopes, *indices, basis.data.astype(np.float32))


class Linearisation:
    """residual + jacobianᵀ·step, in the directions that were watched where it was made.

    A sharp one takes half the steps, and watches twice the directions.
    """

    def __init__(
        self,
        shape: Shape,
        unknowns: np.ndarray,
        outcome: Outcome,
        samplings: dict[float, Sampling],
        *,
        sharp: bool,
    ) -> None:
        patch, self._unknowns = shape.model.patch, shape.size
        has_couplers = patch.own > patch.qubits
        usual = (_EXITS_WITH_COUPLERS if has_couplers else _EXITS)[patch.qubits]
        self._bras, self._weights = [], []
        for played, miss, weight in zip(
            outcome.played, outcome.misses, outcome.weights, strict=True
        ):
            has_neighbour = len(played.scene.qubits) > patch.qubits
            count = _EXITS_BESIDE_NEIGHBOUR if has_neighbour else usual
            self._bras.append(_watched(played, miss, count * (1 + sharp)))
            self._weights.append(math.sqrt(weight / miss.shape[1]))
        picks = [
            _picks(b.shape[1], m.shape[1]) for b, m in zip(self._bras, outcome.misses, strict=True)
        ]
        self._firsts = np.cumsum([0, *map(len, picks)]).tolist()
        self._loose = outcome.leeway.directions(outcome.target) if outcome.leeway else []
        free = patch.qubits + len(self._loose) + sum(map(len, outcome.free_phases))
        size = _whole_vectors(shape.size + free), _whole_vectors(self._firsts[-1])
        self._jacobian = np.zeros(size, np.float32)
        lines, probes = shape.lines(unknowns), {}
        for index, (played, bras) in enumerate(zip(outcome.played, self._bras, strict=True)):
            stage = stage_for(played.scene, shape.samples, SHARP if sharp else ROUGH)
            if stage.step_ns not in samplings:
                samplings[stage.step_ns] = Sampling(shape, stage, 1 + sharp)
            sampling = samplings[stage.step_ns]
            if stage.step_ns not in probes:
                probes[stage.step_ns] = sampling.probes(unknowns)
            drives, fluxes = padded(lines, stage.width)
            # Stages pad differently, and the states idle for the difference.
            bare = stage.space.bare_energies(range(len(stage.space.modes)), stage.reference)
            ends = np.exp(-1j * bare * (sampling.end_ns - played.duration_ns))[:, None] * bras
            differentiate(
                stage.system,
                stage.lines(drives[::-1].conj(), fluxes[::-1], -sampling.end_ns),
                stage.operators,
                probes[stage.step_ns],
                np.ascontiguousarray(ends.conj()),
                played.states.shape[1],
                picks[index],
                self._weights[index],
                self._jacobian[: shape.size],
                self._firsts[index],
            )
        self._add_free_turns(outcome, patch.qubits)
        self.residual = self.rows_of(outcome)
        self._is_wide = size[1] <= size[0]
        matrix = self._jacobian if self._is_wide else np.ascontiguousarray(self._jacobian.T)
        self._squared = least_squares.square(matrix)

    def _add_free_turns(self, outcome: Outcome, qubits: int) -> None:
        """The phases and the stand-in, chosen afresh for every pulse, as further unknowns."""
        shared = range(self._unknowns, self._unknowns + qubits + len(self._loose))
        jacobian, row, size = self._jacobian, shared.stop, 2**qubits
        own = jacobian[: self._unknowns, : size**2]
        self.scale = float(np.einsum("ur,ur->", own, own)) / size**2  # A usual curvature.
        strength = _FREE_WEIGHT * math.sqrt(self.scale) / self._weights[0]
        for index, (played, aim) in enumerate(zip(outcome.played, outcome.aims, strict=True)):
            seen, sectors = self._bras[index].conj().T @ played.scene.basis, len(aim) // size
            turned = [
                *np.tile(bits_of(qubits).T, sectors),
                *np.repeat(np.eye(sectors), size, axis=1),
            ]
            rows = [*shared, *range(row, row + sectors)]
            elements = [_rows(seen @ (bits[:, None] * aim)) for bits in turned]
            loose = (np.kron(np.eye(sectors), generator) for generator in self._loose)
            elements[qubits:qubits] = [_rows(seen @ aim @ generator) for generator in loose]
            span = slice(self._firsts[index], self._firsts[index + 1])
            jacobian[rows, span] = strength * self._weights[index] * np.array(elements)
            row += sectors

    def rows_of(self, outcome: Outcome) -> np.ndarray:
        rows = np.zeros(self._jacobian.shape[1], np.float32)
        for index, miss in enumerate(outcome.misses):
            seen = _rows(1j * self._bras[index].conj().T @ miss)
            rows[self._firsts[index] : self._firsts[index + 1]] = self._weights[index] * seen
        return rows

    def damp(self, damping: float) -> None:
        size = min(self._jacobian.shape)
        self._factor = least_squares.damped_factor(self._squared, damping * self.scale, size)

    def step(self, change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The damped step that would make ``change`` to the rows, and the change it does make."""
        if self._is_wide:
            weights = least_squares.solved(self._factor, change)
            step = least_squares.product(self._jacobian, weights, False)
        else:
            pull = least_squares.product(self._jacobian, change, False)
            step = least_squares.solved(self._factor, pull)
        return step[: self._unknowns], least_squares.product(self._jacobian, step, True)
