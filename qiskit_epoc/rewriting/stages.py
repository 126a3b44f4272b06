"""The two rewriting stages, region by region."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from qiskit_epoc.circuit.ops import Op
from qiskit_epoc.rewriting.partition import rewrite_regions
from qiskit_epoc.rewriting.synthesis import Synthesiser
from qiskit_epoc.rewriting.zx import zx_candidates

# PyZX is slow, so each level rewrites at most this many gates of a circuit.
_ZX_GATES = {False: 5_000, True: 20_000}
_WORTH_KEEPING = 0.98  # Costs are predictions, so a rewrite must gain more than their noise.


def optimize_zx(
    ops: list[Op],
    allows: Callable[[int, int], bool],
    cost: Callable[[list[Op]], float],
    *,
    thorough: bool,
) -> list[Op]:
    """Give each region its cheapest ZX rewrite whose gates are all allowed, if that is cheaper."""
    budget = _ZX_GATES[thorough]

    def best(region: list[Op]) -> list[Op]:
        nonlocal budget
        budget -= len(region)
        fitting = [
            candidate
            for candidate in (zx_candidates(region, thorough) if budget >= 0 else ())
            if all(allows(*op.qubits) for op in candidate if len(op.qubits) == 2)
        ]
        if not fitting:
            return region
        costs = list(map(cost, fitting))
        is_better = min(costs) < _WORTH_KEEPING * cost(region)
        return fitting[costs.index(min(costs))] if is_better else region

    return rewrite_regions(ops, best)


def synthesise(ops: list[Op], synthesiser: Synthesiser, max_qubits: int) -> list[Op]:
    for width in range(3, max_qubits + 1):
        ops = rewrite_regions(ops, partial(synthesiser.rewrite, max_qubits=width))
    return ops


def if_changed(
    stage: Callable[..., list[Op]], **options: Any
) -> Callable[[list[Op]], list[list[Op]]]:
    """``stage`` as a source of candidates, which has none where it changes nothing."""
    return lambda ops: [] if (result := stage(ops, **options)) is ops else [result]
