"""The controller's input: a sparse list of gates by line and layer, and their parameters."""

from __future__ import annotations

import hashlib
import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from qiskit_epoc.controller.lines import Lines
from qiskit_epoc.device.device import Device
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


class Window(NamedTuple):
    """The gates on a few neighbouring lines and layers. Their words, joined, are the Pcode."""

    pcode: int
    parameters: bytes
    gates: list[Gate]


class GateList(NamedTuple):
    """The start, and the amplitude within its frame, of each gate of each window in turn."""

    windows: list[Window]
    starts: list[int]
    amplitudes: np.ndarray
    layers: int


class Encoder:
    def __init__(self, device: Device, lines: Lines, bus_bits: int) -> None:
        self._device, self._lines = device, lines
        words = bus_bits // WORD_BITS
        self._height = max(k for k in range(1, math.isqrt(words) + 1) if words % k == 0)
        self._width = words // self._height
        spans = (
            np.ptp(np.linalg.eigvalsh(device._hamiltonian.on_qubit_states(c)))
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
        depths: defaultdict[int, int] = defaultdict(int)
        cells: defaultdict[tuple[int, int], list[tuple[int, Gate, Play]]] = defaultdict(list)
        for play in plays:
            if gates := self.gates(play.pulse):
                layer = max(depths[qubit] for qubit in play.pulse.qubits)
                depths.update(dict.fromkeys(play.pulse.qubits, layer + 1))
                for gate in gates:
                    column, across = divmod(layer, self._width)
                    band, down = divmod(gate.line, self._height)
                    cells[column, band].append((across * self._height + down, gate, play))
        windows, starts, amplitudes = [], [], []
        for _, members in sorted(cells.items()):
            places, gates, owners = map(list, zip(*sorted(members), strict=True))
            pcode = sum(gate.word << WORD_BITS * k for k, gate in zip(places, gates, strict=True))
            windows.append(Window(pcode, b"".join(gate.parameters for gate in gates), gates))
            for gate, play in zip(gates, owners, strict=True):
                starts.append(play.start)
                amplitudes.append(
                    gate.amplitude * play.turn(self._device, self._lines.names[gate.line])
                )
        return GateList(
            windows, starts, np.array(amplitudes, complex), max(depths.values(), default=0)
        )
