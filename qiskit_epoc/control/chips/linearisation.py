"""A pulse's errors in all its scenes as one linear least-squares problem."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from qiskit_epoc.control.chips.kernels import least_squares
from qiskit_epoc.control.chips.kernels.jacobian import Probes, differentiate
from qiskit_epoc.control.chips.kernels.misses import on_qubits, project, watched
from qiskit_epoc.control.chips.kernels.signals import slopes_of
from qiskit_epoc.control.chips.outcome import Outcome, padded, stage_for
from qiskit_epoc.control.chips.shape import Shape
from qiskit_epoc.control.chips.stage import ROUGH, SHARP, Stage, widest_detuning
from qiskit_epoc.control.kernels.simd import HALF, LANES
from qiskit_epoc.device.space import bits_of
from qiskit_epoc.support.cores import shared

# How many directions out of the qubit states are watched, by the number of the block's qubits.
_EXITS = {1: 6, 2: 12, 3: 16}
_EXITS_WITH_COUPLERS = {1: 6, 2: 12, 3: 32}
_EXITS_BESIDE_NEIGHBOUR = 8
_NOTABLE_LEAKAGE = (
    2e-5  # If a wide block's neighbour adds less, its exits are not worth their rows.
)
_PROBES_PER_PERIOD = 1.6  # Of the widest detuning, so that it is not mistaken for a slow one.
_WORTH_SHARING = 5e7  # Products that take a few times as long as starting a thread.
_FREE_WEIGHT = 3.0  # Final Z rotations count as unknowns this much stronger than the usual.


def _whole_vectors(count: int) -> int:
    return -(-count // LANES) * LANES


def _count_rows(bras: int, kets: int) -> int:
    return (-(-bras // HALF) * LANES - kets // HALF * HALF) * kets


@cache
def _free_turns(qubits: int, sectors: int) -> np.ndarray:
    """The rows of an operator that each qubit's rotation turns, and then each sector's phase."""
    rotations = np.tile(bits_of(qubits).T, sectors)
    return np.vstack([rotations, np.repeat(np.eye(sectors), 2**qubits, axis=1)])[:, :, None]


class Sampling:
    """Where a stage samples the derivatives of pulses of one shape, from the end backward."""

    def __init__(self, shape: Shape, stage: Stage, sharpness: int) -> None:
        apart_ns = 2 * np.pi / widest_detuning(stage.space) / _PROBES_PER_PERIOD
        apart_ns = min(apart_ns, shape.duration_ns / max(shape.knots, shape.flux_knots) / 1.5)
        self._stride = max(1, int(apart_ns / sharpness / stage.step_ns))
        self.end_ns = -(-shape.samples // stage.width) * stage.width * stage.dt_ns
        apart_ns = self._stride * stage.step_ns
        times_ns = self.end_ns - apart_ns * np.arange(1, int(self.end_ns / apart_ns + 1e-9) + 1)
        basis = shape.basis(times_ns)
        if apart_ns <= stage.dt_ns:  # Then the samples' steps matter, as they reach fast modes.
            sides = (np.floor((times_ns + s * apart_ns / 4) / stage.dt_ns) for s in (-1, 1))
            early, late = (shape.basis((side + 0.5) * stage.dt_ns) for side in sides)
            basis = (early + late) / 2
        self._basis = shape.for_kernels(basis)
        self._turns = np.ones((len(times_ns), len(shape.model.controls)), complex) * apart_ns
        carriers = np.exp(1j * np.outer(times_ns, stage.offsets))
        self._turns[:, : 2 * len(stage.offsets)] *= np.repeat(carriers, 2, axis=1)

    def probes(self, unknowns: np.ndarray) -> Probes:
        return Probes(self._stride, slopes_of(self._basis, unknowns, self._turns), self._basis)


Samplings = dict[tuple[float, bool], Sampling]  # By step and sharpness.


class Linearisation:
    """residual + jacobianᵀ·step, in the directions that were watched where it was made.

    A sharp one takes finer steps and twice the probes, except beside a neighbour, and watches twice
    the directions in the first scene.
    """

    def __init__(
        self,
        shape: Shape,
        unknowns: np.ndarray,
        outcome: Outcome,
        samplings: Samplings,
        *,
        sharp: bool,
    ) -> None:
        patch, self._unknowns = shape.model.patch, shape.size
        usual = (_EXITS_WITH_COUPLERS if patch.has_couplers else _EXITS)[patch.qubits]
        self._bras, self._weights = [], []
        for played, miss, weight in zip(
            outcome.played, outcome.misses, outcome.weights, strict=True
        ):
            has_neighbour = len(played.scene.qubits) > patch.qubits
            count = _EXITS_BESIDE_NEIGHBOUR if has_neighbour else usual
            if has_neighbour and patch.qubits > 2:
                count *= played.leakage - outcome.played[0].leakage > _NOTABLE_LEAKAGE
            exits = played.scene.exits[: count * (1 + (sharp and played is outcome.played[0]))]
            self._bras.append(watched(played.states, miss, exits))
            self._weights.append(math.sqrt(weight / miss.shape[1]))
        counts = (
            _count_rows(bras.shape[1], miss.shape[1])
            for bras, miss in zip(self._bras, outcome.misses, strict=True)
        )
        self._firsts = np.cumsum([0, *counts]).tolist()
        self._loose = outcome.leeway.directions(outcome.target) if outcome.leeway else []
        free = patch.qubits + len(self._loose) + sum(map(len, outcome.aims)) // 2**patch.qubits
        size = _whole_vectors(shape.size + free), _whole_vectors(self._firsts[-1])
        self._jacobian = np.zeros(size, np.float32)
        is_large = size[0] * size[1] * min(size) / 2 > _WORTH_SHARING
        sweeps = self._sweeps(shape, unknowns, outcome, samplings, sharp)
        shared(lambda sweep: sweep(), sweeps, is_worth_it=is_large and len(sweeps) > 1)
        self._add_free_turns(outcome, patch.qubits)
        self.residual = self.rows_of(outcome)
        self._is_wide = size[1] <= size[0]
        matrix = self._jacobian if self._is_wide else least_squares.transposed(self._jacobian)
        self._squared, *others = shared(
            least_squares.square, np.split(matrix, 1 + is_large), is_worth_it=is_large
        )
        for other in others:
            self._squared += other

    def _sweeps(
        self,
        shape: Shape,
        unknowns: np.ndarray,
        outcome: Outcome,
        samplings: Samplings,
        sharp: bool,
    ) -> list[Callable[[], None]]:
        """What fills each scene's rows of the Jacobian, the longest first."""
        lines, probes, sweeps = shape.lines(unknowns), {}, []
        for index, (played, bras) in enumerate(zip(outcome.played, self._bras, strict=True)):
            is_sharp = sharp and (len(played.scene.qubits) == shape.model.patch.qubits)
            stage = stage_for(played.scene, shape.samples, SHARP if is_sharp else ROUGH)
            if (pace := (stage.step_ns, is_sharp)) not in samplings:
                samplings[pace] = Sampling(shape, stage, 1 + is_sharp)
            sampling = samplings[pace]
            if pace not in probes:
                probes[pace] = sampling.probes(unknowns)
            drives, fluxes = padded(lines, stage.width)
            # Stages pad differently, and the states idle for the difference.
            ends, kets = bras, played.states.shape[1]
            if idle_ns := sampling.end_ns - played.duration_ns:
                ends = np.exp(-1j * stage.energies * idle_ns)[:, None] * bras
            sweep = partial(
                differentiate,
                stage.system,
                stage.lines(drives[::-1].conj(), fluxes[::-1], -sampling.end_ns),
                stage.operators,
                probes[pace],
                ends.conj(),
                kets,
                self._weights[index],
                self._jacobian,
                self._firsts[index],
            )
            sweeps.append((ends.size * kets, sweep))
        return [sweep for _, sweep in sorted(sweeps, key=lambda each: -each[0])]

    def _add_free_turns(self, outcome: Outcome, qubits: int) -> None:
        """The phases and the stand-in, chosen afresh for every pulse, as further unknowns."""
        common = range(self._unknowns, self._unknowns + qubits + len(self._loose))
        jacobian, row, size = self._jacobian, common.stop, 2**qubits
        own = jacobian[: self._unknowns, : size**2]
        if size < HALF:  # The kets share their pack with other bras.
            own = jacobian[: self._unknowns, : size * LANES].reshape(len(own), -1, HALF)[..., :size]
        self.scale = float(np.square(own).sum()) / size**2  # A usual curvature.
        strength = _FREE_WEIGHT * math.sqrt(self.scale) / self._weights[0]
        for index, (played, aim) in enumerate(zip(outcome.played, outcome.aims, strict=True)):
            sectors, first = len(aim) // size, self._firsts[index]
            stack = _free_turns(qubits, sectors) * aim
            if self._loose:
                loose = [aim @ np.kron(np.eye(sectors), generator) for generator in self._loose]
                stack = np.concatenate([loose, stack])
            seen = on_qubits(played.scene.basis, self._bras[index])
            factor = complex(strength * self._weights[index])
            project(seen, stack[: len(common)], factor, jacobian[common.start :], first)
            project(seen, stack[len(common) :], factor, jacobian[row:], first)
            row += sectors

    def rows_of(self, outcome: Outcome) -> np.ndarray:
        rows = np.zeros((1, self._jacobian.shape[1]), np.float32)
        for index, miss in enumerate(outcome.misses):
            factor = 1j * self._weights[index]
            project(self._bras[index], miss[None], factor, rows, self._firsts[index])
        return np.asarray(rows[0])

    def damp(self, damping: float) -> None:
        size = min(self._jacobian.shape)
        self._factor = least_squares.damped_factor(self._squared, damping * self.scale, size)

    def step(self, change: np.ndarray) -> np.ndarray:
        """The damped step that would make ``change`` to the rows: unknowns, then free turns."""
        if self._is_wide:
            weights = least_squares.solved(self._factor, change)
            return np.asarray(least_squares.product(self._jacobian, weights, False))
        pull = least_squares.product(self._jacobian, change, False)
        return np.asarray(least_squares.solved(self._factor, pull))

    def after(self, step: np.ndarray) -> np.ndarray:
        """The rows that a step promises."""
        return np.asarray(self.residual + least_squares.product(self._jacobian, step, True))
