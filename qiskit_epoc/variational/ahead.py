"""The work that flexible partial compilation does before any value is bound."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from qiskit_epoc.circuit.formula import Formula
from qiskit_epoc.circuit.ops import Op
from qiskit_epoc.circuit.parameters import angle_at, typical
from qiskit_epoc.library.supply import Design, PulseSupply, Request
from qiskit_epoc.library.workers import map_all
from qiskit_epoc.variational.gate import ParametricGate
from qiskit_epoc.variational.tracker import Family, Tuning, tune

# Anchors along each parameter, by how many a block has. With more, no grid is dense enough.
_POINTS = {1: 12, 2: 4}
_TRIAL_STEP, _TRIAL_STEPS = 0.02, 3


def _period(formula: Formula, parameter: Any) -> float:
    """The range in which the slowest of its angles makes a turn, but the fastest four at most."""
    slopes = [
        abs(angle_at(a, lambda p: typical(p) + 1e-3 * (p == parameter)) - angle_at(a)) / 1e-3
        for a in set(formula.angles)
    ]
    moving = [round(slope, 6) for slope in slopes if slope > 1e-6] or [1.0]
    return 2 * np.pi / max(min(moving), max(moving) / 4)


def _anchors(formula: Formula) -> np.ndarray:
    """The block's unitary at typical values, and then on a grid over its parameters' ranges."""
    parameters = sorted(
        {p for angle in formula.angles for p in angle.parameters}, key=lambda p: p.name
    )
    count = _POINTS.get(len(parameters), 0) if formula.constants.shape[1] <= 8 else 0
    axes = [
        _period(formula, p) * ((np.arange(count) + 0.5) / count - 0.5) for p in parameters if count
    ]
    points = [
        {p: typical(p) for p in parameters},
        *(dict(zip(parameters, point, strict=True)) for point in product(*axes) if count),
    ]
    return np.array(
        [
            formula.at([angle_at(angle, point.__getitem__) for angle in formula.angles])
            for point in points
        ]
    )


def _tune(job: tuple[Family, Formula], cancelled: np.ndarray) -> Tuning:
    family, formula = job
    start = np.array([angle_at(angle) for angle in formula.angles])
    return tune(
        family, [formula.at(start + _TRIAL_STEP * (k + 1)) for k in range(_TRIAL_STEPS)], cancelled
    )


def anchor_requests(block: Op, supply: PulseSupply) -> list[Request]:
    """A chip's pulses are too dear for a grid, so there only the typical values get one."""
    assert block.formula is not None
    anchors = _anchors(block.formula)[: None if supply.device.figures is None else 1]
    return [Request(u, block.qubits, effort=1, goal=supply.block_infidelity) for u in anchors]


def parametric_gates(
    blocks: Sequence[tuple[Op, float]],
    anchors: Sequence[list[Request]],
    designs: Sequence[Design],
    supply: PulseSupply,
) -> list[ParametricGate]:
    """A tuned gate for each block and its goal. ``designs`` answer all ``anchors`` in turn."""
    answers, notes, jobs = iter(designs), supply.store.notes, []
    for (op, goal), requests in zip(blocks, anchors, strict=True):
        assert op.formula is not None
        model, names = supply.device.hamiltonian.local(op.qubits)
        waveforms = (supply.place(next(answers), op.qubits).waveforms() for _ in requests)
        rows = [model.to_controls(np.array([w[name] for name in names])) for w in waveforms]
        family = Family(model, goal, np.array([request.unitary for request in requests]), rows)
        jobs.append((f"tuning {op.formula.digest} {model.fingerprint} {goal}", family, op.formula))
    if supply.device.figures is not None:
        return [ParametricGate(formula, family) for _, family, formula in jobs]
    known = {name: notes.get(name) for name, _, _ in jobs}
    missing = {name: (family, formula) for name, family, formula in jobs if known[name] is None}
    tunings = map_all(_tune, list(missing.values()), title="Tuning")
    for name, tuning in zip(missing, tunings, strict=True):
        known[name] = notes[name] = json.dumps(tuning).encode()
    return [
        ParametricGate(formula, replace(family, tuning=Tuning(*json.loads(known[name] or b"[]"))))
        for name, family, formula in jobs
    ]
