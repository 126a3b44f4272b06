"""On a gate backend, a rewrite is exact in the basis and no worse in what is expensive there."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.random import random_clifford_circuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, random_unitary
from qiskit.transpiler import CouplingMap, InstructionProperties, PassManagerConfig

from qiskit_epoc.circuit.ops import Op, unitary_of
from qiskit_epoc.transpiler.convert import QISKIT_1
from qiskit_epoc.transpiler.gate_basis import GateBasis

from reference import assert_same_operator, epoc

BASES = {
    "cz+t": ["cz", "h", "s", "sdg", "t", "tdg"],
    "cx+t": ["cx", "h", "s", "sdg", "t", "tdg", "x", "z"],
    "clifford": ["cx", "h", "s", "sdg"],
    "clifford+rz": ["cx", "h", "s", "sdg", "rz"],
}


def clifford_with_t(seed, t_gates):
    circuit = QuantumCircuit(4, global_phase=0.3)
    for part in range(t_gates + 1):
        gates = 60 // (t_gates + 1)
        clifford = random_clifford_circuit(4, gates, gates=["cx", "h", "s"], seed=9 * seed + part)
        circuit.compose(clifford, inplace=True)
        if part < t_gates:
            circuit.t(part)
    return circuit


def costs(circuit):
    """Two-qubit gates, gates that are not Clifford, and those that are not T either."""
    eighths = [item.params[0] * 4 / np.pi for item in circuit.data if item.name == "rz"]
    eighths += [1 for item in circuit.data if item.name in ("t", "tdg")]
    beyond = [sum(abs(e / step - round(e / step)) > 1e-9 for e in eighths) for step in (2, 1)]
    return np.array([circuit.num_nonlocal_gates(), *beyond])


def both(source, **options):
    return transpile(source, seed_transpiler=1, **options), epoc(source, None, **options)


@pytest.mark.parametrize("level", range(4))
def test_one_t_gate_stays_one(level):
    source = random_clifford_circuit(4, 40, gates=["cx", "h", "s"], seed=0)
    source.t(0)
    stock, ours = both(source, basis_gates=BASES["cz+t"], optimization_level=level)
    assert set(ours.count_ops()) <= set(BASES["cz+t"])
    assert costs(ours)[1] == 1
    assert (costs(ours) <= costs(stock)).all()
    assert_same_operator(source, ours, atol=1e-10)


@pytest.mark.parametrize("coupling", [None, CouplingMap.from_line(4)], ids=["free", "line"])
@pytest.mark.parametrize("name", BASES)
def test_rewrites_are_exact_and_gain_at_no_cost_in_t(name, coupling):
    # From level 2, Qiskit's first stage makes matrices that only Qiskit 2 can turn into T gates.
    level = 1 if QISKIT_1 or name == "clifford" else 2
    options = {"coupling_map": coupling, "optimization_level": level}
    saved = 0
    for seed in range(3):
        source = clifford_with_t(seed, 0 if name == "clifford" else 1 + seed)
        stock, ours = both(source, basis_gates=BASES[name], **options)
        assert set(ours.count_ops()) <= set(BASES[name])
        assert (costs(ours) <= costs(stock)).all()
        assert_same_operator(source, ours, atol=1e-9)
        saved += costs(stock)[0] - costs(ours)[0]
    assert saved > 0 or name == "clifford+rz"  # There a saved gate mostly costs rotations.


def test_a_rotation_is_refused_or_spelled_exactly():
    def spelled(name, matrix):
        return GateBasis(PassManagerConfig(basis_gates=BASES[name])).exact([Op((0,), matrix)])

    generic = random_unitary(2, seed=1).data
    assert spelled("cz+t", generic) is None
    word = QuantumCircuit(1, global_phase=1.0)
    word.y(0)
    word.t(0)
    for name, matrix in (("cz+t", Operator(word).data), ("clifford+rz", generic)):
        *gates, phase = spelled(name, matrix)
        made = np.exp(1j * phase.operation.params[0]) * unitary_of(gates, [0])
        np.testing.assert_allclose(made, matrix, atol=1e-12)


def test_fewer_gates_on_a_bad_coupler_are_no_gain():
    source = QuantumCircuit(3)
    for control in (0, 1, 0, 1):
        source.cx(control, control + 1)  # Together they are a CX from 0 to 2.
    found = []
    for error in (0.001, 0.3):
        target = GenericBackendV2(3, noise_info=False, seed=1).target
        for pair in target["cx"]:
            rate = error if set(pair) == {0, 2} else 0.001
            target.update_instruction_properties("cx", pair, InstructionProperties(error=rate))
        compiled = epoc(source, None, target=target, initial_layout=[0, 1, 2])
        assert_same_operator(source, compiled)
        found.append(compiled.count_ops()["cx"])
    assert found == [1, 4]
