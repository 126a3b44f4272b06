import pytest
from qiskit import QuantumCircuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import random_clifford
from qiskit.transpiler import CouplingMap

from qiskit_epoc import Device, EpocBackend
from qiskit_epoc.transpiler.convert import QISKIT_1

from reference import (
    assert_same_operator,
    epoc,
    line_backend,
    pulse_fidelity,
    random_coupling,
    random_gates,
)


@pytest.mark.parametrize("seed", range(8))
def test_layout_is_true_on_random_maps(seed):
    backend = EpocBackend(Device.gmon(random_coupling(6, seed)))
    source = random_gates(4 + seed % 3, 20, seed)
    compiled = epoc(source, backend, optimization_level=1 + seed % 2, seed_transpiler=seed)
    assert_same_operator(source, compiled)
    assert pulse_fidelity(source, compiled, backend) > 0.997


@pytest.mark.parametrize("seed", range(3))
def test_initial_layout_is_kept(seed):
    source = random_gates(3, 15, seed)
    compiled = epoc(source, line_backend(6), initial_layout=[5, 0, 2])
    assert compiled.layout.initial_index_layout(filter_ancillas=True) == [5, 0, 2]
    assert_same_operator(source, compiled)


def test_routing_none_moves_nothing():
    source = QuantumCircuit(4)
    for qubit in (0, 1, 2, 1, 0):
        source.cx(qubit, qubit + 1)
        source.swap(qubit, qubit + 1)
    compiled = epoc(source, line_backend(4), routing_method="none", initial_layout=[3, 2, 1, 0])
    assert compiled.layout.final_index_layout() == [3, 2, 1, 0]
    assert_same_operator(source, compiled)


def test_toffolis_stay_whole():
    source = QuantumCircuit(5)
    for trio in ((0, 4, 2), (2, 1, 3), (4, 3, 0)):
        source.ccx(*trio)
    backend = EpocBackend(Device.gmon(CouplingMap.from_grid(3, 3)))
    assert backend.schedule(epoc(source, backend)).duration_ns < 3 * 11.5


@pytest.mark.parametrize(
    ("width", "level", "widest"), [(2, 2, 2), (3, 2, 3), (None, 1, 3), (None, 2, 4), (4, 1, 4)]
)
def test_block_width(width, level, widest):
    backend = EpocBackend(Device.gmon(CouplingMap.from_grid(2, 2)), max_block_qubits=width)
    source = random_gates(4, 60, seed=1)
    compiled = epoc(source, backend, optimization_level=level)
    assert max(len(item.qubits) for item in compiled.data) == widest
    assert pulse_fidelity(source, compiled, backend) > 0.995


def test_measurements_stay_last_and_follow_their_qubits():
    source = QuantumCircuit(5)
    source.x([0, 3])
    source.ccx(0, 3, 1)
    source.cx(1, 4)
    source.cx(4, 0)
    source.measure_all()
    backend = line_backend(6)
    compiled = epoc(source, backend)
    assert [item.name for item in compiled.data[-5:]] == ["measure"] * 5
    counts = backend.run(compiled, shots=100, seed_simulator=0).result().get_counts()
    assert counts["11010"] >= 99


def test_report_follows_the_stages():
    backend = line_backend(4)
    schedule = backend.schedule(epoc(random_gates(4, 30, seed=3), backend))
    stages = schedule.report.stages
    assert [stage.name for stage in stages] == [
        "input",
        "resynthesis",
        "zx",
        "synthesis",
        "regrouping",
        "pulses",
    ]
    assert stages[-1].duration_ns == schedule.duration_ns < stages[0].duration_ns / 2
    assert 0.7 < schedule.duration_ns / stages[-2].duration_ns < 1.25  # Windows are not forecast.
    assert stages[-1].depth < stages[0].depth
    assert 0.8 < schedule.report.esp < schedule.estimated_fidelity


def mostly_clifford(seed):
    circuit = QuantumCircuit(4)
    for part in range(3):
        circuit.compose(random_clifford(4, seed=3 * seed + part).to_circuit(), inplace=True)
    return circuit.compose(random_gates(4, 4, seed))


@pytest.mark.parametrize("level", range(4))
@pytest.mark.parametrize("seed", range(3))
def test_gate_backends_get_valid_gates_and_no_more_than_qiskits(seed, level):
    coupling = CouplingMap.from_line(5, bidirectional=seed != 1)
    backend = GenericBackendV2(5, ["rz", "sx", "x", "cx"], coupling_map=coupling, seed=seed)
    source = mostly_clifford(seed)
    compiled = epoc(source, backend, optimization_level=level)
    stock = epoc(source, backend, optimization_level=level, optimization_method=None)
    # Qiskit 1.3's own passes lose global phase here.
    assert_same_operator(source, compiled, atol=1e-6, up_to_phase=QISKIT_1)
    for item in compiled.data:
        qubits = tuple(compiled.find_bit(qubit).index for qubit in item.qubits)
        assert backend.target.instruction_supported(item.name, qubits)
    assert compiled.count_ops()["cx"] <= stock.count_ops()["cx"] - (level == 3)


def test_bare_basis_gates():
    source = mostly_clifford(0).compose(mostly_clifford(1))
    compiled, stock = (
        epoc(
            source, None, basis_gates=["u", "cz"], optimization_level=3, optimization_method=method
        )
        for method in ("epoc", None)
    )
    assert set(compiled.count_ops()) == {"u", "cz"}
    assert compiled.count_ops()["cz"] < stock.count_ops()["cz"]
    assert_same_operator(source, compiled, atol=1e-6)
