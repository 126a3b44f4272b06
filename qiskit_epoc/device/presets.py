"""Ready-made devices, each as the arguments of ``Device``."""

from __future__ import annotations

from typing import Any

import numpy as np

from qiskit_epoc.device.terms import Channel, Term
from qiskit_epoc.support.errors import EpocError


def topology(coupling_map: Any) -> tuple[int, list[tuple[int, int]]]:
    """The number of qubits and the undirected edges of a Qiskit ``CouplingMap``."""
    if not hasattr(coupling_map, "get_edges"):
        raise EpocError(
            f"coupling_map must be a CouplingMap; got {type(coupling_map).__name__}. "
            "Try qiskit.transpiler.CouplingMap.from_grid(3, 2)."
        )
    edges = {(min(edge), max(edge)) for edge in coupling_map.get_edges()}
    return coupling_map.size(), sorted(edges)


def gmon(count: int, edges: list[tuple[int, int]]) -> dict[str, Any]:
    channels = [
        Channel(name=f"{letter}{qubit}", qubits=(qubit,), operator=operator, strength_ghz=strength)
        for qubit in range(count)
        for letter, operator, strength in (("x", "X", 0.1), ("z", "n", 1.5))
    ]
    channels += [
        Channel(name=f"g{a}_{b}", qubits=(a, b), operator="XX", strength_ghz=0.05) for a, b in edges
    ]
    noise = {"t1_ns": 20_000.0, "t2_ns": 15_000.0, "readout_error": 0.01}
    return {"name": "gmon", "levels": (2,) * count, "dt_ns": 0.05, "channels": channels, **noise}


def transmon(
    count: int, edges: list[tuple[int, int]], spread: float = 0.0, seed: int = 0, levels: int = 3
) -> dict[str, Any]:
    rng = np.random.default_rng(seed)

    def near(typical: float) -> float:
        return typical * (1 + spread * rng.uniform(-1, 1))

    def pair(
        name: str, qubits: tuple[int, ...], raising: str, lowering: str, ghz: float
    ) -> Channel:
        return Channel(
            name=name,
            qubits=qubits,
            operator=f"{raising} + {lowering}",
            quadrature=f"1j*({raising} - {lowering})",
            strength_ghz=near(ghz),
        )

    drives = [pair(f"d{qubit}", (qubit,), "adag", "a", 0.025) for qubit in range(count)]
    couplers = [pair(f"g{a}_{b}", (a, b), f"adag{a}*a{b}", f"a{a}*adag{b}", 0.02) for a, b in edges]
    return {
        "name": "transmon",
        "levels": (levels,) * count,
        "dt_ns": 0.5,
        "channels": drives + couplers,
        "drift": [
            Term(qubits=(q,), operator="n*(n - 1)/2", strength_ghz=near(-0.2)) for q in range(count)
        ],
        "bandwidth_ghz": 0.4,
        "granularity": 4,
        "min_samples": 16,
        "virtual_z": True,
        "measure_ns": 500.0,
        "reset_ns": 200.0,
        "t1_ns": [near(50_000.0) for _ in range(count)],
        "t2_ns": [near(40_000.0) for _ in range(count)],
        "readout_error": [near(0.01) for _ in range(count)],
    }
