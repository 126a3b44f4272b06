"""A schedule's channels over time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.patches import Patch, Rectangle

from qiskit_epoc.pulse.events import Branch, Play
from qiskit_epoc.pulse.render import longest_path
from qiskit_epoc.pulse.schedule import Schedule
from qiskit_epoc.support.errors import EpocError
from qiskit_epoc.visualization.canvas import Picture, plain

MAX_CHANNELS = 200
MAX_PULSES = 2000

_HALF_ROW = 0.42
_COLOURS = ("#1f6fb4", "#d9662b", "#2a9d6f", "#8e5bb5", "#c23b5a", "#8a6d3b", "#1499a8", "#66707a")
_TINT = 0.13
_MOST_NUMBERED = 40  # More numbers than this would hide the pulses.
_LEGEND_COLUMNS = 5


def _outline(axes: Axes, rows: Sequence[int], left: float, width: float, **style: Any) -> list[int]:
    """One box around each run of neighbouring rows. Returns the first row of each."""
    ordered = np.sort(rows)
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1) if rows else []
    for run in runs:
        axes.add_patch(Rectangle((left, -run[-1] - 0.46), width, len(run) - 0.08, **style))
    return [run[0] for run in runs]


def _colours(plays: Sequence[Play]) -> list[str]:
    """Each block takes the colour that has been out of use longest, so that neighbours differ."""
    free_from, chosen = dict.fromkeys(_COLOURS, -1), []
    for play in plays:
        chosen.append(colour := min(free_from, key=free_from.__getitem__))
        free_from[colour] = play.start + play.pulse.num_samples
    return chosen


def _number(axes: Axes, number: int, left: float, row: int, colour: str) -> None:
    badge = {"boxstyle": "square,pad=0.15", "facecolor": "white", "edgecolor": colour}
    axes.annotate(
        str(number), (left, 0.46 - row), xytext=(2, -2), textcoords="offset points",
        va="top", color=colour, fontsize=8, fontweight="bold", bbox=badge,
    )  # fmt: skip


def draw(schedule: Schedule, names: Sequence[str], start: int, stop: int) -> Picture:
    dt_ns = schedule.device.dt_ns
    chosen = [channel for channel in schedule.device.channels if channel.name in names]
    chosen.sort(key=lambda channel: (min(channel.qubits), len(channel.qubits)))
    row_of = {channel.name: row for row, channel in enumerate(chosen)}
    events = [event for event in longest_path(schedule) if event.start <= stop]
    plays = [e for e in events if isinstance(e, Play) and e.start + e.pulse.num_samples > start]
    plays = [
        play
        for play in plays
        if play.pulse.num_samples and row_of.keys() & set(play.pulse.channels)
    ]
    if len(chosen) > MAX_CHANNELS or len(plays) > MAX_PULSES:
        raise EpocError(
            f"{len(chosen)} channels with {len(plays)} pulses are too many to draw; the limits are "
            f"{MAX_CHANNELS} and {MAX_PULSES}. Pass channels, or start_ns and stop_ns."
        )
    plays.sort(key=lambda play: play.start)

    figure = Picture(figsize=(11, 1.8 + 0.32 * max(len(chosen), 3)), layout="constrained")
    axes = figure.subplots()
    for row in range(len(chosen)):
        axes.axhline(-row, color="0.85", linewidth=0.6, zorder=0)
    readout = {"facecolor": "#f2d56b", "edgecolor": "#b8941f", "alpha": 0.7, "linewidth": 1.5}
    branch = {"fill": False, "edgecolor": "#b03060", "linestyle": "--"}
    legend: dict[str, dict[str, Any]] = {}
    for number, (play, colour) in enumerate(zip(plays, _colours(plays), strict=True), 1):
        block = {"facecolor": to_rgba(colour, _TINT), "edgecolor": colour, "linewidth": 1.0}
        if len(plays) <= len(_COLOURS):
            legend[f"Block {number}, qubits {', '.join(map(str, sorted(play.pulse.qubits)))}"] = (
                block
            )
        else:
            legend.setdefault("a block has one colour", block)
        times = (play.start + np.arange(play.pulse.num_samples + 1)) * dt_ns
        rows = []
        for name, samples in play.waveforms(schedule.device).items():
            if name in row_of:
                rows.append(row := row_of[name])
                heights = _HALF_ROW * samples.real - row
                axes.stairs(heights, times, baseline=-row, fill=True, color=colour)
                if np.iscomplexobj(samples):
                    legend["Q (I is filled)"] = {"fill": False, "edgecolor": "black"}
                    heights = _HALF_ROW * samples.imag - row
                    axes.stairs(heights, times, baseline=-row, color="black", linewidth=0.7)
        for row in _outline(axes, rows, times[0], times[-1] - times[0], **block):
            if len(plays) <= _MOST_NUMBERED:
                _number(axes, number, max(times[0], start * dt_ns), row, colour)
    for event in events:
        if isinstance(event, Branch):
            legend["branch (longest arm)"] = branch
            _outline(axes, range(len(chosen)), event.start * dt_ns, event.length * dt_ns, **branch)
        elif not isinstance(event, Play) and event.qubits:
            legend["measurement or reset"] = readout
            rows = [row for row, channel in enumerate(chosen) if channel.qubits == event.qubits]
            _outline(axes, rows, event.start * dt_ns, event.length * dt_ns, **readout)

    margin = 0.01 * max(stop - start, 1)
    axes.set_xlim((start - margin) * dt_ns, (stop + margin) * dt_ns)
    axes.set_ylim(0.4 - max(len(chosen), 1), 0.6)
    axes.set_yticks(-np.arange(len(chosen)), [plain(channel.name) for channel in chosen])
    axes.set_xlabel("Time (ns)")
    axes.set_ylabel("Channel (each row spans −1 to 1)")
    axes.set_title(
        f"{schedule.duration_ns:g} ns, estimated fidelity {schedule.estimated_fidelity:.4f}",
        loc="left",
    )
    handles = [Patch(label=label, **style) for label, style in legend.items()]
    if handles:
        figure.legend(
            handles=handles, loc="outside lower center", ncols=_LEGEND_COLUMNS, frameon=False
        )
    return figure
