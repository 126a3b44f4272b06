"""Each rewriting stage shortens the pulses of a circuit that the other stages cannot."""

from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import XXPlusYYGate
from qiskit.quantum_info import Statevector
from qiskit.transpiler import CouplingMap
from scipy.spatial.transform import Rotation

from qiskit_epoc import Device, EpocBackend
from qiskit_epoc.planning import pipeline

from reference import assert_same_operator, deep_gates, epoc, line_backend, pulse_fidelity


def ladders():
    """Five ladders of CX on four qubits are one, which no three of the qubits show."""
    circuit = QuantumCircuit(4)
    for _ in range(5):
        circuit.cx([0, 1, 2], [1, 2, 3])
    return circuit


def exchanges():
    """Exchanges on two neighbouring pairs compose as turns about two axes. These seven are two."""
    circuit, total = QuantumCircuit(3), Rotation.identity()

    def exchange(pair, angle):
        circuit.append(XXPlusYYGate(2 * angle, np.pi / 2), [pair, pair + 1])

    for step, angle in enumerate([0.7, 1.1, -0.6, 0.9, 0.5, -1.2]):
        exchange(step % 2, angle)
        total = Rotation.from_euler("zx"[step % 2], angle) * total
    exchange(0, -total.as_euler("zxz")[2])
    return circuit


def only(monkeypatch, *stages):
    off = {name: name in stages for name in ("resynthesis", "zx", "synthesis")}
    monkeypatch.setattr(pipeline, "LEVELS", [replace(each, **off) for each in pipeline.LEVELS])


@pytest.mark.parametrize("routing_method", [None, "sabre"], ids=["routed afresh", "routing kept"])
@pytest.mark.parametrize(
    ("stage", "make"), [("resynthesis", ladders), ("zx", ladders), ("synthesis", exchanges)]
)
def test_pulses_are_longer_without_the_stage(stage, make, routing_method, monkeypatch):
    def duration_ns(*stages):
        only(monkeypatch, *stages)
        backend = EpocBackend(
            Device.gmon(CouplingMap.from_full(source.num_qubits)), max_block_qubits=2
        )
        compiled = epoc(source, backend, routing_method=routing_method)
        assert pulse_fidelity(source, compiled, backend) > 0.997
        return backend.schedule(compiled).duration_ns

    source = make()
    assert duration_ns(stage) < 0.8 * duration_ns()


def test_a_stage_sees_the_input_after_another_has_gained(monkeypatch):
    seen = {}

    def spy(name, stage):
        def spying(ops, **options):
            seen.setdefault(name, []).append(ops)
            return stage(ops, **options)

        monkeypatch.setattr(pipeline, name, spying)

    spy("optimize_zx", pipeline.optimize_zx)
    spy("synthesise", pipeline.synthesise)
    only(monkeypatch, "zx", "synthesis")
    source = ladders()
    source.barrier()
    source.cx([0, 1, 2, 0, 3, 2], [2, 3, 0, 3, 1, 1])
    source.barrier()
    source.ccx(0, 1, 2)
    epoc(source, EpocBackend(Device.gmon(CouplingMap.from_full(4)), max_block_qubits=2))
    assert [ops is seen["optimize_zx"][0] for ops in seen["synthesise"]] == [True, False]


@pytest.mark.parametrize("layout", [None, [3, 0, 4, 1]])
@pytest.mark.parametrize("kind", ["clifford", "paulis"])
def test_deep_regions_compile_to_their_operator_and_their_bits(kind, layout):
    source, backend = deep_gates(kind, 4, seed=1), line_backend(5)
    compiled = epoc(source, backend, initial_layout=layout)
    assert_same_operator(source, compiled)
    stages = backend.schedule(compiled).report.stages
    assert stages[1].duration_ns < 0.7 * stages[0].duration_ns
    source.measure_all()
    assert_measures_each_qubit(epoc(source, backend, initial_layout=layout))


def assert_measures_each_qubit(compiled):
    measured = {
        compiled.find_bit(item.clbits[0]).index: compiled.find_bit(item.qubits[0]).index
        for item in compiled.data
        if item.name == "measure"
    }
    assert measured == dict(enumerate(compiled.layout.final_index_layout()))


@pytest.mark.parametrize(("kind", "basis"), [("clifford", "cz"), ("paulis", "cx"), ("cnot", "ecr")])
def test_deep_regions_on_a_gate_backend(kind, basis):
    source = deep_gates(kind, 4, seed=2)
    options = {"basis_gates": ["rz", "sx", "x", basis], "coupling_map": CouplingMap.from_line(5)}
    options |= {"seed_transpiler": 1, "optimization_level": 1}
    compiled = transpile(source, optimization_method="epoc", **options)
    assert_same_operator(source, compiled)
    assert compiled.count_ops()[basis] < 0.6 * transpile(source, **options).count_ops()[basis]
    source.measure_all()
    assert_measures_each_qubit(transpile(source, optimization_method="epoc", **options))


def test_a_long_fan_becomes_a_tree(monkeypatch):
    def duration_ns():
        backend = EpocBackend(Device.gmon(CouplingMap.from_grid(4, 4)))
        return backend.schedule(epoc(source, backend)).duration_ns

    source = QuantumCircuit(13)
    source.cx(range(12), 12)
    with_tree = duration_ns()
    only(monkeypatch)
    assert with_tree < 0.8 * duration_ns()


def test_a_rewritten_branch_puts_its_qubits_back():
    region, backend = deep_gates("cnot", 4, seed=4), line_backend(4)
    source = QuantumCircuit(4, 5)
    source.x([0, 2])
    source.measure(0, 4)
    with source.if_test((4, 1)):
        source.compose(region, inplace=True)
    source.measure(range(4), range(4))
    (bits,) = Statevector.from_label("0101").evolve(region).probabilities_dict(decimals=6)
    counts = backend.run(epoc(source, backend), shots=50, seed_simulator=1).result().get_counts()
    assert counts.get("1" + bits, 0) > 45
