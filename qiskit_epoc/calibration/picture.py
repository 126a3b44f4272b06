"""Counts against the fit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from qiskit_epoc.calibration.fit import Comparison
from qiskit_epoc.visualization.canvas import Picture

_NAMED_GROUPS = 8  # Those that fit worst get a colour each.


def draw(comparisons: Sequence[Comparison]) -> Picture:
    figure = Picture(figsize=(10, 4.2), layout="constrained")
    chances, residuals = figure.subplots(1, 2)
    chances.axline((0, 0), (1, 1), color="0.75", zorder=0)
    residuals.axhspan(-3, 3, color="0.93", zorder=0)
    worst_first = sorted(comparisons, key=lambda each: -each.misfit)
    for rank, each in enumerate(worst_first):
        name = f"{list(each.qubits)}{', not fitted' if each.is_check else ''}: {each.misfit:.1f}"
        is_named = rank < _NAMED_GROUPS
        style = {"s": 14, "marker": "x" if each.is_check else "o", "linewidths": 0.8, "alpha": 0.7}
        style |= {"color": f"C{rank}" if is_named else "0.6", "zorder": 1 + is_named}
        chances.scatter(each.predicted, each.measured, label=name if is_named else None, **style)
        durations = np.broadcast_to(each.durations_ns[:, None], each.residuals.shape)
        residuals.scatter(durations, -each.residuals, **style)
    chances.set(xlabel="Fitted chance of each outcome", ylabel="Its share of the shots")
    chances.legend(title="Qubits: misfit", fontsize="small")
    lengths = np.concatenate([each.durations_ns for each in comparisons])
    decade = 10 ** np.floor(np.log10(min(lengths[lengths > 0], default=1.0)))
    residuals.set_xscale("symlog", linthresh=decade, linscale=0.3)
    residuals.set(xlabel="Length of the experiment (ns)", ylabel="Counts less fit (σ)")
    return figure
