"""Rewriting for ordinary gate backends, where it aims at fewer two-qubit gates."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

from qiskit.circuit import QuantumCircuit
from qiskit.circuit.library import CXGate, SwapGate
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import (
    AnalysisPass,
    PassManager,
    TransformationPass,
    TranspilerError,
    preset_passmanagers,
)

from qiskit_epoc.circuit.greedy import greedy_groups
from qiskit_epoc.circuit.ops import Op, fuse, transform
from qiskit_epoc.planning.unroute import SWAP, Moves, complete, remove_swaps
from qiskit_epoc.rewriting.normal_form import local_factors
from qiskit_epoc.rewriting.resynthesis import FOR_GATES, Resynthesiser
from qiskit_epoc.rewriting.stages import optimize_zx, synthesise
from qiskit_epoc.rewriting.synthesis import Budget, Synthesiser
from qiskit_epoc.transpiler import convert
from qiskit_epoc.transpiler.gate_basis import Cost, GateBasis, two_qubit_gates
from qiskit_epoc.transpiler.layout import update_layout

# By level. Searches over CX go deeper than those for pulses, so there are fewer of them.
_SYNTHESIS_BUDGET = {
    2: Budget(nodes_per_piece=12, searches=20),
    3: Budget(nodes_per_piece=40, searches=40),
}
# By level: how often Qiskit may lay out and route again, over all rewrites. Its router counts
# swaps, and not the gates that remain once they have merged, so another seed often does better.
_ROUTINGS = {1: 2, 2: 8, 3: 24}
_FULL_EFFORT_GATES = 400  # A circuit with more two-qubit gates gets fewer.
_CX = CXGate().to_matrix()
# What ``generate_preset_pass_manager`` takes of a configuration, besides the gates and couplings.
_OPTIONS = (
    "initial_layout", "init_method", "layout_method", "routing_method", "translation_method",
    "approximation_degree", "seed_transpiler", "unitary_synthesis_method",
    "unitary_synthesis_plugin_config", "hls_config", "qubits_initially_zero",
)  # fmt: skip


def coupling_test(coupling_map: Any) -> Callable[[int, int], bool]:
    edges = None if coupling_map is None else set(map(frozenset, coupling_map.get_edges()))
    return lambda a, b: edges is None or frozenset((a, b)) in edges


def named_cx(ops: list[Op]) -> list[Op]:
    """Synthesis gives bare matrices, of which Qiskit would not see that they are CX."""
    flipped = SWAP @ _CX @ SWAP
    return [
        Op(op.qubits[::-1], _CX, CXGate()) if op.operation is None and _equal(op, flipped) else op
        for op in ops
    ]


def _equal(op: Op, matrix: Any) -> bool:
    return op.matrix is not None and op.matrix.shape == matrix.shape and (op.matrix == matrix).all()


def _with_swaps(ops: list[Op]) -> list[Op]:
    """Find the swaps that translation has turned into three two-qubit gates."""
    result = []
    for run in greedy_groups(ops, 2):
        while len(pairs := [k for k, op in enumerate(run) if len(op.qubits) == 2]) >= 3:
            first, qubits = pairs[0], run[pairs[0]].qubits
            swap = Op(qubits, SWAP, SwapGate())
            factors = local_factors(fuse([*run[first : pairs[2] + 1], swap], qubits))
            result += run[: first + 1] if factors is None else [*run[:first], *factors, swap]
            run = run[(first if factors is None else pairs[2]) + 1 :]
        result += run
    return result


class _Remember(AnalysisPass):
    """Keeps the circuit as it was before Qiskit's optimization merged its swaps away."""

    def run(self, dag: DAGCircuit) -> None:
        layouts = {key: copy.copy(self.property_set[key]) for key in ("layout", "final_layout")}
        self.property_set["epoc_input"] = dag_to_circuit(dag), layouts


class _Routing(NamedTuple):
    cost: Cost
    circuit: QuantumCircuit
    rewrite: int


