"""The passes, each usable alone in a ``PassManager``."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from qiskit.converters import dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import CouplingMap, Target, TransformationPass

from qiskit_epoc.circuit import ops
from qiskit_epoc.circuit.greedy import greedy_blocks
from qiskit_epoc.circuit.parameters import is_ahead
from qiskit_epoc.circuit.tape import Tape
from qiskit_epoc.control.chips.prices import least_share
from qiskit_epoc.planning.overlap import overlapped
from qiskit_epoc.planning.pipeline import Pipeline, Recipe, recipe_for
from qiskit_epoc.planning.plan_cache import remembered
from qiskit_epoc.planning.unroute import Moves
from qiskit_epoc.pulse.report import Ledger
from qiskit_epoc.rewriting.stages import optimize_zx, synthesise
from qiskit_epoc.rewriting.synthesis import Budget, Synthesiser
from qiskit_epoc.scheduling.attach import attach_pulses
from qiskit_epoc.scheduling.holds import around_holds, paused
from qiskit_epoc.scheduling.idling import own_start_times
from qiskit_epoc.scheduling.timing import length_of, start_times
from qiskit_epoc.support import checks
from qiskit_epoc.transpiler import convert
from qiskit_epoc.transpiler.gate_basis import two_qubit_gates
from qiskit_epoc.transpiler.gate_pipeline import coupling_test, named_cx
from qiskit_epoc.transpiler.layout import update_layout, wire_names
from qiskit_epoc.transpiler.target import epoc_target

__all__ = [
    "GreedyBlocks",
    "RegroupBlocks",
    "RouteBlocks",
    "SchedulePulses",
    "VugSynthesis",
    "ZXOptimization",
]

_FORECAST_DOUBT = 1.15  # A chip's plan that is forecast to lose by less may still win.


def _each_body(dag: DAGCircuit, change: Callable[[list[ops.Op]], list[ops.Op]]) -> DAGCircuit:
    return convert.rewritten(dag, ops.transform(convert.read_dag(dag), change))


class ZXOptimization(TransformationPass):
    """Rewrite regions of up to 8 qubits with the ZX-calculus, where that saves two-qubit gates.

    Regions with two-qubit gates other than CX, CZ and SWAP stay as they are. With a
    ``coupling_map``, a rewrite is kept only if it fits. ``thorough`` tries the slow rewrites on
    every region.
    """

    def __init__(self, coupling_map: CouplingMap | None = None, *, thorough: bool = True) -> None:
        super().__init__()
        self._coupling_map, self._thorough = coupling_map, thorough

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        allows = coupling_test(self._coupling_map)
        return _each_body(
            dag, lambda body: optimize_zx(body, allows, two_qubit_gates, thorough=self._thorough)
        )


class VugSynthesis(TransformationPass):
    """Resynthesise pieces of up to ``max_qubits`` qubits from variable unitary gates.

    With ``use_cx`` the result has CX and one-qubit unitaries, and otherwise two-qubit unitaries.
    A piece stays as it is if a search of ``max_nodes`` circuits finds none with fewer.
    """

    def __init__(
        self,
        coupling_map: CouplingMap | None = None,
        *,
        max_qubits: int = 3,
        max_nodes: int = 40,
        use_cx: bool = False,
    ) -> None:
        super().__init__()
        self._coupling_map, self._use_cx = coupling_map, use_cx
        self._max_qubits = checks.integer("max_qubits", max_qubits, 3, 4)
        self._max_nodes = checks.integer("max_nodes", max_nodes, 1)

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        allows = coupling_test(self._coupling_map)
        budget = Budget(self._max_nodes, searches=sys.maxsize)
        synthesiser = Synthesiser(allows, budget, with_cx=self._use_cx)
        return _each_body(
            dag, lambda body: named_cx(synthesise(body, synthesiser, self._max_qubits))
        )


class GreedyBlocks(TransformationPass):
    """Merge gates into unitaries on up to ``max_qubits`` qubits, with no regard for time."""

    def __init__(self, max_qubits: int = 3) -> None:
        super().__init__()
        self._max_qubits = checks.integer("max_qubits", max_qubits, 1, 4)

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        return _each_body(dag, lambda body: greedy_blocks(body, self._max_qubits))


class _Plan(NamedTuple):
    pipeline: Pipeline
    is_ahead: bool
    blocks: list[ops.Op]
    moves: Moves | None
    efforts: dict[int, int]


class RunPipeline(TransformationPass):
    """The stages of ``recipe``, and then the pulses if ``solve`` is set."""

    def __init__(self, target: Target, recipe: Recipe, seed: int = 0, solve: bool = True) -> None:
        super().__init__()
        self._target = epoc_target(target, type(self).__name__)
        self._recipe, self._seed, self._solve = recipe, checks.integer("seed", seed), solve

    def _planned(self, recipe: Recipe, dag: DAGCircuit) -> _Plan:
        pipeline, source = Pipeline(self._target, recipe, self._seed), convert.read_dag(dag)
        found = remembered(pipeline, source, wire_names(self.property_set, dag))
        return _Plan(pipeline, is_ahead(source), *found)

    def _solved(self, plan: _Plan) -> tuple[float, list[ops.Op], Moves | None]:
        """The ns that the blocks take, with their pulses and their moves."""
        pipeline = plan.pipeline
        ledger, shorten = Ledger(stages=pipeline.stages, is_ahead=plan.is_ahead), None
        if (overlap := pipeline.recipe.overlap) and not ledger.is_ahead:
            # Unbound angles leave the timing open.
            shorten = partial(overlapped, context=self._target, ledger=ledger, effort=overlap)
        tape = attach_pulses(Tape.of(plan.blocks), self._target, ledger, plan.efforts, shorten)
        tape = paused(tape, self._target)
        duration_ns = start_times(tape, self._target)[1] * self._target.device.dt_ns
        pipeline.record("pulses", blocks := tape.ops(), duration_ns)
        return duration_ns, blocks, plan.moves

    def _compiled(self, dag: DAGCircuit) -> tuple[list[ops.Op], Moves | None]:
        plan = self._planned(self._recipe, dag)
        if not self._solve:
            return plan.blocks, plan.moves
        blocks = (op for op in ops.walk(plan.blocks) if op.matrix is not None)
        if self._target.device.figures is None or all(len(op.qubits) < 3 for op in blocks):
            return self._solved(plan)[1:]
        # A chip's wide blocks are hard to price, and its pairs are quick to solve.
        pairs = self._planned(replace(self._recipe, max_qubits=2), dag)
        forecast = plan.pipeline.forecast
        wide_ns, pairs_ns = (forecast.total_ns(p.blocks) * forecast.scale for p in (plan, pairs))
        if wide_ns > _FORECAST_DOUBT * pairs_ns:
            return self._solved(pairs)[1:]
        found = [self._solved(plan)]
        if found[0][0] > least_share(self._target.device.hamiltonian) * pairs_ns:
            found.append(self._solved(pairs))
        return min(found, key=lambda each: each[0])[1:]

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        blocks, moves = self._compiled(dag)
        if moves is not None:
            update_layout(self.property_set, dag, moves)
        return convert.rewritten(dag, blocks)


def _search_only(target: Target, level: int, **freedom: bool) -> Recipe:
    level = checks.integer("level", level, 1, 3)
    recipe = recipe_for(epoc_target(target, "Regrouping"), level, **freedom)
    return replace(recipe, resynthesis=False, zx=False, synthesis=False, flexible=False)


class RegroupBlocks(RunPipeline):
    """Group a routed circuit into the unitaries with the shortest predicted schedule."""

    def __init__(self, target: Target, *, level: int = 2, seed: int = 0) -> None:
        recipe = _search_only(target, level, may_move=False, may_place=False)
        super().__init__(target, recipe, seed, solve=False)


class RouteBlocks(RunPipeline):
    """Group a routed circuit into unitaries and route those afresh, keeping the layout true.

    With ``keep_layout`` every qubit starts where it did.
    """

    def __init__(
        self, target: Target, *, level: int = 2, keep_layout: bool = False, seed: int = 0
    ) -> None:
        recipe = _search_only(target, level, may_move=True, may_place=not keep_layout)
        super().__init__(target, recipe, seed, solve=False)


class SchedulePulses(TransformationPass):
    """Give every gate a pulse, and start it as early as it can."""

    def __init__(self, target: Target) -> None:
        super().__init__()
        self._target = epoc_target(target, "Scheduling pulses")

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        tape = convert.read_tape(dag_to_circuit(dag, copy_operations=False))
        tape = attach_pulses(tape, self._target, Ledger(is_ahead=is_ahead(tape.kinds)))
        tape = around_holds(tape, self._target)
        pulsed, (starts, end) = tape.ops(), own_start_times(tape, self._target)
        result = dag.copy_empty_like()
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            nodes = convert.write(
                map(self._with_duration, pulsed) if convert.QISKIT_1 else pulsed, result
            )
            if hasattr(DAGCircuit, "duration"):  # Until Qiskit 3, the timeline drawer reads it.
                result.duration, result.unit = end, "dt"
        self.property_set["time_unit"] = "dt"
        self.property_set["node_start_time"] = dict(zip(nodes, starts.tolist(), strict=True))
        return result

    def _with_duration(self, op: ops.Op) -> ops.Op:
        """Qiskit 1 keeps durations on the instructions."""
        if op.name in ("delay", "barrier") or op.scope is not None:
            return op
        operation = op.operation if op.operation.mutable else op.operation.to_mutable()
        operation.duration = length_of(op, self._target)
        return replace(op, operation=operation)
