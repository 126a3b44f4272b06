"""The work that flexible partial compilation does before any value is bound."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from qiskit_epoc.library.supply import Ledger, PulseSupply, Request
from qiskit_epoc.library.workers import map_all
from qiskit_epoc.transpiler.gates import ParametricGate
from qiskit_epoc.transpiler.ops import Op
from qiskit_epoc.transpiler.parameters import angle_at, typical
from qiskit_epoc.variational.formula import Formula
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


def compile_ahead(
    blocks: Sequence[tuple[Op, int]], pulses: int, supply: PulseSupply, ledger: Ledger
) -> list[ParametricGate]:
    """A gate for each block and its number of uses, with anchors and tuning from the library."""
    jobs = [(op.formula, op.qubits, uses) for op, uses in blocks if op.formula is not None]
    if not jobs:
        return []
    anchors = [_anchors(formula) for formula, _, _ in jobs]
    requests = [
        Request(unitary, qubits, effort=1, goal=supply.block_infidelity)
        for (_, qubits, _), unitaries in zip(jobs, anchors, strict=True)
        for unitary in unitaries
    ]
    designs, families = iter(supply.obtain(requests, ledger)), []
    for (_, qubits, uses), unitaries in zip(jobs, anchors, strict=True):
        model, names = supply.device._hamiltonian.local(qubits)
        waveforms = (supply.place(next(designs), qubits).waveforms() for _ in unitaries)
        rows = [model.to_controls(np.array([w[name] for name in names])) for w in waveforms]
        families.append(Family(model, supply.goal(uses, pulses), unitaries, rows))

    notes, pairs = (
        supply.store.notes,
        [(family, job[0]) for family, job in zip(families, jobs, strict=True)],
    )
    names_of = [
        f"tuning {formula.digest} {family.model.fingerprint} {family.goal}"
        for family, formula in pairs
    ]
    known = {name: notes.get(name) for name in names_of}
    missing = {
        name: pair for name, pair in zip(names_of, pairs, strict=True) if known[name] is None
    }
    for name, tuning in zip(
        missing, map_all(_tune, list(missing.values()), title="Tuning"), strict=True
    ):
        known[name] = notes[name] = json.dumps(tuning).encode()
    return [
        ParametricGate(formula, replace(family, tuning=Tuning(*json.loads(known[name] or b"[]"))))
        for name, (family, formula) in zip(names_of, pairs, strict=True)
    ]
