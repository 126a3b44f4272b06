"""The controller's input: a sparse list of gates by line and layer, and their parameters."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from qiskit_epoc.device.device import Device
from qiskit_epoc.fpga.lines import Lines
from qiskit_epoc.pulse.events import Play
from qiskit_epoc.pulse.pulse import Pulse

WORD_BITS = 32


@dataclass(frozen=True, slots=True, eq=False)
class Gate:
    """One line's part of a pulse."""

    word: int  # Its area as an angle, in 32-bit fixed point over one turn.
    parameters: bytes  # The line whose predistortion it carries, if any, and then its shape.
    amplitude: complex
    line: int
    row: np.ndarray


# The gates on a few neighbouring lines and layers, after their Pcode and their joined parameters.
# The Pcode is their words, joined. It is a plain tuple, since a job has thousands.
Window = tuple[int, bytes, list[Gate]]


class GateList(NamedTuple):
    """The windows, and then each gate of each in turn."""

    windows: list[Window]
    gates: list[Gate]
    lines: np.ndarray
    starts: np.ndarray
    turns: np.ndarray  # The factors by which the frames turn them.
    amplitudes: np.ndarray  # With those factors.
    layers: int


class Encoder:
    def __init__(self, device: Device, lines: Lines, bus_bits: int) -> None:
        self._device, self._lines = device, lines
        words = bus_bits // WORD_BITS
        self._height = max(k for k in range(1, math.isqrt(words) + 1) if words % k == 0)
        self._width = words // self._height
        spans = (
            np.ptp(np.linalg.eigvalsh(device.hamiltonian.on_qubit_states(c)))
            for c in device.channels
        )
        self._turns = [span * device.dt_ns / (2 * np.pi) for span in spans]
        self._known: WeakKeyDictionary[Pulse, list[Gate]] = WeakKeyDictionary()

    def gate(self, line: int, row: np.ndarray) -> Gate:
        peak = row[np.argmax(np.abs(row))]
        shape = hashlib.blake2b((np.round(row / peak, 9) + 0.0).tobytes(), digest_size=12).digest()
        word = round(float(row.sum().real) * self._turns[line] * 2**WORD_BITS) % 2**WORD_BITS
        calibration = line if self._lines.is_xy[line] else -1
        return Gate(word, calibration.to_bytes(4, signed=True) + shape, complex(peak), line, row)

    def gates(self, pulse: Pulse) -> list[Gate]:
        if pulse not in self._known:
            rows = zip(pulse.channels, pulse.samples, strict=True)
            self._known[pulse] = [
                self.gate(self._lines.index[name], row) for name, row in rows if row.any()
            ]
        return self._known[pulse]

    def encode(self, plays: Iterable[Play]) -> GateList:
        """Only windows that hold gates are listed, as one slides along the layers."""
        depths = [0] * self._device.num_qubits
        gates: list[Gate] = []
        times: list[tuple[int, int, int]] = []
        turns: list[complex] = []
        for play in plays:
            if own := self.gates(play.pulse):
                layer = max([depths[qubit] for qubit in play.pulse.qubits])
                for qubit in play.pulse.qubits:
                    depths[qubit] = layer + 1
                gates += own
                times.append((len(own), layer, play.start))
                if any(play.frames):
                    turns += [play.turn(self._device, self._lines.names[g.line]) for g in own]
                else:
                    turns += [1] * len(own)
        counts, *columns = np.array(times, np.int64).reshape(-1, 3).T
        layers, starts = np.repeat(columns, counts, axis=1)
        lines = np.array([gate.line for gate in gates], np.int64)
        column, across = np.divmod(layers, self._width)
        band, down = np.divmod(lines, self._height)
        cells, places = column * len(self._lines.names) + band, across * self._height + down
        order = np.lexsort((places, cells))
        gates, factors = [gates[k] for k in order.tolist()], np.array(turns, complex)[order]
        amplitudes = factors * np.array([gate.amplitude for gate in gates], complex)
        windows = _windows(gates, cells[order], places[order])
        return GateList(
            windows, gates, lines[order], starts[order], factors, amplitudes, max(depths)
        )


def _windows(gates: list[Gate], cells: np.ndarray, places: np.ndarray) -> list[Window]:
    """One for each run of gates in the same cell."""
    shifts = (WORD_BITS * places).tolist()
    words = [gate.word << shift for gate, shift in zip(gates, shifts, strict=True)]
    parameters = [gate.parameters for gate in gates]
    edges = [*np.flatnonzero(np.diff(cells, prepend=-1)).tolist(), len(gates)]
    return [(sum(words[a:b]), b"".join(parameters[a:b]), gates[a:b]) for a, b in pairwise(edges)]
