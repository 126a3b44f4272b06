"""OpenQASM 3 with OpenPulse, built with oqpy.

Frame phases are already in the samples, since not every compiler knows ``shift_phase``.

Each frame plays in one ``cal`` block, from time 0 up to the first measurement of one of its qubits,
which follows that block. Blocks share no frame, so they run side by side.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from qiskit_epoc.export.segments import final_measurements, segments
from qiskit_epoc.pulse.events import Marker
from qiskit_epoc.support.errors import require

if TYPE_CHECKING:
    from qiskit_epoc.pulse.schedule import Schedule

_PLAIN_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]*")
# OpenPulse's words, OpenQASM's constants, and the names that this module makes.
_TAKEN_NAME = re.compile(
    r"(port|frame|waveform|samples|register)(_.*)?|newframe|play|capture|pi|tau|euler|U"
)


def _identifiers(schedule: Schedule) -> dict[str, str]:
    """Each channel's name where that is safe in a program, and otherwise its number."""
    return {
        channel.name: channel.name if _PLAIN_NAME.fullmatch(channel.name) else str(index)
        for index, channel in enumerate(schedule.device.channels)
    }


def _is_free(name: str) -> bool:
    """Whether a register may keep its name. The parser knows the keywords."""
    if not _PLAIN_NAME.fullmatch(name) or _TAKEN_NAME.fullmatch(name):
        return False
    parser = require("openqasm3.parser", extra="openpulse")
    lexer = parser.qasm3Lexer(parser.InputStream(name))
    return bool(lexer.nextToken().type == lexer.Identifier)


def _declare_bits(oqpy: Any, result: Any, schedule: Schedule) -> list[Any]:
    """Declare the circuit's registers, and return their bits in the circuit's order."""
    bits = []
    for index, (name, size) in enumerate(schedule.register_sizes()):
        if size:
            register = oqpy.BitVar[size](name=name if _is_free(name) else f"register_{index}")
            result.declare(register)
            bits += [register[place] for place in range(size)]
    return bits


def _named_segments(schedule: Schedule) -> Iterator[tuple[str, int, str, np.ndarray]]:
    names: dict[tuple[str, bytes], str] = {}
    for channel, start, samples in segments(schedule):
        name = names.setdefault((samples.dtype.kind, samples.tobytes()), f"samples_{len(names)}")
        yield channel, start, name, samples


def waveforms(schedule: Schedule) -> dict[str, np.ndarray]:
    return {name: samples.copy() for _, _, name, samples in _named_segments(schedule)}


def _frame_ends(schedule: Schedule, measurements: Sequence[Marker]) -> dict[str, int]:
    """When each used channel stops: at the first measurement of one of its qubits, or the end."""
    first = {marker.qubits[0]: marker.start for marker in reversed(measurements)}
    used = set(schedule.channels)
    return {
        channel.name: min(first.get(qubit, schedule.num_samples) for qubit in channel.qubits)
        for channel in schedule.device.channels
        if channel.name in used
    }


def _qubit_clocks(schedule: Schedule, ends: dict[str, int]) -> dict[int, int]:
    """How far its frames take each qubit."""
    clocks: dict[int, int] = defaultdict(int)
    for channel in schedule.device.channels:
        for qubit in channel.qubits:
            clocks[qubit] = max(clocks[qubit], ends.get(channel.name, 0))
    return clocks


def program(schedule: Schedule, *, extern: bool) -> str:
    oqpy = require("oqpy", extra="openpulse")
    measurements, dt_ns = final_measurements(schedule), schedule.device.dt_ns
    identifiers, result = _identifiers(schedule), oqpy.Program()
    ends = _frame_ends(schedule, measurements)
    frames = {
        name: oqpy.FrameVar(
            oqpy.PortVar(f"port_{identifiers[name]}"), 0.0, 0.0, f"frame_{identifiers[name]}"
        )
        for name in ends
    }
    bits = _declare_bits(oqpy, result, schedule)
    shapes, plays, readouts = {}, defaultdict(list), defaultdict(list)
    for channel, start, name, samples in _named_segments(schedule):
        if name not in shapes:
            value = oqpy.declare_waveform_generator(name, [])() if extern else samples.tolist()
            shapes[name] = oqpy.WaveformVar(value, name.replace("samples", "waveform"))
        plays[ends[channel]].append((channel, start, len(samples), shapes[name]))
    for marker in measurements:
        readouts[marker.start].append(marker)

    def wait(samples: int, where: Any) -> None:
        if samples > 0:
            result.delay(samples * dt_ns * 1e-9, where)

    qubit_clocks = _qubit_clocks(schedule, ends)
    for time in sorted({*ends.values(), *readouts}):
        if clocks := {channel: 0 for channel, end in ends.items() if end == time}:
            with oqpy.Cal(result):
                for channel, start, length, shape in plays[time]:
                    wait(start - clocks[channel], frames[channel])
                    result.play(frames[channel], shape)
                    clocks[channel] = start + length
                for channel, clock in clocks.items():
                    wait(time - clock, frames[channel])
        if qubits := sorted({marker.qubits[0] for marker in readouts[time]}):
            for qubit in qubits:
                wait(time - qubit_clocks[qubit], oqpy.PhysicalQubits[qubit])
            result.barrier([oqpy.PhysicalQubits[qubit] for qubit in qubits])
        for marker in readouts[time]:
            result.measure(oqpy.PhysicalQubits[marker.qubits[0]], bits[marker.clbits[0]])
            qubit_clocks[marker.qubits[0]] = time + marker.length
    version, _, body = str(result.to_qasm(encal_declarations=True)).partition("\n")
    # The language leaves a port's sample time to the vendor, and has no statement for it.
    return (
        f"{version}\n// Sample time: dt = {dt_ns!r} ns. Every port must play at this rate.\n"
        f"// A frame of frequency f plays Re[s(t) exp(2 pi i f t)] for the samples s.\n{body}\n"
    )