class _Improve(TransformationPass):
    """Each rewrite is translated and optimised by Qiskit, and kept only if it then costs less."""

    def __init__(self, config: Any, level: int, *, may_place: bool) -> None:
        super().__init__()
        self._config, self._level, self._may_place = config, level, may_place
        self._basis = GateBasis(config)

    def __hash__(self) -> int:
        return id(self)

    @cached_property
    def _tidy(self) -> PassManager:
        stages = stock_stages(self._config, min(self._level, 2))
        # Qiskit 1 turns gates to the coupling map's direction in a stage of its own.
        return stages.translation + (stages.pre_optimization or PassManager()) + stages.optimization

    def _resynthesised(self, ops: list[Op], *, may_move: bool) -> Iterator[list[Op]]:
        coupling_map, thorough = self._config.coupling_map, self._level == 3
        distances = None if coupling_map is None else coupling_map.distance_matrix
        stage = Resynthesiser(lambda: distances, FOR_GATES, thorough=thorough, may_move=may_move)
        return stage.candidates(ops)

    def _through(self, stages: Any, circuit: QuantumCircuit) -> tuple[Cost, QuantumCircuit] | None:
        try:
            result = stages.run(circuit)
        except TranspilerError:  # The basis lacks a gate that the rewrite needs.
            return None
        return self._basis.cost(convert.read(result)), result

    def _if_cheaper(self, dag: DAGCircuit, rewrite: Callable[[list[Op]], list[Op]]) -> DAGCircuit:
        before = convert.read_dag(dag)
        after = transform(before, lambda body: self._basis.exact(named_cx(rewrite(body))) or body)
        if two_qubit_gates(after) >= two_qubit_gates(before):
            return dag
        tidied = self._through(self._tidy, dag_to_circuit(convert.rewritten(dag, after)))
        pays = tidied is not None and tidied[0].is_better_than(self._basis.cost(before))
        return circuit_to_dag(tidied[1]) if tidied and pays else dag

    def _unrouted(self, ops: list[Op]) -> Iterator[list[Op]]:
        """The circuit and its rewrites, with no regard to the coupling map."""
        yield ops
        found = optimize_zx(ops, coupling_test(None), two_qubit_gates, thorough=self._level == 3)
        for rewrite in [found] * (found is not ops) + list(self._resynthesised(ops, may_move=True)):
            if (exact := self._basis.exact(rewrite)) is not None:
                yield exact

    def _best_routing(self, circuits: list[QuantumCircuit], rival: Cost) -> _Routing | None:
        """Each circuit gets one seed, and the rest go to the two that have done best."""
        least, best = {0: rival.two_qubit_gates}, None
        effort = min(1.0, _FULL_EFFORT_GATES / max(rival.two_qubit_gates, 1))
        for turn in range(1, len(circuits) + int(_ROUTINGS[self._level] * effort)):
            leaders = sorted(least, key=least.__getitem__)[:2]
            index = turn if turn < len(circuits) else leaders[0 if turn % 3 else -1]
            config = copy.copy(self._config)
            if config.seed_transpiler is not None:
                config.seed_transpiler += turn
            stages = stock_stages(config, self._level)
            stages.scheduling = None
            if (routed := self._through(stages, circuits[index])) is None:
                continue
            cost = routed[0]
            least[index] = min(cost.two_qubit_gates, least.get(index, cost.two_qubit_gates))
            if cost.is_better_than(rival) and (best is None or cost < best.cost):
                best = _Routing(*routed, index)
        return best

    def _reroute(self, dag: DAGCircuit) -> DAGCircuit:
        """Rewrites without the coupling map, and then Qiskit's layout and routing afresh."""
        source, layouts = self.property_set["epoc_input"]
        ops = convert.read(source)
        if any(
            op.scope is not None or (op.matrix is None and op.name != "barrier" and op.qubits[1:])
            for op in ops
        ):
            return dag
        logical, last_wires = remove_swaps(_with_swaps(ops), source.num_qubits)
        drafts = [remove_swaps(each, source.num_qubits) for each in self._unrouted(logical)]
        rival = self._basis.cost(convert.read_dag(dag))
        if len(drafts) == 1 and two_qubit_gates(logical) == two_qubit_gates(ops):
            return dag  # It has no rewrite, and needed no swap.
        wires = sorted({qubit for op in logical for qubit in op.qubits})
        empty = QuantumCircuit(len(wires), global_phase=source.global_phase)
        empty.add_bits(source.clbits)
        number = {wire: index for index, wire in enumerate(wires)}
        circuits = [
            dag_to_circuit(convert.rewritten(circuit_to_dag(empty), (op.on(number) for op in each)))
            for each, _ in drafts
        ]
        if (best := self._best_routing(circuits, rival)) is None:
            return dag
        routed, renamed = best.circuit, drafts[best.rewrite][1]
        last_wires = [renamed[wire] for wire in last_wires]
        starts = routed.layout.initial_index_layout(filter_ancillas=True)
        first = complete(dict(zip(wires, starts, strict=True)), source.num_qubits)
        permutation = routed.layout.routing_permutation()
        self.property_set.update(layouts)
        update_layout(
            self.property_set, dag, Moves(last_wires, first, [permutation[q] for q in first])
        )
        dag = convert.rewritten(dag, convert.read(routed))
        dag.global_phase = routed.global_phase
        return dag

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        coupling_map, thorough = self._config.coupling_map, self._level == 3
        allows = coupling_test(coupling_map)
        if self._may_place and coupling_map is not None:
            dag = self._reroute(dag)
        zx = partial(optimize_zx, allows=allows, cost=two_qubit_gates, thorough=thorough)
        dag = self._if_cheaper(dag, zx)
        dag = self._if_cheaper(dag, lambda ops: next(self._resynthesised(ops, may_move=False), ops))
        # Synthesis finds angles numerically, which a discrete basis cannot play.
        if self._level in _SYNTHESIS_BUDGET and not self._basis.is_discrete:
            synthesiser = Synthesiser(allows, _SYNTHESIS_BUDGET[self._level], with_cx=True)
            dag = self._if_cheaper(dag, lambda ops: synthesise(ops, synthesiser, 3 + thorough))
        return dag


def stock_stages(config: Any, level: int) -> Any:
    """What Qiskit would run without our method."""
    if GateBasis(config).is_discrete:  # Only this way does it choose its stages for Clifford+T.
        keys = ("basis_gates", "coupling_map") if config.target is None else ("target",)
        options = {key: getattr(config, key) for key in (*keys, *_OPTIONS)}
        return preset_passmanagers.generate_preset_pass_manager(level, **options)
    config = copy.copy(config)
    config.optimization_method = None
    return getattr(preset_passmanagers, f"level_{level}_pass_manager")(config)


def gate_optimization(config: Any, level: int, *, may_place: bool) -> PassManager:
    """Qiskit's own stage, and then whatever improves on it. Level 0 adds nothing."""
    stock = stock_stages(config, level).optimization or PassManager()
    if level == 0:
        return stock
    return PassManager(
        [_Remember(), stock.to_flow_controller(), _Improve(config, level, may_place=may_place)]
    )
