"""Ready-made devices, each as the arguments of ``Device``."""

from __future__ import annotations

from typing import Any

import numpy as np

from qiskit_epoc.device.terms import Channel
from qiskit_epoc.errors import EpocError


def topology(coupling_map: Any) -> tuple[int, list[tuple[int, int]]]:
    """The number of qubits and the undirected edges of a Qiskit ``CouplingMap``."""
    if not hasattr(coupling_map, "get_edges"):
        raise EpocError(
            f"coupling_map must be a CouplingMap; got {type(coupling_map).__name__}. "
            "Try qiskit.transpiler.CouplingMap.from_grid(3, 2)."
        )
    edges = {(min(edge), max(edge)) for edge in coupling_map.get_edges()}
    return coupling_map.size(), sorted(edges)


def gmon(coupling_map: Any) -> dict[str, Any]:
    count, edges = topology(coupling_map)
    x, excited = np.array([[0, 1], [1, 0]]), np.diag([0, 1])
    channels = [
        Channel(name=f"{letter}{qubit}", qubits=(qubit,), operator=operator, strength_ghz=strength)
        for qubit in range(count)
        for letter, operator, strength in (("x", x, 0.1), ("z", excited, 1.5))
    ]
    channels += [
        Channel(name=f"g{a}_{b}", qubits=(a, b), operator=np.kron(x, x), strength_ghz=0.05)
        for a, b in edges
    ]
    return {"name": "gmon", "levels": (2,) * count, "dt_ns": 0.05, "channels": channels}
