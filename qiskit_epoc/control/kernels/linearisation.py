"""The linear model of a pulse's propagators, and the bounded steps that it suggests.

The unknowns are ``knots[knot, control]``. With an empty ``basis`` they are the amplitudes of the
slots; otherwise the amplitudes are basis·knots.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qiskit_epoc.control.kernels.compiler import aligned_empty, aligned_zeros, kernel, routine
from qiskit_epoc.control.kernels.layout import Sparse, System
from qiskit_epoc.control.kernels.normal_equations import PANEL_ROWS, gram, row_stride
from qiskit_epoc.control.kernels.residual import release_phases
from qiskit_epoc.control.kernels.simd import LANES, dot, fma, load, scale, store
from qiskit_epoc.control.kernels.sweep import differentiate, propagate, strips_of


class Linear(NamedTuple):
    """An I/Q pair's rows of ``jacobian`` are radial and tangential, turned by its ``turns``."""

    jacobian: np.ndarray
    weights: np.ndarray
    turns: np.ndarray
    factor: np.ndarray
    propagators: np.ndarray


class Scratch(NamedTuple):
    history: np.ndarray
    angles: np.ndarray
    by_slot: np.ndarray
    matrix: np.ndarray
    panel: np.ndarray


@routine
def steps_of(system: System, slots_ns: np.ndarray) -> np.ndarray:
    substeps = int(np.ceil(slots_ns.max() / system.max_step_ns))
    steps_ns = np.empty(len(slots_ns) * substeps)
    for step in range(len(steps_ns)):
        steps_ns[step] = slots_ns[step // substeps] / substeps
    return steps_ns


@routine
def allocate(
    system: System, knots: np.ndarray, basis: np.ndarray, steps: int
) -> tuple[Linear, Scratch]:
    like, dimension, variants = system.single.values, system.single.dimension, len(system.gains)
    size = variants * system.derivatives.size
    slots = len(basis) or (len(knots) if variants > 1 else 0)
    linear = Linear(
        aligned_empty(knots.size * size, like),
        np.empty(knots.size, np.float32),
        np.empty(knots.size),
        aligned_empty((size + 1) * row_stride(size), like),
        np.empty((variants, dimension, dimension), np.complex128),
    )
    scratch = Scratch(
        aligned_empty(variants * (steps + 1) * strips_of(dimension) * dimension * LANES, like),
        aligned_empty(variants * steps * dimension, like),
        aligned_empty(slots * knots.shape[1] * system.derivatives.size, like),
        aligned_empty(size * row_stride(size), like),
        aligned_empty(PANEL_ROWS * row_stride(size), like),
    )
    return linear, scratch


@routine
def _part(array: np.ndarray, index: int, parts: int) -> np.ndarray:
    return array[index * (len(array) // parts) : (index + 1) * (len(array) // parts)]


@routine
def sweep_all(
    hamiltonian: Sparse,
    knots: np.ndarray,
    basis: np.ndarray,
    steps_ns: np.ndarray,
    tolerance: float,
    history: np.ndarray,
    angles: np.ndarray,
    propagators: np.ndarray,
) -> None:
    amplitudes = np.zeros((len(basis), knots.shape[1])) if len(basis) else knots
    for slot in range(len(basis)):
        for knot in range(len(knots)):
            for k in range(knots.shape[1] if basis[slot, knot] else 0):
                amplitudes[slot, k] += basis[slot, knot] * knots[knot, k]
    count = len(propagators)
    for variant in range(count):
        records = _part(history, variant, count), _part(angles, variant, count)
        result = propagate(hamiltonian, variant, amplitudes, steps_ns, tolerance, *records)
        for row, column in np.ndindex(result.shape):
            propagators[variant, row, column] = result[row, column]


@routine
def fill_jacobian(
    system: System,
    knots: np.ndarray,
    basis: np.ndarray,
    steps_ns: np.ndarray,
    scratch: Scratch,
    jacobian: np.ndarray,
) -> None:
    """The derivatives at the latest sweep, by every knot."""
    variants, size, controls = len(system.gains), system.derivatives.size, knots.shape[1]
    slots, direct = len(basis) or len(knots), not len(scratch.by_slot)
    if not direct:
        jacobian[:] = 0
    for variant in range(variants):
        records = (
            _part(scratch.history, variant, variants),
            _part(scratch.angles, variant, variants),
        )
        by_slot = jacobian if direct else scratch.by_slot
        differentiate(
            system.derivatives, system.single.dimension, steps_ns, len(steps_ns) // slots,
            records[0], records[1], by_slot,
        )  # fmt: skip
        for slot in range(0 if direct else slots):
            for knot in range(len(knots)):
                share = system.gains[variant] * (basis[slot, knot] if len(basis) else slot == knot)
                for k in range(controls if share else 0):
                    source, start = (
                        (slot * controls + k) * size,
                        ((knot * controls + k) * variants + variant) * size,
                    )
                    for lane in range(0, size, LANES):
                        total = load(jacobian, start + lane)
                        store(
                            jacobian, start + lane, fma(share, load(by_slot, source + lane), total)
                        )


@routine
def weigh(
    system: System,
    knots: np.ndarray,
    guide: np.ndarray,
    linear: Linear,
    scratch: Scratch,
    inside: int,
) -> float:
    """Fill the normal matrix, and return the least damping that float32 allows.

    A knot moves less the nearer it is to the bound that ``guide`` would send it toward. With a
    guide of zeros, that is the nearer bound.
    """
    jacobian, size, controls = linear.jacobian, len(guide), knots.shape[1]
    for variable in range(knots.size):
        knot, k = variable // controls, variable % controls
        value, start = knots[knot, k], variable * size
        if system.partners[k] > 0:
            value = np.hypot(knots[knot, k], knots[knot, k + 1])
            cosine, sine = (
                (knots[knot, k] / value, knots[knot, k + 1] / value) if value else (1.0, 0.0)
            )
            linear.turns[variable], linear.turns[variable + 1] = cosine, sine
            for lane in range(start, start + size, LANES):
                first, second = load(jacobian, lane), load(jacobian, lane + size)
                store(jacobian, lane, fma(sine, second, scale(cosine, first)))
                store(jacobian, lane + size, fma(-sine, first, scale(cosine, second)))
        inward = system.partners[k] < 0 or value * dot(jacobian, start, guide, 0, size) < 0
        room = 1.0 if inward else np.sqrt(max(1 - abs(value), 0.0))
        linear.weights[variable] = system.mobilities[knot % len(system.mobilities), k] * room
    gram(jacobian, linear.weights, size, scratch.panel, scratch.matrix)
    return 2e-6 * release_phases(system, linear.propagators, inside, scratch.matrix)


@kernel
def confine(partners: np.ndarray, knots: np.ndarray) -> None:
    for knot in range(len(knots)):
        for k in range(knots.shape[1]):
            if partners[k] > 0:
                # The margin keeps the magnitude within 1 through later rounding.
                excess = max(np.hypot(knots[knot, k], knots[knot, k + 1]) * (1 + 1e-12), 1.0)
                knots[knot, k], knots[knot, k + 1] = (
                    knots[knot, k] / excess,
                    knots[knot, k + 1] / excess,
                )
            else:
                knots[knot, k] = min(max(knots[knot, k], -1.0), 1.0)


@routine
def take_step(
    system: System, linear: Linear, multipliers: np.ndarray, knots: np.ndarray, moved: np.ndarray
) -> None:
    size, controls, radial = len(multipliers), knots.shape[1], 0.0
    for variable in range(knots.size):
        knot, k, weight = variable // controls, variable % controls, linear.weights[variable]
        change = (
            weight * dot(linear.jacobian, variable * size, multipliers, 0, size) if weight else 0.0
        )
        if system.partners[k] > 0:
            radial = change
        elif system.partners[k] < 0:
            cosine, sine = linear.turns[variable - 1], linear.turns[variable]
            moved[knot, k - 1] = knots[knot, k - 1] + cosine * radial - sine * change
            moved[knot, k] = knots[knot, k] + sine * radial + cosine * change
        else:
            moved[knot, k] = knots[knot, k] + change
    confine(system.partners, moved)


@routine
def new_residual(system: System) -> np.ndarray:
    return aligned_zeros(len(system.gains) * system.derivatives.size, system.single.values)


@routine
def damping_unit(system: System, slots_ns: np.ndarray, knots: np.ndarray) -> float:
    """A typical eigenvalue of the normal matrix."""
    return slots_ns.sum() ** 2 / len(knots) * knots.shape[1] / system.single.dimension
