"""The controller's input: a sparse list of gates by line and layer, and their keys.

A gate is one line's part of a pulse, where it plays. Gates of the same pulse share a row.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qiskit_epoc.device.device import Device
from qiskit_epoc.fpga.kernels import listing
from qiskit_epoc.fpga.kernels.listing import LAYER, LENGTH, LINE, ROW, START
from qiskit_epoc.fpga.lines import Lines
from qiskit_epoc.pulse.events import Event, Play
from qiskit_epoc.pulse.schedule import Schedule

WORD_BITS, KEY_BYTES = 32, 32


def to_planes(rows: Sequence[np.ndarray], dtype: type) -> np.ndarray:
    """The samples end to end, as the kernels take them."""
    joined = np.concatenate([np.zeros(0, dtype), *rows], axis=None)
    return np.ascontiguousarray(
        [joined.real, joined.imag] if dtype is complex else joined.real[None]
    )


def samples_of(planes: np.ndarray, offset: int, length: int) -> np.ndarray:
    part = planes[:, offset : offset + length]
    return part[0] + 1j * part[1] if len(part) > 1 else part[0].copy()


def _as_bytes(keys: np.ndarray) -> list[bytes]:
    return list(keys.view(f"V{keys.itemsize * keys.shape[1]}").ravel().tolist())


class GateList(NamedTuple):
    """``kernels/listing.py`` names the columns of the two tables."""

    planes: np.ndarray
    rows: np.ndarray
    gates: np.ndarray
    turns: np.ndarray  # The factors by which the frames turn the gates.
    layers: int

    def signals(self, lines: int, samples: int) -> np.ndarray:
        """What the chip should receive."""
        is_complex = len(self.planes) > 1
        signals = np.zeros((lines, samples), complex if is_complex else float)
        joined = samples_of(self.planes, 0, self.planes.shape[1])
        turns = self.turns if is_complex else self.turns.real
        for (line, low, length, _, start, _), turn in zip(self.gates.tolist(), turns, strict=True):
            signals[line, start : start + length] += turn * joined[low : low + length]
        return signals

    def lasting_past(self, sample: int) -> GateList:
        chosen = self.gates[:, START] + self.gates[:, LENGTH] > sample
        return self._replace(gates=self.gates[chosen], turns=self.turns[chosen])

    def first_difference(self, other: GateList) -> int:
        mine, theirs = ((each.planes, each.gates, each.turns) for each in (self, other))
        return int(listing.first_difference(len(self.rows), *mine, *theirs))


class Keys(NamedTuple):
    """For each row. A key is its word of the Pcode, and then its parameters."""

    numbers: np.ndarray
    keys: list[bytes]
    amplitudes: np.ndarray


class Encoder:
    def __init__(self, device: Device, lines: Lines, bus_bits: int) -> None:
        self._lines = lines
        words = bus_bits // WORD_BITS
        self._height = max(k for k in range(1, math.isqrt(words) + 1) if words % k == 0)
        self._width = words // self._height
        hamiltonian = device.hamiltonian
        spans = [
            np.ptp(np.linalg.eigvalsh(hamiltonian.on_qubit_states(c))) for c in device.channels
        ]
        self._turns_per_area = np.array(spans) * device.dt_ns / (2 * np.pi)
        self._charges = np.zeros((len(lines.names), device.num_qubits))
        for line, name in enumerate(lines.names if device.virtual_z else ()):
            for qubit, charge in hamiltonian.charges[name].items():
                self._charges[line, qubit] = charge

    def of_schedule(self, schedule: Schedule) -> GateList:
        return self._listed(schedule.templates, schedule.indices, schedule.starts, False)

    def of_plays(self, plays: Sequence[Play]) -> GateList:
        """These carry their frames."""
        starts = np.array([play.start for play in plays], np.int64)
        return self._listed(plays, np.arange(len(plays)), starts, True)

    def of_rows(self, named: Sequence[tuple[str, np.ndarray]]) -> GateList:
        """Rows by channel name, which no gate plays."""
        lines, rows = [self._lines.index[name] for name, _ in named], [row for _, row in named]
        planes = to_planes(rows, self._lines.dtype)
        shapes = np.array([(0, 1, len(row)) for row in rows], np.int64).reshape(-1, 3)
        table, _ = listing.list_rows(planes, shapes, np.array(lines, np.int64))
        return GateList(planes, table, np.zeros((0, LAYER + 1), np.int64), np.zeros(0, complex), 0)

    def _listed(
        self, events: Sequence[Event], indices: np.ndarray, starts: np.ndarray, are_framed: bool
    ) -> GateList:
        shapes: list[int] = []
        qubits: list[int] = []
        angles: list[float] = []
        names: list[str] = []
        samples = []
        for event in events:
            if isinstance(event, Play):
                pulse, count = event.pulse, len(event.pulse.qubits)
                shapes += (count, *pulse.samples.shape)
                qubits += pulse.qubits
                given = event.frames if are_framed else pulse.virtual_z
                angles += given if len(given) == count else (*given, *[0.0] * count)[:count]
                names += pulse.channels
                samples.append(pulse.samples)
            else:
                shapes += 0, 0, 0
        planes = to_planes(samples, self._lines.dtype)
        lines = np.fromiter(map(self._lines.index.__getitem__, names), np.int64, len(names))
        rows, firsts = listing.list_rows(planes, np.array(shapes, np.int64).reshape(-1, 3), lines)
        gates, turns, layers = listing.list_gates(
            rows,
            firsts,
            np.array(qubits, np.int64),
            np.array(angles, float),
            are_framed,
            np.array(indices, np.int64),
            np.array(starts, np.int64),
            self._charges,
        )
        # Schedules list simultaneous pulses in any order, which must not set two jobs apart.
        order = np.argsort(gates[:, START] * len(self._lines.names) + gates[:, LINE], kind="stable")
        return GateList(planes, rows, gates.take(order, axis=0), turns[order], layers)

    def keys(self, job: GateList) -> Keys:
        numbers, peaks = listing.describe(
            job.planes, job.rows, self._turns_per_area, self._lines.is_xy
        )
        return Keys(numbers, _as_bytes(numbers), peaks)

    def windows(self, job: GateList) -> np.ndarray:
        """For each gate, its window of a few neighbouring lines and layers."""
        size = len(self._lines.names), self._height, self._width
        return np.asarray(listing.number_windows(job.gates, job.layers, *size))

    def window_keys(self, job: GateList, keys: Keys, windows: np.ndarray) -> list[bytes]:
        """The keys of each window's gates, in their places. Their words make its Pcode."""
        count, size = windows.max(initial=-1) + 1, keys.numbers.shape[1]
        joined = np.zeros((count, self._width, self._height, size), np.uint64)
        places = job.gates[:, LAYER] % self._width, job.gates[:, LINE] % self._height
        joined[windows, *places] = keys.numbers[job.gates[:, ROW]]
        return _as_bytes(joined.reshape(count, self._width * self._height * size))
