"""GRAPE with a Levenberg–Marquardt step, after de Fouquieres, arXiv:1202.2530.

U(u) = V is solved as a least-squares problem. It has far fewer equations than unknowns, so each
step is the shortest that cancels the residual: δu = W·Jᵀ·(J·W·Jᵀ + λ)⁻¹·r.
"""

from __future__ import annotations

import numpy as np

from qiskit_epoc.control.kernels.compiler import aligned_empty, aligned_zeros, kernel, routine
from qiskit_epoc.control.kernels.layout import Derivatives, System
from qiskit_epoc.control.kernels.normal_equations import PANEL_ROWS, gram, row_stride, solve_damped
from qiskit_epoc.control.kernels.simd import HALF, LANES, dot
from qiskit_epoc.control.kernels.sweep import differentiate, propagate, strips_of

_PROGRESS_WINDOW = 4
_TRIALS_PER_STEP = 6
_MAX_CARRIED_DAMPING = 3.0


@routine
def _residual(
    derivatives: Derivatives, propagator: np.ndarray, target: np.ndarray, residual: np.ndarray
) -> float:
    """Pack the generator that turns ``propagator`` toward ``target``; return 1 − |Tr(V†U)|/d."""
    dimension, qubit_dimension = len(propagator), len(target)
    overlap = np.zeros((dimension, dimension), np.complex128)
    for inner in range(qubit_dimension):
        for row in range(dimension):
            factor = propagator[inner, row].conjugate()
            for column in range(qubit_dimension):
                overlap[row, column] += factor * target[inner, column]
    trace = 1e-30j + 1e-30
    for row in range(qubit_dimension):
        trace += overlap[row, row]
    phase = trace.conjugate() / abs(trace)
    # A sum of squares keeps its accuracy where the trace would round to d.
    distance = 0.0
    for row in range(dimension):
        for column in range(qubit_dimension):
            overlap[row, column] *= phase
            error = overlap[row, column] - (row == column)
            distance += error.real**2 + error.imag**2
    side = strips_of(dimension) * HALF
    for index, offset in enumerate(derivatives.gather):
        row, column = offset // side, offset % side
        entry = 1j * (overlap[row, column] - overlap[column, row].conjugate())
        if max(row, column) < qubit_dimension:
            entry *= 0.5
        residual[index] = derivatives.weights[index] * (entry.real + entry.imag)
    return distance / (2 * qubit_dimension)


@routine
def _free_global_phase(
    derivatives: Derivatives, dimension: int, qubit_dimension: int, matrix: np.ndarray
) -> float:
    """Make a change of global phase nearly free. Returns the largest diagonal entry."""
    stride, side = row_stride(derivatives.size), strips_of(dimension) * HALF
    largest = 1e-30
    for index in range(derivatives.size):
        largest = max(largest, matrix[index * (stride + 1)])
    for a in range(qubit_dimension):
        for b in range(a, qubit_dimension):
            row = np.searchsorted(derivatives.gather, a * (side + 1))
            column = np.searchsorted(derivatives.gather, b * (side + 1))
            matrix[row * stride + column] += 4 * largest
    return largest


