"""The controller between a schedule and the chip."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qiskit_epoc.device.device import Device
from qiskit_epoc.fpga.cycles import stage_cycles
from qiskit_epoc.fpga.gate_list import WORD_BITS
from qiskit_epoc.fpga.lines import Lines
from qiskit_epoc.fpga.overlap import overlapped
from qiskit_epoc.fpga.pipeline import Calibration, Pipeline
from qiskit_epoc.fpga.synthesis import Synthesis
from qiskit_epoc.fpga.wiring import Wiring
from qiskit_epoc.pulse.events import Branch, Marker, Play, Store
from qiskit_epoc.pulse.pulse import Pulse
from qiskit_epoc.pulse.schedule import MAX_RENDERED_SAMPLES, Schedule
from qiskit_epoc.support import checks
from qiskit_epoc.support.errors import EpocError

# The time from one shot's end to the next one's start, on the controller's simulated clock.
REPETITION_DELAY_S = 250e-6
Rows = Callable[[], Iterable[tuple[str, np.ndarray]]]


def _with_carriers_delayed(schedule: Schedule, samples: int) -> Schedule:
    """A chip's pulses are made for the carriers' phases, which must move with them."""
    device, turns = schedule.device, []
    for qubit in schedule.qubits:
        model, channels = device.hamiltonian.local((qubit,))
        cycles = schedule.carriers_ghz.get(f"d{qubit}", 0.0) * samples * device.dt_ns
        pulse = Pulse(
            qubits=(qubit,),
            channels=channels,
            samples=np.zeros((len(channels), 0), complex if model.pairs else float),
            dt_ns=device.dt_ns,
            infidelity=0.0,
            virtual_z=(2 * np.pi * (-cycles % 1),),
            model=model,
        )
        turns.append(Play(0, pulse, "rz"))
    return replace(
        schedule,
        templates=(*turns, *schedule.templates),
        indices=np.r_[np.arange(len(turns)), schedule.indices + len(turns)],
        starts=np.r_[np.zeros(len(turns), np.int64), schedule.starts],
    )


def _lines_of(wiring: Wiring, measured: Wiring | None, device: Device) -> Lines:
    return Lines(wiring, device) if measured is None else Lines(measured, device, wiring)


def _are_alike(one: Device, other: Device) -> bool:
    """The fingerprint leaves out the channels' names and order, which the wires go by."""
    return one is other or (
        one.hamiltonian.fingerprint == other.hamiltonian.fingerprint
        and one.hamiltonian.carriers_ghz == other.hamiltonian.carriers_ghz
        and [c.name for c in one.channels] == [c.name for c in other.channels]
    )


