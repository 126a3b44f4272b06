"""The linear model of a pulse's propagators, and the bounded steps that it suggests.

The unknowns are ``knots[knot, control]``. With an empty ``basis`` they are the amplitudes of the
slots; otherwise the amplitudes are basis·knots.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qiskit_epoc.control.kernels.compiler import aligned_empty, routine
from qiskit_epoc.control.kernels.knots import confine
from qiskit_epoc.control.kernels.layout import Sparse, System
from qiskit_epoc.control.kernels.normal_equations import PANEL_ROWS, gram, row_stride
from qiskit_epoc.control.kernels.simd import LANES, at, dot, fma, load, scale, store, zeros_like
from qiskit_epoc.control.kernels.sweep import Sweep, differentiate, propagate, spare_for_derivatives

_AT_THE_BOUND = 1e-9  # Nearer than this, a knot is left out of the normal matrix.


class Linear(NamedTuple):
    """An I/Q pair's rows of ``jacobian`` are radial and tangential, turned by its ``turns``."""

    jacobian: np.ndarray
    weights: np.ndarray
    turns: np.ndarray
    factor: np.ndarray
    amplitudes: np.ndarray  # Of the slots, if there is a basis.
    propagators: np.ndarray


class Scratch(NamedTuple):
    spare: np.ndarray
    by_slot: np.ndarray
    matrix: np.ndarray
    panel: np.ndarray


@routine
def steps_of(slots_ns: np.ndarray, longest_ns: float) -> np.ndarray:
    substeps = 1
    for slot in range(len(slots_ns)):
        while slots_ns[slot] > substeps * longest_ns:
            substeps += 1
    steps_ns = np.empty(len(slots_ns) * substeps)
    for slot in range(len(slots_ns)):
        for step in range(slot * substeps, (slot + 1) * substeps):
            steps_ns[step] = slots_ns[slot] / substeps
    return steps_ns


@routine
def allocate(system: System, knots: np.ndarray, basis: np.ndarray) -> tuple[Linear, Scratch]:
    like, dimension, variants = system.single.values, system.single.dimension, len(system.gains)
    size = variants * system.derivatives.size
    slots = len(basis) or (len(knots) if variants > 1 else 0)
    linear = Linear(
        aligned_empty(knots.size * size, like),
        np.empty(knots.size, np.float32),
        np.empty(knots.size),
        aligned_empty((size + 1) * row_stride(size), like),
        np.empty((len(basis), knots.shape[1])),
        np.empty((variants, dimension, dimension), np.complex128),
    )
    scratch = Scratch(
        spare_for_derivatives(system.derivatives, dimension),
        aligned_empty(slots * knots.shape[1] * system.derivatives.size, like),
        aligned_empty(size * row_stride(size), like),
        aligned_empty(PANEL_ROWS * row_stride(size), like),
    )
    return linear, scratch


@routine
def sweep_knots(
    hamiltonian: Sparse,
    knots: np.ndarray,
    basis: np.ndarray,
    steps_ns: np.ndarray,
    tolerance: float,
    sweep: Sweep,
    linear: Linear,
) -> None:
    amplitudes = linear.amplitudes if len(basis) else knots
    for slot in range(len(basis)):
        for k in range(knots.shape[1]):
            amplitudes[slot, k] = 0
        for knot in range(len(knots)):
            if basis[slot, knot]:
                for k in range(knots.shape[1]):
                    amplitudes[slot, k] += basis[slot, knot] * knots[knot, k]
    propagate(hamiltonian, amplitudes, steps_ns, tolerance, sweep, linear.propagators)


