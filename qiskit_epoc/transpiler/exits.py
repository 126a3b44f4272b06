"""Undoing the router's swaps where a loop is left early.

Qiskit swaps back only at the end of a body, which ``break_loop`` and ``continue_loop`` skip.
"""

from __future__ import annotations

from dataclasses import replace

from qiskit.circuit.library import SwapGate
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import TransformationPass

from qiskit_epoc.circuit.ops import Op, transform, walk
from qiskit_epoc.scheduling.branches import spanning
from qiskit_epoc.transpiler import convert

_ARE_LABELLED = "epoc_own_swaps_are_labelled"


def _is_bare_swap(op: Op) -> bool:
    return isinstance(op.operation, SwapGate) and op.operation.label is None


class LabelOwnSwaps(TransformationPass):
    """Before routing. Afterwards, any swap without a label is the router's."""

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        if not any(name in dag.count_ops() for name in convert.EXITS):
            return dag
        self.property_set[_ARE_LABELLED], own = True, SwapGate(label="swap")

        def labelled(body: list[Op]) -> list[Op]:
            return [replace(op, operation=own) if _is_bare_swap(op) else op for op in body]

        return convert.rewritten(dag, transform(convert.read_dag(dag), labelled))


def _restoring(body: list[Op], earlier: list[Op]) -> list[Op]:
    """``earlier`` are the router's swaps since the loop's pass began."""
    result: list[Op] = []
    swaps = list(earlier)
    for op in body:
        if op.name in convert.EXITS:
            result += reversed(swaps)
        elif op.bodies:
            pending = [] if op.name.endswith("_loop") else swaps
            op = replace(op, bodies=tuple(_restoring(inner, pending) for inner in op.bodies))
        elif _is_bare_swap(op):
            swaps.append(op)
        result.append(op)
    return result


class RestoreAtExits(TransformationPass):
    def run(self, dag: DAGCircuit) -> DAGCircuit:
        if not self.property_set[_ARE_LABELLED]:
            return dag
        # Every exit spans its whole loop, so that no swap can move past it.
        ops = [
            spanning(op, ()) if any(each.name in convert.EXITS for each in walk([op])) else op
            for op in convert.read_dag(dag)
        ]
        return convert.rewritten(dag, _restoring(ops, []))
