"""From a gate list to DAC codes, on one device under one calibration."""

from __future__ import annotations

import math
import threading
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from qiskit_epoc.device.device import Device
from qiskit_epoc.fpga.cache import Cache, Contents, Row, Segment
from qiskit_epoc.fpga.cycles import Traffic
from qiskit_epoc.fpga.gate_list import Encoder, GateList, Keys, samples_of, to_planes
from qiskit_epoc.fpga.kernels.assembly import ORDER, STRIDE, to_codes
from qiskit_epoc.fpga.kernels.listing import LENGTH, LINE, ROW
from qiskit_epoc.fpga.lines import Lines
from qiskit_epoc.fpga.sequences import STATE_BYTES, Sequence

Calibration = bool | Literal["per-gate"]
_NO_STATE, _NOTHING_ADDED = np.zeros(0), np.zeros((0, 0), complex)
# A share below this is lost in the rounding of a double, so the line is out of reach.
_LEAST_SHARE = 2.0**-60


class Fetched(NamedTuple):
    """For each gate."""

    slots: np.ndarray
    scales: np.ndarray  # From a hit's segment to the gate.


class Result(NamedTuple):
    codes: np.ndarray  # [DAC, sample]. The cache shares it, so it must not change.
    clipped: int
    traffic: Traffic