@kernel
def descend(
    system: System,
    target: np.ndarray,
    amplitudes: np.ndarray,
    slots_ns: np.ndarray,
    goal: float,
    max_steps: int,
    patience: float,
    damping: float,
    cancelled: np.ndarray,
) -> tuple[float, float, int]:
    """Improve ``amplitudes[slot, control]`` in place. Returns infidelity, damping and steps.

    It stops at the infidelity ``goal``, after ``max_steps``, when ``cancelled[0]`` is set, or when
    recent progress would need over ``patience`` further steps.
    """
    derivatives, single = system.derivatives, system.single
    slots, controls = amplitudes.shape
    size, dimension, like = derivatives.size, single.dimension, single.values
    substeps = int(np.ceil(slots_ns.max() / system.max_step_ns))
    steps_ns = np.empty(slots * substeps)
    for step in range(len(steps_ns)):
        steps_ns[step] = slots_ns[step // substeps] / substeps
    tolerance = min(1e-4, 0.05 * np.sqrt(goal) / len(steps_ns))
    history = aligned_empty((len(steps_ns) + 1) * strips_of(dimension) * dimension * LANES, like)
    angles = aligned_empty(len(steps_ns) * dimension, like)
    jacobian = aligned_empty(slots * controls * size, like)
    matrix = aligned_empty(size * row_stride(size), like)
    factor = aligned_empty((size + 1) * row_stride(size), like)
    panel = aligned_empty(PANEL_ROWS * row_stride(size), like)
    residual, trial_residual = aligned_zeros(size, like), aligned_zeros(size, like)
    multipliers = aligned_zeros(size, like)
    weights = np.empty(slots * controls, np.float32)
    trial = amplitudes.copy()
    errors = np.empty(max_steps + 1)
    enough = 1 - np.sqrt(1 - goal)
    unit = slots_ns.sum() ** 2 / slots * controls / dimension

    propagator = propagate(single, amplitudes, steps_ns, tolerance, history, angles)
    error = errors[0] = _residual(derivatives, propagator, target, residual)
    steps = 0
    while error > enough and steps < max_steps and not cancelled[0]:
        differentiate(derivatives, dimension, steps_ns, substeps, history, angles, jacobian)
        # An amplitude moves less the nearer it is to the bound ahead. The last step's
        # multipliers foretell its direction better than the gradient does.
        guide = multipliers if steps else residual
        for slot in range(slots):
            for k in range(controls):
                variable = slot * controls + k
                room = 1 - np.sign(dot(jacobian, variable * size, guide, 0, size)) * trial[slot, k]
                weights[variable] = system.mobilities[k] * np.sqrt(min(max(room, 0), 1))
        gram(jacobian, weights, size, panel, matrix)
        floor = 2e-6 * _free_global_phase(derivatives, dimension, len(target), matrix)
        steps += 1

        trial_error, shift = error, floor
        for _ in range(_TRIALS_PER_STEP):
            shift = max(damping * np.sqrt(error) * unit, floor)
            for index in range(size):
                multipliers[index] = residual[index]
            solve_damped(matrix, shift, size, factor, multipliers)
            for slot in range(slots):
                for k in range(controls):
                    variable = slot * controls + k
                    change = weights[variable] * dot(
                        jacobian, variable * size, multipliers, 0, size
                    )
                    trial[slot, k] = min(max(amplitudes[slot, k] + change, -1.0), 1.0)
            propagator = propagate(single, trial, steps_ns, tolerance, history, angles)
            trial_error = _residual(derivatives, propagator, target, trial_residual)
            if trial_error < error:
                break
            damping = 4 * shift / (np.sqrt(error) * unit)
        if not trial_error < error:
            break

        # The linear model leaves the residual shift·multipliers.
        promised = dot(residual, 0, residual, 0, size)
        promised -= shift**2 * dot(multipliers, 0, multipliers, 0, size)
        gain = (error - trial_error) * 2 * len(target) / promised
        damping *= 0.5 if gain > 0.5 else 1.5 if gain < 0.2 else 1.0
        for slot in range(slots):
            for k in range(controls):
                amplitudes[slot, k] = trial[slot, k]
        residual, trial_residual = trial_residual, residual
        error = errors[steps] = trial_error
        if steps >= _PROGRESS_WINDOW:
            rate = np.log(errors[steps - _PROGRESS_WINDOW] / error) / _PROGRESS_WINDOW
            if rate * patience < np.log(error / enough):
                break
    error = min(error, 1.0)
    return error * (2 - error), min(damping, _MAX_CARRIED_DAMPING), steps


@kernel
def slide(
    system: System,
    target: np.ndarray,
    amplitudes: np.ndarray,
    duration_ns: float,
    infidelity: float,
    level: float,
    size: float,
    rounds: int,
    damping: float,
    cancelled: np.ndarray,
) -> tuple[float, float, float, int]:
    """Move toward the duration at which the infidelity is ``level``, on equal slots.

    Returns the duration, and then what ``descend`` does. Looping here keeps the GIL free.
    """
    slots_ns, steps = np.empty(len(amplitudes)), 0
    for _ in range(rounds):
        factor = 1.5 * (np.sqrt(infidelity) - np.sqrt(level)) / size
        factor = 1 + min(max(factor, -0.2 if size == 1 else -0.3), 0.1)
        duration_ns *= factor
        slots_ns[:] = duration_ns / len(slots_ns)
        for slot in range(len(amplitudes)):
            for k in range(amplitudes.shape[1]):
                amplitudes[slot, k] = min(max(amplitudes[slot, k] / factor, -1.0), 1.0)
        most = np.int64(3 if size > 0.1 else 5)
        infidelity, damping, taken = descend(
            system, target, amplitudes, slots_ns, level / 4, most, 1e9, damping, cancelled
        )
        steps += taken
    return duration_ns, infidelity, damping, steps
