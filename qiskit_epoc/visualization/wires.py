"""A schedule before and after the controller and the wires."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from qiskit_epoc.support.errors import EpocError
from qiskit_epoc.visualization.canvas import Picture, plain

MAX_CHANNELS = 40


def draw(names: Sequence[str], signals: Sequence[Sequence[np.ndarray]], dt_ns: float) -> Picture:
    """``signals`` are each channel's ideal, sent and delivered samples."""
    if not 0 < len(names) <= MAX_CHANNELS:
        raise EpocError(
            f"This plot takes 1 to {MAX_CHANNELS} channels; got {len(names)}. Pass channels."
        )
    figure = Picture(figsize=(12, 1.2 + 1.1 * len(names)), layout="constrained")
    grid = figure.subplots(len(names), 2, sharex=True, squeeze=False, width_ratios=(2, 1))
    for name, (ideal, sent, delivered), (axes, residual) in zip(names, signals, grid, strict=True):
        times = np.arange(len(ideal)) * dt_ns
        steps = {"drawstyle": "steps-post", "linewidth": 0.9}
        axes.fill_between(times, ideal.real, step="post", color="0.82", label="ideal")
        axes.plot(times, sent.real, color="#d9662b", label="sent", **steps)
        axes.plot(times, delivered.real, color="#1f6fb4", label="delivered", **steps)
        residual.plot(times, np.abs(delivered - ideal), color="#1f6fb4", **steps)
        axes.set_ylabel(plain(name) + (" (I)" if np.iscomplexobj(ideal) else ""))
    grid[0, 0].legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
    grid[0, 1].set_title("|delivered − ideal|", fontsize="medium")
    for axes in grid[-1]:
        axes.set_xlabel("Time (ns)")
    return figure
