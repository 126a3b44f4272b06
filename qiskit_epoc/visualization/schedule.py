"""A schedule's channels over time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch, Rectangle

from qiskit_epoc.support.errors import EpocError
from qiskit_epoc.pulse.events import Branch, Play
from qiskit_epoc.pulse.render import longest_path
from qiskit_epoc.pulse.schedule import Schedule
from qiskit_epoc.visualization.canvas import Picture, plain

MAX_CHANNELS = 200
MAX_PULSES = 2000

_HALF_ROW = 0.42
_COLOURS = ("#1f6fb4", "#2a9d6f", "#8e5bb5")
_COUPLER_COLOUR = "#d9662b"


def _outline(axes: Axes, rows: Sequence[int], left: float, width: float, **style: Any) -> None:
    """One box around each run of neighbouring rows."""
    ordered = np.sort(rows)
    for run in np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1) if rows else ():
        axes.add_patch(Rectangle((left, -run[-1] - 0.48), width, len(run) - 0.04, **style))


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
    colours = [
        _COUPLER_COLOUR
        if len(channel.qubits) > 1
        else _COLOURS[sum(other.qubits == channel.qubits for other in chosen[:row]) % len(_COLOURS)]
        for row, channel in enumerate(chosen)
    ]

    figure = Picture(figsize=(11, 1.5 + 0.32 * max(len(chosen), 3)), layout="constrained")
    axes = figure.subplots()
    for row in range(len(chosen)):
        axes.axhline(-row, color="0.85", linewidth=0.6, zorder=0)
    block = {"facecolor": (0.5, 0.5, 0.5, 0.07), "edgecolor": "0.35", "linewidth": 0.8}
    readout = {"facecolor": "#f2d56b", "edgecolor": "#b8941f", "alpha": 0.7, "linewidth": 1.5}
    branch = {"fill": False, "edgecolor": "#b03060", "linestyle": "--"}
    legend: dict[str, dict[str, Any]] = {"block": block}
    for play in plays:
        times = (play.start + np.arange(play.pulse.num_samples + 1)) * dt_ns
        rows = []
        for name, samples in play.waveforms(schedule.device).items():
            if name in row_of:
                rows.append(row := row_of[name])
                heights = _HALF_ROW * samples.real - row
                axes.stairs(heights, times, baseline=-row, fill=True, color=colours[row])
                if np.iscomplexobj(samples):
                    legend["Q (I is filled)"] = {"fill": False, "edgecolor": "black"}
                    heights = _HALF_ROW * samples.imag - row
                    axes.stairs(heights, times, baseline=-row, color="black", linewidth=0.7)
        _outline(axes, rows, times[0], times[-1] - times[0], **block)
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
    axes.legend(handles=handles, loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False)
    return figure
