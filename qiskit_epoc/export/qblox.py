"""Sequences for Qblox: one sequencer per channel, in Q1ASM.

With modulation on, a sequencer plays (path 0 + i·path 1)·exp(i(ωt + phase))/√2. So the paths are
the parts of a line's samples, and a stored pulse is turned by the oscillator's phase.
"""

from __future__ import annotations

import math
from itertools import pairwise
from typing import Any

import numpy as np

from qiskit_epoc.device.instruments import INSTRUMENTS
from qiskit_epoc.export import limits
from qiskit_epoc.export.score import Run, Score, Stretch, add_stretch
from qiskit_epoc.pulse.memory import Memory
from qiskit_epoc.support import checks
from qiskit_epoc.support.errors import EpocError

QBLOX = INSTRUMENTS["qblox"]
_MAX_WAVEFORMS, _MAX_INSTRUCTIONS = 1024, 16_384
_PHASE_STEPS = 10**9  # In one turn.
_SHORTEST_NS, _LONGEST_NS = 4, 65_532  # Of one instruction.
_WAITS_IN_A_ROW = 4  # More take fewer instructions as a loop.


def _spaced(stretches: list[Stretch]) -> list[Stretch]:
    """Join those that start too soon after the last for the processor to keep up."""
    spaced: list[Stretch] = []
    for start, samples in stretches:
        if 0 < start < _SHORTEST_NS:
            start, samples = 0, np.pad(samples, (start, 0))
        instructions = 2 if np.iscomplexobj(samples) else 1
        add_stretch(spaced, Stretch(start, samples), instructions * _SHORTEST_NS)
    return spaced


def _hold(lines: list[str], instruction: str, duration_ns: int, busy_ns: int) -> None:
    """Add a timed instruction, which is busy for ``busy_ns``, and wait out ``duration_ns``."""
    own = max(busy_ns, _SHORTEST_NS)
    own = duration_ns if duration_ns - own < _SHORTEST_NS else own
    lines.append(f"{instruction}{own}")
    count, rest = divmod(duration_ns - own, _LONGEST_NS)
    waits = [rest] if rest else []
    if 0 < rest < _SHORTEST_NS:
        count, waits = count - 1, [_LONGEST_NS - _SHORTEST_NS, rest + _SHORTEST_NS]
    if count > _WAITS_IN_A_ROW:
        label = f"idle{len(lines)}"
        lines += [f"move {count},R1", f"{label}: wait {_LONGEST_NS}", f"loop R1,@{label}"]
    else:
        waits += [_LONGEST_NS] * count
    lines += [f"wait {each}" for each in waits]


def _waveforms(score: Score, channel: str, memory: Memory) -> tuple[dict[str, Any], list[str]]:
    """The table of waveforms, and each stored pulse's two indices in it."""
    limits.check_memory(score, channel, memory, QBLOX)
    rows: list[np.ndarray] = []
    pairs = []
    for samples in memory.waveforms:
        if np.iscomplexobj(samples):
            pairs.append(f"{len(rows)},{len(rows) + 1}")
            samples = limits.within_range(channel, samples)
            rows += [samples.real, samples.imag]
        else:
            # A play needs a waveform for each path, so a real channel's first is silence.
            rows += [] if rows else [np.zeros(_SHORTEST_NS)]
            pairs.append(f"{len(rows)},0")
            rows.append(limits.within_range(channel, samples))
    if len(rows) > _MAX_WAVEFORMS:
        raise limits.too_much(score, channel, f"{len(rows):,} waveforms", _MAX_WAVEFORMS, QBLOX)
    table = {f"samples_{k}": {"data": row.tolist(), "index": k} for k, row in enumerate(rows)}
    return table, pairs


def _sequence(
    score: Score, channel: str, stretches: list[Stretch], end: int, shots: int
) -> dict[str, Any]:
    memory = Memory()
    stored = [memory.store(stretch.samples) for stretch in stretches]
    waveforms, pairs = _waveforms(score, channel, memory)
    # The reset takes effect with the next timed instruction, which is the schedule's start.
    lines = [f"move {shots},R0", f"wait_sync {_SHORTEST_NS}", "shot: reset_ph"]
    starts, phase = [*(stretch.start for stretch in stretches), end], 0
    if starts[0]:
        _hold(lines, "upd_param ", starts[0], 0)
    for (start, following), (index, angle) in zip(pairwise(starts), stored, strict=True):
        wanted = round(angle / math.tau * _PHASE_STEPS)
        if turn := (wanted - phase) % _PHASE_STEPS:
            lines.append(f"set_ph_delta {turn}")
        phase, busy = wanted, len(memory.waveforms[index])
        _hold(lines, f"play {pairs[index]},", following - start, busy)
    lines += ["loop R0,@shot"] * (shots > 1) + ["stop"]
    # Newer firmware assembles a loop into two instructions.
    if (count := len(lines) + sum(line.startswith("loop") for line in lines)) > _MAX_INSTRUCTIONS:
        raise EpocError(
            f"Channel {channel!r} needs {count:,} instructions, and {QBLOX.title} holds "
            f"{_MAX_INSTRUCTIONS:,}. Shorten the circuit, or raise max_block_qubits."
        )
    return {"waveforms": waveforms, "weights": {}, "acquisitions": {}, "program": "\n".join(lines)}


def sequences(score: Score, *, shots: int, rest_ns: float) -> dict[str, dict[str, Any]]:
    schedule, run = score.schedule, score.parts[0]
    shots = checks.integer("shots", shots, 1, 2**32 - 1)
    period_ns = limits.period_ns(schedule.duration_ns, rest_ns)
    limits.check_rate(schedule.device.dt_ns, score.channels, QBLOX)
    if len(score.parts) > 1:
        what = "store" if score.parts[1].kind == "store" else "branch"  # type: ignore[union-attr]
        raise EpocError(
            f"The schedule has a {what}, and these sequences take no decisions. "
            "Use to_laboneq or to_openpulse."
        )
    assert isinstance(run, Run)
    limits.check_resets(schedule, QBLOX)
    rows = {name: _spaced(run.stretches.get(name, [])) for name in score.channels}
    last_start = max((row[-1].start for row in rows.values() if row), default=0)
    end = period_ns if shots > 1 else max(run.length, last_start + _SHORTEST_NS)
    return {name: _sequence(score, name, row, end, shots) for name, row in rows.items()}
