"""EPOC's synthesis (Algorithm 2): an A* search over circuits of variable unitary gates.

It runs on BQSKit's parts in this process. BQSKit's own compiler opens fixed ports and takes over
Ctrl-C, and its seeds reset NumPy's global generator.
"""

from __future__ import annotations

import heapq
from collections.abc import Sequence
from typing import Any

import numpy as np

from qiskit_epoc.circuit.ops import Op
from qiskit_epoc.support.linalg import infidelity, reorder

_DISTANCE_WEIGHT = 10.0
_FOUND = 1e-9
_Edges = Sequence[tuple[int, int]]


def _template(width: int, layers: _Edges, with_cx: bool) -> Any:
    from bqskit.ir.circuit import Circuit
    from bqskit.ir.gates import CXGate, VariableUnitaryGate

    circuit = Circuit(width)
    for qubit in range(width):
        circuit.append_gate(VariableUnitaryGate(1), qubit)
    for edge in layers:
        circuit.append_gate(CXGate() if with_cx else VariableUnitaryGate(2), edge)
        for qubit in edge if with_cx else ():
            circuit.append_gate(VariableUnitaryGate(1), qubit)
    return circuit


def _fit(circuit: Any, target: Any, start: np.ndarray, sweeps: tuple[int, int]) -> np.ndarray:
    from bqskit.ir.opt.instantiaters import QFactor

    fitter = QFactor(
        min_iters=sweeps[0], max_iters=sweeps[1], diff_tol_r=1e-3, dist_tol=_FOUND / 10
    )
    return np.asarray(fitter.instantiate(circuit, target, start))


def qsearch(
    unitary: np.ndarray, edges: _Edges, most_gates: int, max_nodes: int, with_cx: bool
) -> list[Op] | None:
    """A circuit for ``unitary`` up to phase, with at most ``most_gates`` gates on ``edges``.

    The two-qubit gates are CX, or else any unitary. The budget counts nodes, so results repeat.
    """
    from bqskit.qis import UnitaryMatrix

    width, rng = len(unitary).bit_length() - 1, np.random.default_rng(0)
    target = UnitaryMatrix(reorder(unitary, range(width)[::-1]), check_arguments=False)
    frontier: list[tuple[float, tuple[tuple[int, int], ...]]] = []
    successors: list[tuple[tuple[int, int], ...]] = [()]
    for _ in range(max_nodes):
        while not successors and frontier:
            _, layers = heapq.heappop(frontier)
            repeats = 3 if with_cx else 1  # More gates in a row on one edge add nothing.
            successors = [(*layers, e) for e in edges if layers[-repeats:] != (e,) * repeats]
        if not successors:
            break
        layers = successors.pop()
        circuit = _template(width, layers, with_cx)
        values = _fit(circuit, target, rng.normal(size=circuit.num_params), (10, 1000))
        error = infidelity(target.numpy, circuit.get_unitary(values).numpy)
        if error < _FOUND:
            # The fitter cannot see errors below 1e-8, but further sweeps still remove them.
            for sweeps in (30, 200, 1500):
                values = _fit(circuit, target, values, (sweeps, sweeps))
                ratio = target.numpy.conj().T @ circuit.get_unitary(values).numpy
                if np.abs(ratio - ratio[0, 0] * np.eye(len(ratio))).max() < 1e-12:
                    break
            circuit.set_params(values)
            return [Op(tuple(op.location)[::-1], op.get_unitary().numpy) for op in circuit]
        if len(layers) < most_gates:
            heapq.heappush(frontier, (_DISTANCE_WEIGHT * error**0.5 + len(layers), layers))
    return None
