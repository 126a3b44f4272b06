"""The waveform generators that exports know, and a device's timing on each."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

from qiskit_epoc.support import checks

if TYPE_CHECKING:
    from qiskit_epoc.device.device import Device

REST_NS = 250_000.0  # Between shots, by default. It is several T1 of most transmons.


class Instrument(NamedTuple):
    """Lengths count samples. The memories are one channel's, for real and for I/Q samples."""

    name: str
    title: str
    dt_ns: float
    granularity: int
    min_samples: int
    real_memory: int
    iq_memory: int

    def plays_at(self, dt_ns: float) -> bool:
        return math.isclose(dt_ns, self.dt_ns, rel_tol=1e-9)


_HDAWG_MEMORY = 64_000_000
INSTRUMENTS = {
    each.name: each
    for each in (
        # Its oscillator's clock is 4 ns, and a turn and a play take its processor 4 ns each.
        # I and Q share 16,384 values, and a real channel keeps four for its silent path.
        Instrument("qblox", "a Qblox sequencer", 1.0, 4, 8, 16_380, 8_192),
        Instrument("shfsg", "an SHFSG channel", 0.5, 16, 32, 98_304, 98_304),
        Instrument("hdawg", "an HDAWG channel", 1 / 2.4, 16, 32, _HDAWG_MEMORY, _HDAWG_MEMORY),
        # In a setup with SHF instruments, an HDAWG runs at their rate.
        Instrument("hdawg-shf", "an HDAWG channel", 0.5, 16, 32, _HDAWG_MEMORY, _HDAWG_MEMORY),
    )
}


def fitted_fields(device: Device, name: str) -> dict[str, Any]:
    """The fields of ``device`` that change on the instrument ``name``."""
    instrument = INSTRUMENTS[checks.choice("instrument", name, tuple(INSTRUMENTS))]
    grid_ns, bandwidth_ghz = instrument.granularity * instrument.dt_ns, device.bandwidth_ghz
    return {
        "dt_ns": instrument.dt_ns,
        "granularity": instrument.granularity,
        "min_samples": instrument.min_samples,
        "bandwidth_ghz": bandwidth_ghz and min(bandwidth_ghz, 0.5 / instrument.dt_ns),
        "measure_ns": grid_ns * math.ceil(device.measure_ns / grid_ns - 1e-9),
        "reset_ns": grid_ns * math.ceil(device.reset_ns / grid_ns - 1e-9),
    }