class Pipeline:
    def __init__(
        self,
        device: Device,
        lines: Lines,
        calibrate: Calibration,
        bus_bits: int,
        cache_sizes: tuple[int, int, float],
    ) -> None:
        self.lines, self.encoder = lines, Encoder(device, lines, bus_bits)
        self._calibrate, self._has_cache = calibrate, any(cache_sizes[:2])
        self._code_bytes = math.ceil(lines.wiring.dac_bits / 8)
        self._is_predistorted = lines.is_xy & bool(calibrate)
        orders = np.array([len(numerator) - 1 for numerator, _ in lines.filters])
        self._sample_bytes = self._code_bytes * (1 + np.array(lines.paired))
        self._state_bytes = STATE_BYTES * (1 + np.array(lines.paired)) * orders
        self._state_bytes *= self._is_predistorted
        self._unmixing = np.eye(len(orders))
        self._taps = np.tile(np.eye(1, 2 * ORDER + 1), (len(orders), 1))  # They change nothing.
        if calibrate is True:
            self._taps = lines.inverse_taps
            if not lines.has_beats:
                self._unmixing = lines.unmixing * (np.abs(lines.unmixing) > _LEAST_SHARE)
        self._lock = threading.Lock()
        self.cache = Cache(cache_sizes, self.encoder, self._calculate, lines.dtype)

    def refresh(self) -> None:
        with self._lock:
            self.cache.refresh()

    def _calculate(self, row: Row) -> Segment:
        """XY gates are predistorted here. Other lines must first be freed of crosstalk."""
        body, state = row.samples, _NO_STATE
        if self._is_predistorted[row.line]:
            body, state = self.lines.predistorted(row.line, body)
        size = int(len(body) * self._sample_bytes[row.line] + self._state_bytes[row.line])
        return Segment(body, state if self._calibrate is True else _NO_STATE, row.amplitude, size)

    def run(self, job: GateList, samples: int) -> Result:
        """The codes: from a kept sequence as far as one agrees, and from the gates after that."""
        contents, dacs = self.cache.contents, len(self.lines.dacs)
        earlier, agreed = contents.sequences.find(job, samples)
        if earlier and agreed == samples:
            self._count(earlier.job, earlier.keys)
            traffic = Traffic(l2_hits=len(job.gates), lookups=1, reused_samples=samples)
            return Result(earlier.codes, 0, traffic)
        codes = np.empty((dacs, samples), np.int16 if self._code_bytes <= 2 else np.int32)
        states = np.empty((samples // STRIDE + 1, dacs, ORDER))
        # A time shift reads up to a margin away, on either side of where the codes resume.
        first = max(agreed - 2 * self.lines.margin, 0) // STRIDE * STRIDE
        reused = first + self.lines.margin if first else 0
        rest, keys = job, None
        if earlier and first:
            rest = job.lasting_past(first - ORDER)
            codes[:, :reused] = earlier.codes[:, :reused]
            states[: first // STRIDE + 1] = earlier.states[: first // STRIDE + 1]
        if self._has_cache:
            self._count(job, keys := self.encoder.keys(job))
        fetched = self._fetch(rest, keys, contents)
        clipped = self._assemble(rest, fetched, contents, codes, states, first)
        if keys and not clipped:  # Clipped samples must be counted each time.
            contents.sequences.keep(Sequence(job, keys, samples, codes, states), self._code_bytes)
        traffic = self._traffic(rest, keys, fetched, contents)
        if reused:
            hits = traffic.l2_hits + len(job.gates) - len(rest.gates)
            traffic = replace(traffic, l2_hits=hits, reused_samples=reused)
        return Result(codes, clipped, traffic)

    def _count(self, job: GateList, keys: Keys) -> None:
        with self._lock:
            self.cache.count(job, keys)

    def _fetch(self, job: GateList, keys: Keys | None, contents: Contents) -> Fetched:
        if keys is None:
            return Fetched(np.full(len(job.gates), -1), job.turns)
        rows, find = job.gates[:, ROW], contents.slots.get
        slots = np.array([find(key, -1) for key in keys.keys], np.int64)
        scales = keys.amplitudes / contents.amplitudes[slots]
        return Fetched(slots[rows], job.turns * scales[rows])

    def _assemble(
        self,
        job: GateList,
        fetched: Fetched,
        contents: Contents,
        codes: np.ndarray,
        states: np.ndarray,
        first: int,
    ) -> int:
        """A miss needs no filter of its own: it joins its line before that line's filter."""
        lines, planes, added = self.lines, job.planes, _NOTHING_ADDED
        if self._calibrate == "per-gate":
            planes, fetched = self._each_predistorted(job, fetched)
        elif self._calibrate and lines.has_beats:
            added = lines.compensation(job.signals(len(lines.names), codes.shape[1])) + 0j
        clipped = to_codes(
            codes,
            states,
            first,
            lines.margin,
            planes,
            job.gates,
            job.turns,
            contents.planes,
            contents.places[fetched.slots],
            fetched.scales,
            lines.dacs,
            self._unmixing,
            added,
            self._is_predistorted,
            self._taps,
            -lines.delays * bool(self._calibrate),
            lines.top_code / lines.wiring.dac_range,
            float(lines.top_code),
        )
        return int(clipped)

    def _each_predistorted(self, job: GateList, fetched: Fetched) -> tuple[np.ndarray, Fetched]:
        """QuMA's way. Only the hits on XY lines need no more work."""
        slots = np.where(self._is_predistorted[job.gates[:, LINE]], fetched.slots, -1)
        planes = job.planes.copy()
        for line, offset, length in job.rows[np.unique(job.gates[slots < 0, ROW])].tolist():
            body, _ = self.lines.predistorted(line, samples_of(planes, offset, length))
            planes[:, offset : offset + length] = to_planes([body], self.lines.dtype)
        return planes, fetched._replace(slots=slots)

    def _traffic(
        self, job: GateList, keys: Keys | None, fetched: Fetched, contents: Contents
    ) -> Traffic:
        """Each window comes whole from L1, or else gate by gate from L1, L2 or a calculation."""
        windows = self.encoder.windows(job)
        members = np.bincount(windows)
        one_by_one = members > 1
        if keys and contents.windows:
            joined = self.encoder.window_keys(job, keys, windows)
            one_by_one &= np.array([key not in contents.windows for key in joined], bool)
        lines, lengths = job.gates[:, LINE], job.gates[:, LENGTH]
        sizes, levels = lengths * self._sample_bytes[lines], contents.levels[fetched.slots]
        misses, l1_hits, l2_hits = np.bincount(levels, minlength=3).tolist()
        moved = np.bincount(levels, sizes + self._state_bytes[lines], 3).astype(int).tolist()
        return Traffic(
            l1_hits=l1_hits,
            l2_hits=l2_hits,
            misses=misses,
            scaled_hits=int(np.count_nonzero(levels[np.abs(fetched.scales - 1) > 1e-12])),
            l1_bytes=moved[1],
            l2_bytes=moved[2],
            miss_bytes=moved[0],
            miss_samples=int(lengths[levels == 0].sum()),
            lookups=len(members) + int(members[one_by_one].sum()),
            windows=len(members),
        )
