from dataclasses import replace

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit.classical import expr
from qiskit.primitives import BackendEstimatorV2, BackendSamplerV2
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit.transpiler import CouplingMap

from qiskit_epoc import Device, EpocBackend, EpocError

from reference import epoc, line_backend, random_gates


def shares(circuit, backend, shots=4000, **options):
    """The outcomes that are too frequent to come from the pulses' small errors."""
    job = backend.run(epoc(circuit, backend, **options), shots=shots, seed_simulator=1)
    return {key: n / shots for key, n in job.result().get_counts().items() if n > 0.005 * shots}


@pytest.mark.parametrize("seed", range(3))
def test_counts_follow_the_ideal_distribution(seed):
    source = random_gates(4, 20, seed)
    ideal = Statevector(source).probabilities_dict()
    source.measure_all()
    found = shares(source, line_backend(5), shots=50_000)
    assert max(abs(found.get(key, 0) - share) for key, share in ideal.items()) < 0.025


def test_run_plays_the_samples_and_not_the_gates():
    source, backend = QuantumCircuit(1, 1), line_backend(1)
    source.x(0)
    source.measure(0, 0)
    compiled = epoc(source, backend)
    gate = compiled.data[0].operation
    half_a_flip = replace(gate.design.solution, amplitudes=np.tile([1.0, 0.0], (25, 1)))
    gate.design = replace(gate.design, solution=half_a_flip)
    counts = backend.run(compiled, shots=4000, seed_simulator=0).result().get_counts()
    assert counts["1"] == pytest.approx(2000, abs=150)


def test_only_active_qubits_are_simulated():
    source = QuantumCircuit(2)
    source.x(0)
    source.cx(0, 1)
    source.measure_all()
    assert list(shares(source, EpocBackend(Device.gmon(CouplingMap.from_grid(8, 8))))) == ["11"]


def test_memory_matches_counts_and_repeats_with_the_seed():
    source, backend = QuantumCircuit(1, 1), line_backend(1)
    source.h(0)
    source.measure(0, 0)
    first, again = (backend.run(source, shots=200, seed_simulator=4).result() for _ in range(2))
    memory = first.get_memory()
    assert memory == again.get_memory() != sorted(memory)
    assert memory.count("1") == first.get_counts()["1"]


def test_sampler_with_two_registers():
    low, high = ClassicalRegister(2, "low"), ClassicalRegister(1, "high")
    source, backend = QuantumCircuit(QuantumRegister(3), low, high), line_backend(3)
    source.x([0, 2])
    source.measure([0, 1, 2], [*low, *high])
    sampler = BackendSamplerV2(backend=backend, options={"seed_simulator": 1})
    data = sampler.run([epoc(source, backend)], shots=50).result()[0].data
    assert (data.low.get_counts(), data.high.get_counts()) == ({"01": 50}, {"1": 50})
    assert list(shares(source, backend)) == ["1 01"]


def test_estimator():
    source, backend = random_gates(3, 15, seed=7), line_backend(4)
    observable = SparsePauliOp(["XYZ", "ZIY", "IXI"], [1.0, -0.5, 0.8])
    compiled = epoc(source, backend)
    estimator = BackendEstimatorV2(backend=backend, options={"seed_simulator": 1})
    job = estimator.run([(compiled, observable.apply_layout(compiled.layout))], precision=0.005)
    exact = Statevector(source).expectation_value(observable).real
    assert job.result()[0].data.evs == pytest.approx(exact, abs=0.04)


def test_teleportation():
    source = QuantumCircuit(3, 3)
    source.ry(1.0, 0)
    source.h(1)
    source.cx(1, 2)
    source.cx(0, 1)
    source.h(0)
    source.measure([0, 1], [0, 1])
    with source.if_test((source.clbits[1], 1)):
        source.x(2)
    with source.if_test((source.clbits[0], 1)):
        source.z(2)
    source.ry(-1.0, 2)
    source.measure(2, 2)
    assert sorted(shares(source, line_backend(3))) == ["000", "001", "010", "011"]


def test_reset_and_repeated_measurement():
    source = QuantumCircuit(2, 3)
    source.h(0)
    source.cx(0, 1)
    source.measure(0, 0)
    source.reset(0)
    source.measure([0, 1], [1, 2])
    assert shares(source, line_backend(2)) == pytest.approx({"000": 0.5, "101": 0.5}, abs=0.04)


def test_while_loop_repeats_until_success():
    source = QuantumCircuit(1, 1)
    with source.while_loop(expr.logic_not(source.clbits[0])):
        source.h(0)
        source.measure(0, 0)
    assert shares(source, line_backend(1)) == {"1": 1}


def test_for_loop_binds_its_counter():
    source = QuantumCircuit(1, 1)
    with source.for_loop(range(4)) as index:
        source.rx(index * np.pi / 6, 0)
    source.measure(0, 0)
    assert list(shares(source, line_backend(1))) == ["1"]


def test_for_loop_that_breaks():
    source = QuantumCircuit(1, 1)
    with source.for_loop(range(2)):
        source.h(0)
        source.measure(0, 0)
        with source.if_test((source.clbits[0], 1)):
            source.break_loop()
    assert shares(source, line_backend(1)) == pytest.approx({"1": 0.75, "0": 0.25}, abs=0.04)


def test_switch():
    choice, result = ClassicalRegister(2), ClassicalRegister(1)
    source = QuantumCircuit(QuantumRegister(3), choice, result)
    source.h([0, 1])
    source.measure([0, 1], choice)
    with source.switch(choice) as case:
        with case(0, 2):
            source.z(2)
        with case(case.DEFAULT):
            source.x(2)
    source.measure(2, result[0])
    backend = line_backend(3)
    assert sorted(shares(source, backend)) == ["0 00", "0 10", "1 01", "1 11"]
    with pytest.raises(EpocError, match="branches on measurements"):
        backend.schedule(epoc(source, backend)).waveforms()


def test_target_durations_are_those_of_the_pulses():
    source, backend = QuantumCircuit(2), line_backend(2)
    source.cx(1, 0)
    schedule = backend.schedule(transpile(source, backend, optimization_level=0))
    assert backend.target["cx"][1, 0].duration * 1e9 == pytest.approx(schedule.duration_ns)


def test_bad_runs():
    backend, apart = line_backend(3), QuantumCircuit(3)
    apart.cx(0, 2)
    with pytest.raises(EpocError, match="no option 'shot'"):
        backend.run(QuantumCircuit(1), shot=3)
    with pytest.raises(EpocError, match="transpile the circuit"):
        backend.run(apart)
    with pytest.raises(EpocError, match="device has 3"):
        backend.run(QuantumCircuit(4))
    wide = QuantumCircuit(40)
    wide.h(range(40))
    with pytest.raises(EpocError, match="40 active qubits"):
        line_backend(40).run(wide)
