"""From gates to DAC codes, a few DACs at a time so that they stay in the CPU's cache.

The inverse filter runs in two halves, forward and feedback. A cached gate that is predistorted
already joins after both, and the state that makes its tail joins between them.
"""

from __future__ import annotations

import math

import numpy as np

from qiskit_epoc.control.kernels.compiler import inlined, kernel
from qiskit_epoc.fpga.kernels.listing import LENGTH, LINE, OFFSET, START

ORDER = 3
# The samples between the points at which a sequence can resume. Their states add 5% to its size.
STRIDE = 128
_TOGETHER = 4  # So many feedback loops hide each other's latency.


@inlined
def _add(
    target: np.ndarray, at: int, planes: np.ndarray, low: int, length: int, scale: complex
) -> None:
    """Add the real part of ``scale`` times a row, as far as it falls within ``target``."""
    skipped = max(-at, 0)
    count = min(length, len(target) - at) - skipped
    if count > 0:
        into, real = target[at + skipped :], planes[0, low + skipped :]
        if len(planes) > 1:
            imag = planes[1, low + skipped :]
            for t in range(count):
                into[t] += scale.real * real[t] - scale.imag * imag[t]
        else:
            for t in range(count):
                into[t] += scale.real * real[t]


@inlined
def _feed_forward(result: np.ndarray, row: np.ndarray, taps: np.ndarray) -> None:
    b0, b1, b2, b3 = taps[0], taps[1], taps[2], taps[3]
    for t in range(len(result)):
        result[t] = b0 * row[t + 3] + b1 * row[t + 2] + b2 * row[t + 1] + b3 * row[t]


@inlined
def _feed_back(rows: np.ndarray, taps: np.ndarray) -> None:
    """In place. Each row begins with the three values before it."""
    for t in range(rows.shape[1] - ORDER):
        for k in range(_TOGETHER):
            older = rows[k, t + 3] - taps[k, 2] * rows[k, t] - taps[k, 1] * rows[k, t + 1]
            rows[k, t + 3] = older - taps[k, 0] * rows[k, t + 2]


@inlined
def _write_codes(codes: np.ndarray, row: np.ndarray, late: float, gain: float, top: float) -> int:
    """Code t lies between ``row[t]`` and the next. Returns how many are clipped."""
    clipped = 0
    for t in range(len(codes)):
        code = np.rint(gain * ((1 - late) * row[t + 1] + late * row[t]))
        clipped += abs(code) > top
        code = code if code < top else top
        codes[t] = np.int32(code if code > -top else -top)
    return clipped


@kernel
def to_codes(
    codes: np.ndarray,
    states: np.ndarray,
    first: int,
    margin: int,
    planes: np.ndarray,
    gates: np.ndarray,
    turns: np.ndarray,
    cached: np.ndarray,
    segments: np.ndarray,
    scales: np.ndarray,
    dacs: np.ndarray,
    unmixing: np.ndarray,
    added: np.ndarray,
    is_predistorted: np.ndarray,
    taps: np.ndarray,
    delays: np.ndarray,
    gain: float,
    top: float,
) -> int:
    """Fill in ``codes[dac, sample]`` and ``states[point, dac]``. Returns how many are clipped.

    If ``first`` is above 0, the filters resume there, and the codes ``margin`` later. Gate k has
    ``segments[k]``: where its body begins in ``cached``, or -1, and the length of the state that
    follows. ``dacs`` has each one's line, and whether it is Q. ``added`` is empty or joins the
    signals before the filters.
    """
    count, clipped = codes.shape[1] - first, 0
    signal, feedback = np.empty(ORDER + count), np.zeros((_TOGETHER, ORDER))
    rows, shifted = np.zeros((_TOGETHER, ORDER + count)), np.zeros(count + 2 * margin + 1)
    hits, found = np.empty((_TOGETHER, len(gates)), np.int64), np.zeros(_TOGETHER, np.int64)
    for group in range(0, len(dacs), _TOGETHER):
        for j in range(min(_TOGETHER, len(dacs) - group)):
            dac = group + j
            line, part = dacs[dac, 0], -1j if dacs[dac, 1] else 1 + 0j
            signal[:], found[j] = 0, 0
            for k in range(len(gates)):
                share = unmixing[line, gates[k, LINE]]
                at, length = gates[k, START] - first + ORDER, gates[k, LENGTH]
                if gates[k, LINE] == line and segments[k, 0] >= 0:
                    share -= 1
                    if is_predistorted[line]:
                        hits[j, found[j]] = k
                        found[j] += 1
                    else:
                        _add(signal, at, cached, segments[k, 0], length, part * scales[k])
                if share:
                    _add(signal, at, planes, gates[k, OFFSET], length, share * part * turns[k])
            for t in range(max(ORDER - first, 0), len(signal) if len(added) else 0):
                signal[t] += (part * added[line, first - ORDER + t]).real
            row = rows[j, ORDER:]
            _feed_forward(row, signal, taps[line])
            for k in hits[j, : found[j]]:
                length = gates[k, LENGTH]
                at, low = gates[k, START] + length - first, segments[k, 0] + length
                _add(row, at, cached, low, segments[k, 1], part * scales[k])
            for n in range(ORDER):
                rows[j, n] = states[first // STRIDE, dac, n] if first else 0.0
                feedback[j, n] = taps[line, ORDER + 1 + n]
        _feed_back(rows, feedback)
        for j in range(min(_TOGETHER, len(dacs) - group)):
            dac = group + j
            line, part = dacs[dac, 0], -1j if dacs[dac, 1] else 1 + 0j
            for point in range(first // STRIDE, len(states)):
                for n in range(ORDER):
                    states[point, dac, n] = rows[j, point * STRIDE - first + n]
            row, filtered = shifted[margin + 1 : margin + 1 + count], rows[j, ORDER:]
            for t in range(count):
                row[t] = filtered[t]
            for k in hits[j, : found[j]]:
                at = gates[k, START] - first
                _add(row, at, cached, segments[k, 0], gates[k, LENGTH], part * scales[k])
            delay, known = delays[line, dacs[dac, 1]], margin if first else 0
            whole = math.floor(delay)
            source = shifted[margin + known - whole :]
            clipped += _write_codes(codes[dac, first + known :], source, delay - whole, gain, top)
    return clipped
