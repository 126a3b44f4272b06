import dataclasses

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import ControlFlowOp
from qiskit.circuit.classical import expr
from qiskit.quantum_info import Statevector
from qiskit.transpiler import CouplingMap, PassManager

from qiskit_epoc import Device, EpocBackend
from qiskit_epoc.transpiler.passes import RouteBlocks

from reference import assert_same_operator, epoc, line_backend, random_coupling, random_gates


def taking(circuit, arm):
    """The gates that play if every branch takes ``arm``, and every loop runs until it breaks."""
    flat = QuantumCircuit(*circuit.qregs)

    def play(body, qubits):
        flat.global_phase += body.global_phase
        for item in body.data:
            on = [qubits[body.find_bit(qubit).index] for qubit in item.qubits]
            if item.name == "break_loop":
                return True
            if item.name == "for_loop":
                any(play(item.operation.blocks[0], on) for _ in item.params[0])
            elif isinstance(item.operation, ControlFlowOp):
                if any(play(block, on) for block in item.operation.blocks[arm : arm + 1]):
                    return True
            elif item.name not in ("measure", "store", "barrier"):
                flat.append(item.operation, on)
        return False

    play(circuit, range(circuit.num_qubits))
    flat._layout = circuit.layout
    return flat


def branching(seed):
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(5, 2)

    def add(count, width):
        gates = random_gates(max(width, 3), count, int(rng.integers(1000)))
        circuit.compose(gates, rng.permutation(5)[: gates.num_qubits].tolist(), inplace=True)

    add(12, 5)
    circuit.measure(1, 0)
    with circuit.if_test((0, 1)) as otherwise:
        circuit.cx(0, 4)
    with otherwise:
        add(2 + seed % 3, 3)
        with circuit.if_test((1, 0)):
            circuit.swap(2, 3)
    add(12, 5)
    return circuit


@pytest.mark.parametrize("seed", range(4))
def test_every_arm_keeps_its_operator(seed):
    source, backend = branching(seed), EpocBackend(Device.gmon(random_coupling(6, seed)))
    layout = {"initial_layout": [5, 0, 2, 3, 1]} if seed == 3 else {}
    compiled = epoc(source, backend, optimization_level=1, **layout)
    for arm in (0, 1):
        assert_same_operator(taking(source, arm), taking(compiled, arm))
    assert backend.schedule(compiled).estimated_fidelity > 0.99


def test_qubits_are_back_in_place_at_a_break():
    source = QuantumCircuit(5, 1)
    for qubit in 6 * [3, 2, 1, 0]:
        source.swap(qubit, qubit + 1)
    with source.for_loop(range(2)):
        for qubit in range(4):
            source.crx(1.0, qubit, qubit + 1)
        with source.if_test((0, 1)):
            source.break_loop()
        source.cx(1, 0)
    routing = RouteBlocks(line_backend(5).target, level=1, keep_layout=True)
    compiled = PassManager([routing]).run(source)
    assert list(compiled.count_ops()) == ["for_loop"]
    for arm in (0, 1):
        assert_same_operator(taking(source, arm), taking(compiled, arm))


@pytest.mark.parametrize("method", [None, "epoc"])
@pytest.mark.parametrize("seed", range(3))
def test_qiskits_swaps_are_undone_at_a_break_and_the_users_are_not(method, seed):
    source = QuantumCircuit(4, 1)
    with source.for_loop(range(2)):
        for pair in ((0, 1), (0, 2), (0, 3), (1, 3), (2, 3)):
            source.cx(*pair)
        source.swap(0, 1)
        with source.if_test((0, 1)):
            source.cx(1, 2)
            source.break_loop()
        source.cx(3, 0)
    options = {"optimization_method": method, "optimization_level": 1, "seed_transpiler": seed}
    compiled = transpile(source, line_backend(5), **options)
    for arm in (0, 1):
        assert_same_operator(taking(source, arm), taking(compiled, arm), up_to_phase=True)


@pytest.mark.parametrize("kind", ["gate", "store"])
def test_a_condition_costs_little_beyond_its_own_time(kind):
    def duration_ns(conditional):
        circuit = QuantumCircuit(6, 1)
        circuit.compose(random_gates(6, 20, seed=4), inplace=True)
        circuit.measure(0, 0)
        if conditional and kind == "store":
            circuit.add_var("seen", expr.lift(circuit.clbits[0]))
        elif conditional:
            with circuit.if_test((0, 1)):
                circuit.x(0)
        circuit.compose(random_gates(6, 20, seed=5), inplace=True)
        return backend.schedule(epoc(circuit, backend, optimization_level=1)).duration_ns

    backend = EpocBackend(Device.gmon(CouplingMap.from_grid(3, 3)))
    assert duration_ns(True) <= 1.1 * duration_ns(False) + 2.5 * (kind == "gate")


def test_a_pulse_pauses_for_a_branch_and_goes_on():
    source = QuantumCircuit(4, 4)
    source.x([0, 1, 3])
    source.ccx(0, 1, 2)
    source.measure(3, 3)
    with source.if_test((3, 1)):
        source.x(3)
    source.x(3)
    source.measure(range(4), range(4))
    backend = line_backend(4)
    schedule = backend.schedule(compiled := epoc(source, backend, initial_layout=range(4)))
    (branch,) = (event for event in schedule.events if hasattr(event, "bodies"))
    assert branch.start * backend.device.dt_ns == pytest.approx(2.5)
    assert backend.run(compiled, shots=200, seed_simulator=0).result().get_counts()["1111"] >= 198


def test_pulses_from_the_ground_state_keep_their_counts_around_a_branch():
    circuit = QuantumCircuit(5, 5)
    circuit.compose(random_gates(4, 16, seed=2), range(1, 5), inplace=True)
    expected = np.kron(Statevector(circuit).probabilities(range(1, 5)), [1, 0])
    circuit.x(0)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.x(0)
    circuit.measure(range(5), range(5))
    device = dataclasses.replace(Device.gmon(CouplingMap.from_line(5)), measure_ns=2.0)
    backend = EpocBackend(device, from_ground_state=True)
    counts = (
        backend.run(epoc(circuit, backend), shots=20_000, seed_simulator=0).result().get_counts()
    )
    shares = np.array([counts.get(f"{k:05b}", 0) for k in range(32)]) / 20_000
    assert np.sqrt(shares * expected).sum() ** 2 > 0.995
