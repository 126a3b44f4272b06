"""From a gate list to DAC codes, on one device under one calibration."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from qiskit_epoc.fpga.cache import Cache, Segment
from qiskit_epoc.fpga.cycles import Traffic
from qiskit_epoc.fpga.gate_list import Gate, GateList
from qiskit_epoc.fpga.kernels.assembly import Pieces, add_pieces, to_codes
from qiskit_epoc.fpga.lines import Lines

Calibration = bool | Literal["per-gate"]
_NO_STATE = np.zeros(0)
_STATE_BYTES = 4
_NO_TREE: dict[bytes, list[Segment]] = {}


class Fetched(NamedTuple):
    segments: list[Segment]
    from_l2: list[int]  # Which of them came from L2,
    missed: list[int]  # and which were calculated. The rest came from L1.
    lookups: int

    def traffic(self, gate_list: GateList) -> Traffic:
        sizes = np.array([segment.size for segment in self.segments], int)
        scaled = np.abs(gate_list.amplitudes - [s.amplitude for s in self.segments]) > 1e-12
        scaled[self.missed] = False
        l2_bytes, miss_bytes = int(sizes[self.from_l2].sum()), int(sizes[self.missed].sum())
        return Traffic(
            l1_hits=len(sizes) - len(self.from_l2) - len(self.missed),
            l2_hits=len(self.from_l2),
            misses=len(self.missed),
            scaled_hits=int(scaled.sum()),
            l1_bytes=int(sizes.sum()) - l2_bytes - miss_bytes,
            l2_bytes=l2_bytes,
            miss_bytes=miss_bytes,
            miss_samples=sum(len(self.segments[index].body) for index in self.missed),
            lookups=self.lookups,
            windows=len(gate_list.windows),
        )


class Pipeline:
    def __init__(
        self, lines: Lines, calibrate: Calibration, cache_sizes: tuple[int, int, float]
    ) -> None:
        self._lines, self._calibrate = lines, calibrate
        self.cache = Cache(*cache_sizes, self.calculate)

    def calculate(self, gate: Gate) -> Segment:
        """XY gates are predistorted here. Other lines must first be freed of crosstalk."""
        lines, body, state = self._lines, gate.row, _NO_STATE
        if self._calibrate and lines.is_xy[gate.line]:
            body, state = lines.predistorted(gate.line, gate.row)
        size = len(body) * math.ceil(lines.wiring.dac_bits / 8) + len(state) * _STATE_BYTES
        return Segment(body, state, gate.amplitude, size * (1 + lines.paired[gate.line]))

    def fetch(self, gate_list: GateList) -> Fetched:
        """Each window whole from L1, or else gate by gate from L1, L2 or a calculation."""
        l1, l2, none = self.cache.l1.trees, self.cache.l2.trees, _NO_TREE
        found: list[Segment] = []
        from_l2: list[int] = []
        missed: list[int] = []
        lookups = len(gate_list.windows)
        for pcode, parameters, gates in gate_list.windows:
            if len(gates) > 1:
                if hit := l1.get(pcode, none).get(parameters):
                    found += hit
                    continue
                lookups += len(gates)
            for gate in gates:
                if not (hit := l1.get(gate.word, none).get(gate.parameters)):
                    hit = l2.get(gate.word, none).get(gate.parameters)
                    (from_l2 if hit else missed).append(len(found))
                found.append(hit[0] if hit else self.calculate(gate))
        self.cache.count(gate_list.windows)
        return Fetched(found, from_l2, missed, lookups)

    def assemble(
        self, gate_list: GateList, found: Sequence[Segment], samples: int
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """The ideal signals, the codes from the fetched segments, and how many are clipped."""
        lines, gates, starts = self._lines, gate_list.gates, gate_list.starts

        def pieces(rows: list[np.ndarray], scales: np.ndarray, at: np.ndarray) -> Pieces:
            edges = np.cumsum([0, *map(len, rows)])
            scales = scales if lines.dtype is complex else scales.real.copy()
            joined = np.concatenate([np.zeros(0, lines.dtype), *rows])
            return Pieces(joined, edges, scales, gate_list.lines, at)

        ideal = np.zeros((len(lines.names), samples), lines.dtype)
        add_pieces(ideal, pieces([gate.row for gate in gates], gate_list.turns, starts))
        rows = [segment.body for segment in found]
        if self._calibrate == "per-gate":
            for k in np.flatnonzero(~lines.is_xy[gate_list.lines]):
                rows[k], _ = lines.predistorted(gates[k].line, rows[k])
        scales = gate_list.amplitudes / [segment.amplitude for segment in found]
        bodies, is_whole = pieces(rows, scales, starts), self._calibrate is True
        states = [segment.state for segment in found] if is_whole else [_NO_STATE] * len(found)
        # Crosstalk is compensated before predistortion. For XY lines, whose own pulses are
        # predistorted already, that leaves the compensation and the tails.
        signals = lines.compensation(ideal) if is_whole else np.zeros_like(ideal)
        clipped = to_codes(
            signals,
            bodies,
            pieces(states, scales, starts + np.diff(bodies.edges)),
            lines.is_xy | (not is_whole),
            lines.inverse_taps,
            -lines.delays * bool(self._calibrate),
            lines.top_code / lines.wiring.dac_range,
            float(lines.top_code),
        )
        return ideal, signals, clipped
