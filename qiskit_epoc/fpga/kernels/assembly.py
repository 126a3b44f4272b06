"""From pieces of samples to DAC codes, one line at a time so that it stays in the CPU's cache."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qiskit_epoc.control.kernels.compiler import kernel, routine


class Pieces(NamedTuple):
    """Piece k is ``scales[k] * samples[edges[k] : edges[k + 1]]``, put on its line at its start."""

    samples: np.ndarray
    edges: np.ndarray
    scales: np.ndarray
    lines: np.ndarray
    starts: np.ndarray


@routine
def _add_piece(row: np.ndarray, pieces: Pieces, k: int) -> None:
    # A filter's state may reach past the last sample.
    target, scale = row[pieces.starts[k] :], pieces.scales[k]
    source = pieces.samples[pieces.edges[k] : pieces.edges[k + 1]]
    for t in range(min(len(source), len(target))):
        target[t] += scale * source[t]


@kernel
def add_pieces(signals: np.ndarray, pieces: Pieces) -> None:
    for k in range(len(pieces.lines)):
        _add_piece(signals[pieces.lines[k]], pieces, k)


@routine
def _add_filtered(total: np.ndarray, row: np.ndarray, states: np.ndarray, taps: np.ndarray) -> None:
    """Add ``row`` through a third-order filter, with ``states`` joining that filter's own."""
    b0, b1, b2, b3, a1, a2, a3 = taps
    z0 = z1 = z2 = 0 * row[0]
    for t in range(len(row)):
        x = row[t]
        y = b0 * x + states[t] + z0
        z0, z1, z2 = b1 * x + z1 - a1 * y, b2 * x + z2 - a2 * y, b3 * x - a3 * y
        total[t] += y


@routine
def _write_codes(codes: np.ndarray, row: np.ndarray, delay: float, gain: float, top: float) -> int:
    """``row``, delayed and rounded. Returns how many codes are clipped."""
    whole, count, clipped = math.floor(delay), len(row), 0
    late = delay - whole
    for t in range(count):
        k = t - whole
        now = row[k] if 0 <= k < count else 0.0
        before = row[k - 1] if 0 < k <= count else 0.0
        code = np.rint(gain * ((1 - late) * now + late * before))
        clipped += abs(code) > top
        codes[t] = min(max(code, -top), top)
    return clipped


@kernel
def to_codes(
    signals: np.ndarray,
    bodies: Pieces,
    states: Pieces,
    is_predistorted: np.ndarray,
    taps: np.ndarray,
    delays: np.ndarray,
    gain: float,
    top: float,
) -> int:
    """Replace each line's crosstalk compensation by its codes. Returns how many are clipped."""
    own, tails = np.empty_like(signals[0]), np.empty_like(signals[0])
    parts, clipped = signals.itemsize // 8, 0
    for line in range(len(signals)):
        row = signals[line]
        own[:], tails[:] = 0, 0
        for k in np.flatnonzero(bodies.lines == line):
            _add_piece(own if is_predistorted[line] else row, bodies, k)
            _add_piece(tails, states, k)
        _add_filtered(own, row, tails, taps[line])
        codes, values = row.view(np.float64), own.view(np.float64)
        for part in range(parts):  # I, and then Q
            clipped += _write_codes(
                codes[part::parts], values[part::parts], delays[line, part], gain, top
            )
    return clipped
