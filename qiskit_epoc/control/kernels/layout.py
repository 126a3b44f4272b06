"""A local model, rearranged for the kernels.

The kernels order the basis with the qubit states first. They hold a matrix as strips of eight
columns. One row of a strip is one vector: eight real parts, then eight imaginary parts.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qiskit_epoc.control.kernels.simd import BAND_ROWS, HALF, LANES
from qiskit_epoc.device.model import LocalModel

# Rough steps are sized for this share of the controls' full amplitudes. All are seldom full at
# once, and then the derivatives are only less exact.
_USUAL_SHARE = 0.4
_LARGEST_WHOLE = 16  # Beyond this dimension, H² is so much denser than H that it saves nothing.


class Sparse(NamedTuple):
    """The drift and the controls on their common pattern, in bands of ``BAND_ROWS`` rows.

    A band lists the diagonal entry of each of its rows, then a second entry of each, and so on.
    An entry is real or imaginary. While propagating, each row of a strip is followed by −i times
    itself, and ``sources`` points at the one that makes the entry a real factor.

    Small real matrices have no bands. They are held whole, in rows padded to whole strips.
    """

    dimension: int
    diagonals: np.ndarray  # Where each row's diagonal entry is.
    starts: np.ndarray  # Band b owns the entries starts[b] to starts[b + 1].
    sources: np.ndarray
    values: np.ndarray  # For each variant, one run per control and then one for the drift.
    norms: np.ndarray  # Of each run without its diagonal, at the most over the variants.
    initial: np.ndarray  # The states that are propagated, as the columns of a unitary.


class Derivatives(NamedTuple):
    """The non-zero entries of each control, and where each part of M†H_kM goes in a residual."""

    starts: np.ndarray  # Control k owns the entries starts[k] to starts[k + 1].
    places: np.ndarray  # For each entry in turn: its row, its column, and 1 if it is imaginary.
    values: np.ndarray  # Padded to whole vectors.
    gather: np.ndarray  # Residual component -> offset in the padded square matrix.
    weights: np.ndarray
    size: int  # Residual components, padded to whole vectors.


class System(NamedTuple):
    """All that the kernels know of a model."""

    single: Sparse
    double: Sparse
    gains: np.ndarray  # The factor on the amplitudes in each variant of the model.
    partners: np.ndarray  # 1 for an I control, -1 for its Q, and 0 for a real one.
    qubit_states: int  # How many there are.
    frames: int  # How many qubits may end with a virtual Z rotation.
    unseen: int  # Any diagonal gate may follow on the qubits whose bits are set here.
    derivatives: Derivatives
    strengths: np.ndarray  # Half the spectral range of each control, in rad/ns.
    entangling: np.ndarray  # Whether each control acts on two qubits.
    mobilities: np.ndarray  # Weights on steps, in one row for all knots or in one for each.
    max_step_ns: float  # Longer slots are cut into sub-steps.
    rough_step_ns: float  # The same for a first search, which needs no fine detail.


def _in_bands(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    dimension = terms.shape[2]
    parts = np.concatenate([terms.imag, terms.real], axis=3)
    used, rows = np.abs(parts).max(axis=(0, 1)) > 0, np.arange(dimension)
    used[rows, dimension + rows] = False
    widths = 1 + np.maximum.reduceat(used.sum(axis=1), rows[::BAND_ROWS])
    starts = np.cumsum([0, *BAND_ROWS * widths])
    diagonals = starts[rows // BAND_ROWS] + rows % BAND_ROWS
    sources, values = np.zeros(starts[-1], np.int32), np.zeros((*terms.shape[:2], starts[-1]))
    for row in range(dimension):
        entries = np.array([dimension + row, *np.flatnonzero(used[row])])
        span = diagonals[row] + BAND_ROWS * np.arange(len(entries))
        sources[span] = (2 * (entries % dimension) + entries // dimension) * LANES
        values[..., span] = parts[:, :, row, entries]
    return diagonals, starts, sources, values


def _whole(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    dimension = terms.shape[2]
    values = np.pad(terms.real, [(0, 0)] * 3 + [(0, -dimension % HALF)])
    diagonals = np.arange(dimension) * (values.shape[3] + 1)
    flat = values.reshape(*terms.shape[:2], -1)
    return diagonals, np.zeros(0, np.int64), np.zeros(0, np.int32), flat


def _sparse(terms: np.ndarray) -> Sparse:
    """``terms[variant, term]`` are matrices."""
    dimension = terms.shape[2]
    # Removing the trace changes only the global phase, and shortens the Taylor series.
    terms = terms - np.einsum("vkii,ab->vkab", terms, np.eye(dimension)) / dimension
    is_whole = dimension <= _LARGEST_WHOLE and not terms.imag.any()
    diagonals, starts, sources, values = (_whole if is_whole else _in_bands)(terms)
    runs = np.pad(values, [(0, 0), (0, 0), (0, -values.shape[2] % LANES)]).reshape(len(terms), -1)
    norms = np.abs(np.linalg.eigvalsh(terms * (1 - np.eye(dimension)))).max(axis=(0, 2))
    initial = np.eye(dimension, dtype=complex)
    return Sparse(dimension, diagonals, starts, sources, runs.copy(), norms, initial)


def _packing(dimension: int, inputs: int) -> tuple[np.ndarray, np.ndarray, int]:
    """The ``gather``, ``weights`` and ``size`` of a residual for the first ``inputs`` states."""
    # A Hermitian matrix is packed as its real part plus its imaginary part. What happens among
    # the other states is free, and the packing holds each amplitude into them twice.
    other = np.arange(dimension) >= inputs
    a, b = np.nonzero(~np.logical_and.outer(other, other))
    weights = np.where(other[a] | other[b], 0.5**0.5, 1.0).astype(np.float32)
    return a * -(-dimension // HALF) * HALF + b, weights, -(-len(a) // LANES) * LANES


def _derivatives(controls: np.ndarray, qubit_dimension: int) -> Derivatives:
    parts = np.stack([controls.real, controls.imag], axis=3)
    found = np.argwhere(parts)
    starts = np.searchsorted(found[:, 0], np.arange(len(controls) + 1))
    values = np.pad(parts[parts != 0], (0, -len(found) % LANES)).astype(np.float32)
    packing = _packing(controls.shape[1], qubit_dimension)
    return Derivatives(starts, found[:, 1:].flatten(), values, *packing)


def _max_step_ns(terms: np.ndarray, partners: np.ndarray, qubit_dimension: int) -> float:
    """The step up to which the midpoint derivative and the float32 Taylor series both hold."""
    diagonals = np.einsum("kii->ki", terms).real
    sizes = np.abs(terms)
    sizes[:-1][partners != 0] /= 2  # I and Q share one bound.
    off_diagonal = sizes.sum(axis=0) * (1 - np.eye(terms.shape[1]))
    gaps = np.abs(diagonals[:, :, None] - diagonals[:, None, :]).sum(axis=0)
    mixing = off_diagonal.sum(axis=1)
    rates = mixing[:qubit_dimension].max(), mixing.max() / 3, gaps.max() / 8
    return 1 / max(*rates, gaps[off_diagonal > 0].max(initial=0) / 4, 1e-12)


def basis_order(model: LocalModel) -> np.ndarray:
    inside = model.qubit_states
    return np.concatenate([inside, np.setdiff1d(np.arange(len(model.drift)), inside)])


@lru_cache(maxsize=256)
def system_of(model: LocalModel) -> System:
    order = basis_order(model)
    inside = len(model.qubit_states)
    variants = np.array([[*gain * model.controls, drift] for drift, gain in model.variants])
    variants = variants[:, :, order][:, :, :, order]
    terms, double = variants[0], _sparse(variants)
    # What counts is the strength on the qubit states, unless a control acts only above them.
    strengths, overall = (
        np.ptp(np.linalg.eigvalsh(terms[:-1, :n, :n]), axis=1) / 2 for n in (inside, None)
    )
    strengths = np.where(strengths > 1e-9 * overall, strengths, overall)
    partners = np.zeros(len(strengths), np.int64)
    for first in model.pairs:
        partners[first : first + 2], strengths[first : first + 2] = (1, -1), strengths[first]
    usual = np.concatenate([_USUAL_SHARE * terms[:-1], terms[-1:]])
    return System(
        single=double._replace(values=double.values.astype(np.float32)),
        double=double,
        gains=np.array([gain for _, gain in model.variants]),
        partners=partners,
        qubit_states=inside,
        frames=len(model.levels) * model.limits.has_frames,
        unseen=0,
        derivatives=_derivatives(terms[:-1], inside),
        strengths=strengths,
        entangling=np.array([len(qubits) > 1 for qubits in model.supports]),
        mobilities=np.sqrt(strengths / strengths.min()) / strengths[None] ** 2,
        max_step_ns=float(_max_step_ns(terms, partners, inside)),
        rough_step_ns=float(_max_step_ns(usual, partners, inside)),
    )


def narrowed(system: System, inputs: np.ndarray, others: np.ndarray, unseen: int) -> System:
    """For a target with one column for each of ``inputs``. ``others`` complete the qubit states."""
    initial = system.single.initial.copy()
    initial[: len(inputs), : len(inputs)] = np.column_stack([inputs, others])
    gather, weights, size = _packing(len(initial), inputs.shape[1])
    return system._replace(
        single=system.single._replace(initial=initial),
        double=system.double._replace(initial=initial),
        derivatives=system.derivatives._replace(gather=gather, weights=weights, size=size),
        unseen=unseen,
    )
