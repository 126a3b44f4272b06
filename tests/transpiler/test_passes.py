import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import Operator, random_clifford
from qiskit.transpiler import CouplingMap, PassManager

from qiskit_epoc import Device, EpocBackend
from qiskit_epoc.transpiler import passes

from reference import assert_same_operator, line_backend, random_coupling, random_gates

BASIS = ["rz", "rx", "h", "cx", "swap"]
PASSES = {
    "zx": lambda target: passes.ZXOptimization(target.build_coupling_map()),
    "vug": lambda target: passes.VugSynthesis(target.build_coupling_map(), max_nodes=8),
    "cx": lambda target: passes.VugSynthesis(target.build_coupling_map(), max_nodes=8, use_cx=True),
    "greedy": lambda target: passes.GreedyBlocks(3),
    "regroup": passes.RegroupBlocks,
    "route": passes.RouteBlocks,
    "route in place": lambda target: passes.RouteBlocks(target, keep_layout=True),
}


def routed(coupling, seed):
    """A circuit that fits the coupling map, with no layout of its own."""
    options = {"basis_gates": BASIS, "optimization_level": 0, "seed_transpiler": seed}
    compiled = transpile(random_gates(coupling.size(), 25, seed), coupling_map=coupling, **options)
    return QuantumCircuit(compiled.num_qubits).compose(compiled)


def two_qubit_gates(circuit):
    return sum(len(item.qubits) == 2 for item in circuit.data)


@pytest.mark.parametrize("name", PASSES)
@pytest.mark.parametrize("seed", range(6))
def test_every_pass_keeps_the_operator_and_the_coupling_map(name, seed):
    coupling = random_coupling(4 + seed % 3, seed)
    backend, source = EpocBackend(Device.gmon(coupling)), routed(coupling, seed)
    result = PassManager([PASSES[name](backend.target)]).run(source)
    assert_same_operator(source, result)
    for item in result.data:
        assert backend.device.hamiltonian.connects(
            [result.find_bit(qubit).index for qubit in item.qubits]
        )


def test_zx_shortens_clifford_circuits_and_keeps_small_angles():
    source = QuantumCircuit(4, global_phase=0.3)
    for seed in range(4):
        source.compose(random_clifford(4, seed=seed).to_circuit(), inplace=True)
    source.rz(1e-6, 2)
    source.cx(2, 3)
    result = PassManager([passes.ZXOptimization()]).run(source)
    assert two_qubit_gates(result) < two_qubit_gates(source)
    np.testing.assert_allclose(Operator(result).data, Operator(source).data, atol=1e-12)


@pytest.mark.parametrize("use_cx", [False, True])
def test_synthesis_finds_a_shorter_circuit_and_leaves_global_seeds(use_cx):
    source = QuantumCircuit(3)
    for control in (0, 1, 0, 1, 0, 1, 0):
        source.cx(control, control + 1)
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    result = PassManager([passes.VugSynthesis(CouplingMap.from_line(3), use_cx=use_cx)]).run(source)
    assert two_qubit_gates(result) <= 2
    assert_same_operator(source, result, atol=1e-9)
    assert np.array_equal(state, np.random.get_state()[1])  # noqa: NPY002


def test_synthesis_out_of_budget_keeps_the_gates():
    source = transpile(random_gates(3, 40, seed=0), basis_gates=BASIS, optimization_level=0)
    result = PassManager([passes.VugSynthesis(max_nodes=2)]).run(source)
    assert result.count_ops() == source.count_ops()


def test_regrouping_keeps_parallel_gates_apart():
    source = QuantumCircuit(6)
    for layer in range(4):
        for qubit in range(layer % 2, 5, 2):
            source.rxx(0.9, qubit, qubit + 1)
            source.ry(0.4, qubit)
    backend = line_backend(6)
    greedy, regrouped = (
        backend.schedule(PassManager([grouping]).run(source)).duration_ns
        for grouping in (passes.GreedyBlocks(3), passes.RegroupBlocks(backend.target))
    )
    assert regrouped < 0.8 * greedy