class Controller:
    """A simulated FPGA controller with a pulse cache, after SmartQCache.

    Args:
        wiring: The true wires, which the signals pass through.
        measured: The values that the calibration believes. By default it knows the true ones.
        calibrate: ``True`` for whole sequences, ``False`` for none, or ``"per-gate"`` as in QuMA:
            each gate predistorted alone, with no tails and no crosstalk compensation.
        l1_bytes, l2_bytes: The sizes of the two cache levels.
        l1_share: The share of the known Pcodes that L1 takes, by frequency.
        refresh_s: The period of that choice, in simulated time.
        bus_bits: The width of a Pcode, a multiple of 32.
        max_overlap_error: If above 0, pulses overlap to save time, adding at most this error.
    """

    def __init__(
        self,
        wiring: Wiring,
        *,
        measured: Wiring | None = None,
        calibrate: Calibration = True,
        l1_bytes: int = 170_000,
        l2_bytes: int = 2_260_000,
        l1_share: float = 0.03,
        refresh_s: float = 120.0,
        bus_bits: int = 128,
        max_overlap_error: float = 0.0,
    ) -> None:
        if not isinstance(calibrate, bool) and calibrate != "per-gate":
            raise EpocError(f"calibrate must be True, False or 'per-gate'; got {calibrate!r}.")
        if checks.integer("bus_bits", bus_bits, WORD_BITS, 4096) % WORD_BITS:
            raise EpocError(f"bus_bits must be a multiple of {WORD_BITS}; got {bus_bits}.")
        self._calibrate, self._bus_bits = calibrate, bus_bits
        self._sizes = (
            checks.integer("l1_bytes", l1_bytes),
            checks.integer("l2_bytes", l2_bytes),
            checks.number("l1_share", l1_share, 0, 1),
        )
        self._refresh_s = checks.positive("refresh_s", refresh_s)
        self._budget = checks.number("max_overlap_error", max_overlap_error, 0, 0.1)
        self._lock = threading.RLock()
        self._known: Rows = tuple
        self._device: Device | None = None
        checks.instance("wiring", wiring, Wiring)
        self.recalibrate(wiring, measured=measured)

    def _check_measured(self, wiring: Wiring, measured: Wiring) -> None:
        checks.instance("measured", measured, Wiring)
        if not self._calibrate:
            raise EpocError(
                "Measured wires serve the calibration, which is switched off. Leave out one."
            )
        for name in ("dac_bits", "dac_range"):
            if (given := getattr(measured, name)) != (true := getattr(wiring, name)):
                raise EpocError(
                    f"The measured wires have {name} = {given} and the true ones {true}, but "
                    "both hang on the same DACs. Give the same value."
                )

    def recalibrate(self, wiring: Wiring | None = None, *, measured: Wiring | None = None) -> None:
        """Take new measurements of the wires. Both cache levels are filled afresh.

        Without ``wiring`` the true wires stay. Without ``measured`` they are known exactly.
        """
        with self._lock:
            wiring = self.wiring if wiring is None else wiring
            checks.instance("wiring", wiring, Wiring)
            if measured is not None:
                self._check_measured(wiring, measured)
            if self._device is not None:
                _lines_of(wiring, measured, self._device)
            self._wiring, self._measured, self._since_refresh_s = wiring, measured, 0.0
            self._parts: Pipeline | None = None

    @property
    def wiring(self) -> Wiring:
        return self._wiring

    @property
    def measured(self) -> Wiring:
        return self._measured or self._wiring

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_lock": None, "_parts": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"_measured": None} | state, _lock=threading.RLock())

    def with_headroom(self, device: Device) -> Device:
        """``device`` with amplitudes low enough that their compensation cannot clip."""
        lines = _lines_of(self._wiring, self._measured, device)
        most = lines.headroom() if self._calibrate else min(self._wiring.dac_range, 1.0)
        if most < 0.05:
            raise EpocError(
                "Cancelling these wires would take over 95% of the DACs' range. Check them."
            )
        return replace(device, max_amplitude=most) if most < device.max_amplitude else device

    def serve(self, device: Device, known: Rows) -> None:
        """``known`` gives the channel names and samples with which L2 is filled."""
        with self._lock:
            self._device, self._known, self._parts = device, known, None

    def _prepared(self, device: Device) -> Pipeline:
        """All that is cached lives in the pipeline, and goes with it."""
        with self._lock:
            if self._device and not _are_alike(self._device, device):
                self._known, self._parts = tuple, None
            if self._parts is None:
                self._device, lines = device, _lines_of(self._wiring, self._measured, device)
                pipeline = Pipeline(device, lines, self._calibrate, self._bus_bits, self._sizes)
                pipeline.cache.fill(self._known())
                self._parts = pipeline
            return self._parts

    def synthesize(self, schedule: Schedule, *, shots: int = 1) -> Synthesis:
        """The DAC codes for a schedule without branches. ``shots`` advance the simulated time."""
        checks.instance("schedule", schedule, Schedule)
        if any(isinstance(event, Branch) for event in schedule.templates):
            raise EpocError(
                "This schedule branches, so it has no single set of codes. Run it instead."
            )
        error, before_ns = 0.0, schedule.duration_ns
        if not schedule.may_be_retimed or schedule.carriers_ghz:
            self._warn_of_unused_overlap()
        elif self._budget:
            schedule, error = overlapped(schedule, self._budget)
        figures = {"overlap_saved_ns": before_ns - schedule.duration_ns, "overlap_error": error}
        schedule = self._padded(schedule)
        result = self._synthesize(schedule, None, schedule.num_samples, figures)
        self._pass_time(schedule, checks.integer("shots", shots, 1))
        return result

    def _warn_of_unused_overlap(self) -> None:
        if self._budget:
            warnings.warn(
                "max_overlap_error has no effect on this schedule: delays, control flow, "
                "drifting qubits and a chip's carriers fix its timing. Leave the option out.",
                stacklevel=3,
            )

    def _padded(self, schedule: Schedule) -> Schedule:
        """With room before the first pulse, and between the last and the final measurements."""
        margin = self._prepared(schedule.device).lines.margin
        starts, final = schedule.starts + margin, len(schedule.starts)
        while final and isinstance(schedule.templates[schedule.indices[final - 1]], Marker | Store):
            final -= 1
        starts[final:] += margin
        padded = replace(schedule, starts=starts, num_samples=schedule.num_samples + 2 * margin)
        return _with_carriers_delayed(padded, margin) if schedule.carriers_ghz else padded

    def _pass_time(self, schedule: Schedule, shots: int) -> None:
        with self._lock:
            self._since_refresh_s += shots * (schedule.duration_ns * 1e-9 + REPETITION_DELAY_S)
            if self._since_refresh_s >= self._refresh_s:
                self._since_refresh_s %= self._refresh_s
                self._prepared(schedule.device).refresh()

    def _synthesize(
        self,
        schedule: Schedule,
        plays: Sequence[Play] | None,
        samples: int,
        figures: dict[str, Any],
    ) -> Synthesis:
        """Of ``plays``, which are one history of a schedule that branches, or else of it all."""
        pipeline = self._prepared(schedule.device)
        lines, encoder = pipeline.lines, pipeline.encoder
        job = encoder.of_schedule(schedule) if plays is None else encoder.of_plays(plays)
        samples = max(samples, *(play.start + play.pulse.num_samples for play in plays or ()), 1)
        if samples * len(lines.names) > MAX_RENDERED_SAMPLES // 8:
            raise EpocError(
                f"{samples:,} samples on {len(lines.names)} channels are too many to synthesize. "
                "Shorten the delays, or use a device with fewer channels."
            )
        codes, clipped, traffic = pipeline.run(job, samples)
        if clipped:
            warnings.warn(
                f"{clipped} samples exceed the DACs' range and are clipped. Compile on a backend "
                "with this controller, or lower the device's max_amplitude.",
                stacklevel=3,
            )
        calibrated = (samples - traffic.reused_samples) * len(lines.dacs)
        cycles = stage_cycles(traffic, self._bus_bits, calibrated)
        counted = {"clipped_samples": clipped, "modelled_cycles": cycles, "layers": job.layers}
        return Synthesis(schedule, lines, job, codes, traffic, figures | counted)

    def connect(
        self, schedule: Schedule, shots: int
    ) -> tuple[Schedule, Callable[..., Any], Synthesis | None]:
        """The schedule as it plays, what the chip receives, and its synthesis if it has one."""
        if not any(isinstance(event, Branch) for event in schedule.templates):
            whole = self.synthesize(schedule, shots=shots)
            return whole.schedule, lambda plays, samples: whole.delivered, whole
        self._warn_of_unused_overlap()
        padded = self._padded(schedule)
        self._pass_time(padded, shots)
        return padded, lambda plays, end: self._synthesize(padded, plays, end, {}).delivered, None
