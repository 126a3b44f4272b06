"""A Pareto front, and a path on the Bloch sphere."""

from __future__ import annotations

from typing import Any

import numpy as np

from qiskit_epoc.visualization.canvas import Picture


def draw_front(energies: Any, infidelities: Any, weights: Any, *, drift: bool) -> Picture:
    figure = Picture(layout="constrained")
    axes, infidelities = figure.subplots(), np.maximum(infidelities, 1e-9)
    axes.semilogy(energies, infidelities, color="0.75", zorder=0)
    points = axes.scatter(energies, infidelities, c=weights, marker="D")
    figure.colorbar(points, label="Energy weight")
    axes.set_xlabel(f"Energetic cost {'with' if drift else 'without'} drift (rad)")
    axes.set_ylabel("Infidelity")
    return figure


def draw_path(points: np.ndarray, length_rad: float, geodesic_rad: float) -> Picture:
    figure = Picture(figsize=(5, 5), layout="constrained")
    axes: Any = figure.add_subplot(projection="3d")
    azimuth, polar = np.meshgrid(np.linspace(0, 2 * np.pi, 49), np.linspace(0, np.pi, 25))
    sphere = np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)
    axes.plot_wireframe(*sphere, rstride=4, cstride=6, color="0.85", linewidth=0.6)
    axes.plot(*points.T, color="#1f6fb4", linewidth=2, label="path")
    for point, colour, label in ((points[0], "#2a9d6f", "start"), (points[-1], "#d9662b", "end")):
        radius = np.transpose([np.zeros(3), point])
        axes.plot(*radius, "o-", markevery=[1], color=colour, label=label)
    axes.set(xlabel="X", ylabel="Y", zlabel="Z", xticks=[-1, 1], yticks=[-1, 1], zticks=[-1, 1])
    axes.set_box_aspect((1, 1, 1))
    axes.set_title(f"Length {length_rad:.3f} rad; geodesic {geodesic_rad:.3f} rad")
    axes.legend(loc="upper left")
    return figure
