"""ZX and synthesis for ordinary gate backends, where they aim at fewer two-qubit gates."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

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
from qiskit_epoc.rewriting.stages import optimize_zx, synthesise
from qiskit_epoc.rewriting.synthesis import Budget, Synthesiser
from qiskit_epoc.transpiler import convert
from qiskit_epoc.transpiler.gate_basis import GateBasis, two_qubit_gates
from qiskit_epoc.transpiler.layout import update_layout

# By level. Searches over CX go deeper than those for pulses, so there are fewer of them.
_SYNTHESIS_BUDGET = {
    2: Budget(nodes_per_piece=12, searches=20),
    3: Budget(nodes_per_piece=40, searches=40),
}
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

    def _if_it_pays(self, stages: Any, circuit: QuantumCircuit, rival: list[Op]) -> Any:
        """``circuit`` after ``stages``, or ``None`` if it is no better than ``rival``."""
        try:
            result = stages.run(circuit)
        except TranspilerError:  # The basis lacks a gate that the rewrite needs.
            return None
        pays = self._basis.cost(convert.read(result)).is_better_than(self._basis.cost(rival))
        return result if pays else None

    def _if_cheaper(self, dag: DAGCircuit, rewrite: Callable[[list[Op]], list[Op]]) -> DAGCircuit:
        before = convert.read_dag(dag)
        after = transform(before, lambda body: self._basis.exact(named_cx(rewrite(body))) or body)
        if two_qubit_gates(after) >= two_qubit_gates(before):
            return dag
        tidied = self._if_it_pays(self._tidy, dag_to_circuit(convert.rewritten(dag, after)), before)
        return dag if tidied is None else circuit_to_dag(tidied)

    def _reroute(self, dag: DAGCircuit) -> DAGCircuit:
        """ZX without the coupling map, and then Qiskit's layout and routing afresh."""
        source, layouts = self.property_set["epoc_input"]
        ops = convert.read(source)
        if any(
            op.scope is not None or (op.matrix is None and op.name != "barrier" and op.qubits[1:])
            for op in ops
        ):
            return dag
        logical, last_wires = remove_swaps(_with_swaps(ops), source.num_qubits)
        found = optimize_zx(
            logical, coupling_test(None), two_qubit_gates, thorough=self._level == 3
        )
        if found is logical or (better := self._basis.exact(found)) is None:
            return dag
        wires = sorted({qubit for op in better for qubit in op.qubits})
        small = QuantumCircuit(len(wires), global_phase=source.global_phase)
        small.add_bits(source.clbits)
        number = {wire: index for index, wire in enumerate(wires)}
        small = dag_to_circuit(
            convert.rewritten(circuit_to_dag(small), (op.on(number) for op in better))
        )
        stages = stock_stages(self._config, self._level)
        stages.scheduling = None
        if (routed := self._if_it_pays(stages, small, convert.read_dag(dag))) is None:
            return dag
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
