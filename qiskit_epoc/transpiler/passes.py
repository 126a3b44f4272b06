"""The passes, each usable alone in a ``PassManager``."""

from __future__ import annotations

import warnings
from dataclasses import replace

from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import Target, TransformationPass

from qiskit_epoc.library.supply import Ledger
from qiskit_epoc.transpiler import ops
from qiskit_epoc.transpiler.attach import attach_pulses
from qiskit_epoc.transpiler.greedy import greedy_blocks
from qiskit_epoc.transpiler.target import epoc_target
from qiskit_epoc.transpiler.timing import length_of, start_times


class GreedyBlocks(TransformationPass):
    """Merge gates into unitaries on up to ``max_qubits`` qubits, with no regard for time."""

    def __init__(self, max_qubits: int = 3) -> None:
        super().__init__()
        self.max_qubits = max_qubits

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        blocks = ops.transform(ops.read_dag(dag), lambda body: greedy_blocks(body, self.max_qubits))
        return ops.rewritten(dag, blocks)


class SchedulePulses(TransformationPass):
    """Give every gate a pulse, and start it as early as it can."""

    def __init__(self, target: Target) -> None:
        super().__init__()
        self.target = epoc_target(target, "Scheduling pulses")

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        pulsed = attach_pulses(ops.read_dag(dag), self.target.supply, Ledger())
        starts, end = start_times(pulsed, self.target)
        result = dag.copy_empty_like()
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            nodes = ops.write(map(self._with_duration, pulsed) if ops.QISKIT_1 else pulsed, result)
            result.duration, result.unit = end, "dt"  # The timeline drawer still reads these.
        self.property_set["node_start_time"] = dict(zip(nodes, starts, strict=True))
        return result

    def _with_duration(self, op: ops.Op) -> ops.Op:
        """Qiskit 1 keeps durations on the instructions."""
        if op.name in ("delay", "barrier") or op.scope is not None:
            return op
        operation = op.operation if op.operation.mutable else op.operation.to_mutable()
        operation.duration = length_of(op, self.target)
        return replace(op, operation=operation)
