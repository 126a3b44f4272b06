"""OpenQASM 3 with OpenPulse, built with oqpy.

Frame phases are already in the samples, since not every compiler knows ``shift_phase``.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from qiskit_epoc.export.segments import final_measurements, segments
from qiskit_epoc.support.errors import require

if TYPE_CHECKING:
    from qiskit_epoc.pulse.schedule import Schedule


def _identifiers(schedule: Schedule) -> dict[str, str]:
    """Each channel's name where that is safe in a program, and otherwise its number."""
    return {
        channel.name: channel.name
        if re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", channel.name)
        else str(index)
        for index, channel in enumerate(schedule.device.channels)
    }


def _named_segments(schedule: Schedule) -> Iterator[tuple[str, int, str, np.ndarray]]:
    names: dict[tuple[str, bytes], str] = {}
    for channel, start, samples in segments(schedule):
        name = names.setdefault((samples.dtype.kind, samples.tobytes()), f"samples_{len(names)}")
        yield channel, start, name, samples


def waveforms(schedule: Schedule) -> dict[str, np.ndarray]:
    return {name: samples.copy() for _, _, name, samples in _named_segments(schedule)}


def program(schedule: Schedule, *, extern: bool) -> str:
    oqpy = require("oqpy", extra="openpulse")
    measurements, dt_s = final_measurements(schedule), schedule.device.dt_ns * 1e-9
    identifiers, result = _identifiers(schedule), oqpy.Program()
    frames = {
        name: oqpy.FrameVar(
            oqpy.PortVar(f"port_{identifiers[name]}"), 0.0, 0.0, f"frame_{identifiers[name]}"
        )
        for name in schedule.channels
    }
    shapes, clocks = {}, dict.fromkeys(frames, 0)

    def wait_until(channel: str, time: int) -> None:
        if time > clocks[channel]:
            result.delay((time - clocks[channel]) * dt_s, frames[channel])

    with oqpy.Cal(result):
        for channel, start, name, samples in _named_segments(schedule):
            if name not in shapes:
                value = oqpy.declare_waveform_generator(name, [])() if extern else samples.tolist()
                shapes[name] = oqpy.WaveformVar(value, name.replace("samples", "waveform"))
            wait_until(channel, start)
            result.play(frames[channel], shapes[name])
            clocks[channel] = start + len(samples)
        end = max(
            [*clocks.values(), *(m.start for m in measurements)]
            if measurements
            else [schedule.num_samples]
        )
        for channel in frames:
            wait_until(channel, end)
    if measurements:
        bits = oqpy.BitVar[max(marker.clbits[0] for marker in measurements) + 1](name="c")
        result.barrier([oqpy.PhysicalQubits[qubit] for qubit in schedule.qubits])
        for marker in measurements:
            result.measure(oqpy.PhysicalQubits[marker.qubits[0]], bits[marker.clbits[0]])
    return str(result.to_qasm(encal_declarations=True)) + "\n"
