import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile

from qiskit_epoc.circuit.ops import unitary_of
from qiskit_epoc.rewriting.normal_form import commutes_with_x, normal_form
from qiskit_epoc.rewriting.partition import partition
from qiskit_epoc.transpiler.convert import read

from reference import random_gates

BASIS = ["rz", "rx", "h", "cx", "swap"]


@pytest.mark.parametrize("seed", range(20))
def test_normal_form_keeps_the_operator(seed):
    source = transpile(random_gates(4, 30, seed), basis_gates=BASIS, optimization_level=0)
    ops = read(source)
    np.testing.assert_allclose(
        unitary_of(normal_form(ops), range(4)), unitary_of(ops, range(4)), atol=1e-9
    )


def test_normal_form_sees_through_frames_and_cancels():
    circuit = QuantumCircuit(3)
    circuit.cx(0, 1)
    circuit.t(0)
    circuit.x(0)
    circuit.cz(2, 0)
    circuit.x(0)
    circuit.cx(0, 1)
    (gate,) = (op for op in normal_form(read(circuit)) if len(op.qubits) == 2)
    assert set(gate.qubits) == {0, 2}
    assert commutes_with_x(gate) == (True, True)


@pytest.mark.parametrize("seed", range(4))
def test_partition_keeps_the_order_on_every_wire(seed):
    circuit = random_gates(14, 150, seed)
    circuit.measure_all()
    ops = read(circuit.compose(random_gates(14, 50, seed + 1)))
    regions = list(partition(ops))
    gate_regions = [region for region in regions if region[0].matrix is not None]
    assert max(len({q for op in region for q in op.qubits}) for region in gate_regions) == 8
    assert len(gate_regions) < 40
    for qubit in range(14):
        again = [op for region in regions for op in region if qubit in op.qubits]
        assert again == [op for op in ops if qubit in op.qubits]
