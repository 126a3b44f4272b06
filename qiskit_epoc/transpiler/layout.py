"""Keeping Qiskit's record of the layout true when a circuit is routed again."""

from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import Layout

from qiskit_epoc.planning.unroute import Moves


def update_layout(properties: Any, dag: DAGCircuit, moves: Moves) -> None:
    last_wires, starts, ends = moves
    qubits = list(dag.qubits)
    first = properties["layout"] or Layout(dict(enumerate(qubits)))
    final = properties["final_layout"] or Layout(dict(enumerate(qubits)))
    layout = first.copy()
    for bit in first.get_virtual_bits():
        del layout[bit]
    for bit, wire in first.get_virtual_bits().items():
        layout[bit] = starts[wire]
    properties["layout"] = layout
    if properties["original_qubit_indices"] is None:  # Qiskit 1 leaves this to ApplyLayout.
        properties["original_qubit_indices"] = {bit: index for index, bit in enumerate(qubits)}
    properties["final_layout"] = Layout(
        {qubits[starts[wire]]: ends[last_wires[final[bit]]] for wire, bit in enumerate(qubits)}
    )


def input_qubits(circuit: QuantumCircuit) -> list[int]:
    """The qubits on which the user's own start. Any others were added by the transpiler."""
    if circuit.layout is None:
        return list(range(circuit.num_qubits))
    return list(circuit.layout.initial_index_layout(filter_ancillas=True))


def wire_names(properties: Any, dag: DAGCircuit) -> list[int]:
    """The index in the user's circuit of the wire that starts on each qubit."""
    layout, indices = properties["layout"], properties["original_qubit_indices"]
    count = dag.num_qubits()
    if layout is None or indices is None or any(layout[q] not in indices for q in range(count)):
        return list(range(count))
    return [indices[layout[qubit]] for qubit in range(count)]