@routine
def fill_jacobian(
    system: System,
    knots: np.ndarray,
    basis: np.ndarray,
    steps_ns: np.ndarray,
    sweep: Sweep,
    scratch: Scratch,
    jacobian: np.ndarray,
) -> None:
    """The derivatives at the latest sweep, by every knot."""
    variants, size, controls = len(system.gains), system.derivatives.size, knots.shape[1]
    slots, direct = len(basis) or len(knots), not len(scratch.by_slot)
    by_slot = jacobian if direct else scratch.by_slot
    for variant in range(variants):
        differentiate(
            system.derivatives, system.single.dimension, steps_ns, len(steps_ns) // slots,
            sweep, variant, scratch.spare, by_slot,
        )  # fmt: skip
        first = 0
        for knot in range(0 if direct else len(knots)):
            first, end = (first, first) if len(basis) else (knot, knot + 1)
            if len(basis):  # Each bump is one run of slots, and starts no earlier than the last.
                while first < slots and not basis[first, knot]:
                    first += 1
                end = first
                while end < slots and basis[end, knot]:
                    end += 1
            for k in range(controls):
                start = ((knot * controls + k) * variants + variant) * size
                for lane in range(0, size, LANES):
                    total = zeros_like(jacobian)
                    for slot in range(first, end):
                        share = at(basis, slot * len(knots) + knot) if len(basis) else 1.0
                        source = (slot * controls + k) * size + lane
                        total = fma(share, load(by_slot, source), total)
                    store(jacobian, start + lane, scale(system.gains[variant], total))


@routine
def weigh(
    system: System, knots: np.ndarray, guide: np.ndarray, linear: Linear, scratch: Scratch
) -> None:
    """Fill the normal matrix.

    A knot moves less the nearer it is to the bound that ``guide`` would send it toward. With a
    guide of zeros, that is the nearer bound.
    """
    jacobian, size, controls = linear.jacobian, len(guide), knots.shape[1]
    for knot in range(len(knots)):
        mobilities = knot * controls if len(system.mobilities) > 1 else 0
        for k in range(controls):
            variable = knot * controls + k
            value, start, partner = at(knots, variable), variable * size, at(system.partners, k)
            if partner > 0:
                real, imag = value, at(knots, variable + 1)
                value = np.sqrt(real * real + imag * imag)
                cosine, sine = (real / value, imag / value) if value else (1.0, 0.0)
                linear.turns[variable], linear.turns[variable + 1] = cosine, sine
                for lane in range(start, start + size, LANES):
                    first, second = load(jacobian, lane), load(jacobian, lane + size)
                    store(jacobian, lane, fma(sine, second, scale(cosine, first)))
                    store(jacobian, lane + size, fma(-sine, first, scale(cosine, second)))
            # Arithmetic in place of branches, since the direction cannot be foreseen.
            is_outward = (partner >= 0) & (value * dot(jacobian, start, guide, 0, size) >= 0)
            room = 1 - is_outward * abs(value)
            room = np.sqrt(np.float32(room * (room > _AT_THE_BOUND)))
            linear.weights[np.uintp(variable)] = at(system.mobilities, mobilities + k) * room
    gram(jacobian, linear.weights, size, scratch.panel, scratch.matrix)


@routine
def take_step(
    partners: np.ndarray,
    linear: Linear,
    multipliers: np.ndarray,
    knots: np.ndarray,
    moved: np.ndarray,
) -> None:
    size, controls, radial = len(multipliers), knots.shape[1], 0.0
    for knot in range(len(knots)):
        for k in range(controls):
            variable = knot * controls + k
            change = dot(linear.jacobian, variable * size, multipliers, 0, size)
            change *= at(linear.weights, variable)
            if partners[k] > 0:
                radial = change
            elif partners[k] < 0:
                cosine, sine = linear.turns[variable - 1], linear.turns[variable]
                moved[knot, k - 1] = knots[knot, k - 1] + cosine * radial - sine * change
                moved[knot, k] = knots[knot, k] + sine * radial + cosine * change
            else:
                moved[knot, k] = knots[knot, k] + change
    confine(partners, moved)


@routine
def damping_unit(slots_ns: np.ndarray, knots: np.ndarray, dimension: int) -> float:
    """A typical eigenvalue of the normal matrix."""
    total_ns = 0.0
    for slot in range(len(slots_ns)):
        total_ns += slots_ns[slot]
    return total_ns * total_ns / len(knots) * knots.shape[1] / dimension
