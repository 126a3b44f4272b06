"""Rewrites of wide regions, against Qiskit's operators with their global phase."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import Clifford, Operator, random_statevector
from qiskit.transpiler import CouplingMap

from qiskit_epoc.rewriting import resynthesis
from qiskit_epoc.rewriting.fans import with_trees
from qiskit_epoc.rewriting.partition import stretches
from qiskit_epoc.rewriting.pauli_form import pauli_form, phase_between
from qiskit_epoc.rewriting.resynthesis import FOR_GATES, FOR_PULSES, Resynthesiser
from qiskit_epoc.rewriting.turns import QUARTER, Turn, Word, inverse, is_readable, read, write
from qiskit_epoc.transpiler import convert

from reference import deep_gates, random_gates


def circuit_of(ops, width):
    circuit = QuantumCircuit(width)
    for op in ops:
        circuit.append(op.operation or UnitaryGate(op.matrix), op.qubits)
    return circuit


def operator(ops, width):
    return Operator(circuit_of(ops, width)).data


def operator_of_turns(turns, width):
    circuit = QuantumCircuit(width)
    for turn in turns:
        circuit.unitary(turn.matrix(), turn.qubits)
    return Operator(circuit).data


def pairs(ops):
    return sum(len(op.qubits) == 2 and op.name != "swap" for op in ops)


def candidates(ops, prices=FOR_PULSES, distances=None, may_move=True):
    stage = Resynthesiser(lambda: distances, prices, thorough=False, may_move=may_move)
    return list(stage.candidates(ops))


def random_turns(width, count, rng, rotations=0.0):
    turns = []
    for _ in range(count):
        qubits = tuple(rng.choice(width, rng.integers(1, 3), replace=False).tolist())
        axes = tuple(rng.integers(1, 4, len(qubits)).tolist())
        angle = QUARTER * int(rng.integers(-9, 10)) / (2 if rng.random() < rotations else 1)
        turns.append(
            Turn(qubits) if rng.random() < 0.1 and axes[1:] else Turn.by(qubits, axes, angle)
        )
    return turns


@pytest.mark.parametrize("seed", range(8))
def test_reading_merging_and_writing_keep_the_operator(seed):
    ops = convert.read(random_gates(4, 25, seed).decompose("ccx"))
    assert all(map(is_readable, ops))
    turns, phase = read(ops)
    written = write(Word(pauli_form(turns, 4).turns, phase), 0)
    np.testing.assert_allclose(operator(written, 4), operator(ops, 4), atol=1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_any_turns_are_rebuilt_with_their_phase(seed):
    turns = random_turns(4, 60, np.random.default_rng(seed), rotations=seed % 3 / 4)
    wanted, ops = operator_of_turns(turns, 4), write(Word(turns), 0)
    found = candidates(ops, (FOR_PULSES, FOR_GATES)[seed % 2])
    assert found
    for each in (ops, *found):
        np.testing.assert_allclose(operator(each, 4), wanted, atol=1e-9)


@pytest.mark.parametrize("cut", resynthesis.CUTS)
@pytest.mark.parametrize("kind", ["clifford", "cnot", "gadgets", "paulis"])
def test_each_cut_shortens_each_kind_of_region(kind, cut, monkeypatch):
    monkeypatch.setattr(resynthesis, "CUTS", {cut: resynthesis.CUTS[cut]})
    monkeypatch.setattr(resynthesis, "_MOST_ROTATIONS", 12 if cut == "whole" else 1000)
    ops = convert.read(deep_gates(kind, 5, seed=len(cut)))
    best = candidates(ops, FOR_GATES)[0]
    assert pairs(best) < 0.9 * pairs(ops)
    np.testing.assert_allclose(operator(best, 5), operator(ops, 5), atol=1e-9)


def test_qiskits_own_merging_of_pairs_hides_no_clifford_region():
    source = deep_gates("clifford", 4, seed=3)
    merged = transpile(source, basis_gates=["rz", "sx", "cz"], optimization_level=3)
    counts = [len(pauli_form(read(convert.read(c)).turns, 4).rotations) for c in (source, merged)]
    assert counts[1] == counts[0]


def test_the_check_refuses_every_small_change():
    rng = np.random.default_rng(0)
    turns = random_turns(4, 40, rng, rotations=0.4)
    assert phase_between(turns, turns, 4) == pytest.approx(1)
    for index, turn in enumerate(turns):
        for change in (1e-7, QUARTER, 2 * QUARTER) if turn.axes else ():
            changed = Turn.by(turn.qubits, turn.axes, turn.angle + change)
            assert phase_between(turns, [*turns[:index], changed, *turns[index + 1 :]], 4) is None
    x, z = (Turn.by((0,), (axis,), 0.3) for axis in (1, 2))
    assert phase_between([x, z], [z, x], 1) is None


def test_a_wrong_circuit_from_the_search_is_not_offered(monkeypatch):
    ops, build = convert.read(deep_gates("paulis", 4, seed=0)), resynthesis.Network.turns
    assert candidates(ops)
    monkeypatch.setattr(resynthesis.Network, "turns", lambda *given: build(*given)[1:])
    assert not candidates(ops)


def test_seventy_qubits_need_no_matrix():
    rng = np.random.default_rng(1)
    detour = random_turns(70, 500, rng)
    rest = [turn.on([0, 30, 64, 65, 69]) for turn in random_turns(5, 30, rng)]
    ops = write(Word(detour + inverse(detour) + rest), 0)
    best = candidates(ops, FOR_GATES)[0]
    assert pairs(best) < 15
    assert Clifford(circuit_of(best, 70)) == Clifford(circuit_of(write(Word(rest), 0), 70))
    # Its phase is that of the five qubits which it really changes.
    turns, phase = read(best)
    assert phase_between(rest, turns, 70) == pytest.approx(phase)


@pytest.mark.parametrize("seed", range(10))
def test_a_tree_does_what_its_fan_does(seed):
    rng, width = np.random.default_rng(seed), 9 + seed % 3
    hub, *leaves = rng.permutation(width).tolist()
    axis, turns = int(rng.integers(1, 4)), random_turns(width, 6, rng, rotations=0.5)
    for leaf in leaves:
        turns.append(Turn.by((leaf,), (int(rng.integers(1, 4)),), QUARTER))
        angle = QUARTER * int(rng.choice([-1, 1, 3]))
        turns.append(Turn.by((leaf, hub), (int(rng.integers(1, 4)), axis), angle))
    turns = [*turns[:6], *(Turn.by((q,), (1,), 0.1) for q in range(width)), *turns[6:]]
    trees = with_trees(turns, width)
    assert sum(hub in t.qubits[:2] and len(t.qubits) == 2 for t in trees[6:]) < len(leaves)
    phase, state = phase_between(turns, trees, width), random_statevector(2**width, seed=seed)
    before, after = (
        circuit_of(write(word, 0), width) for word in (Word(turns), Word(trees, phase))
    )
    np.testing.assert_allclose(state.evolve(after).data, state.evolve(before).data, atol=1e-9)


def test_a_fan_of_thirty_gets_a_tree_of_two_levels():
    turns = [Turn.by((leaf, 0), (2, 1), QUARTER) for leaf in range(1, 31)]
    ops, trees = write(Word(turns), 0), write(Word(with_trees(turns, 31)), 0)
    assert Clifford(circuit_of(trees, 31)) == Clifford(circuit_of(ops, 31))
    assert circuit_of(trees, 31).depth(lambda gate: len(gate.qubits) == 2) <= 12


def test_without_routing_every_gate_stays_on_a_coupler():
    coupling, found = CouplingMap([(0, 1), (1, 2), (2, 3), (0, 2), (1, 3)]), []
    for seed in range(6):
        turns = random_turns(4, 80, np.random.default_rng(seed))
        ops = write(Word([turn for turn in turns if set(turn.qubits) != {0, 3}]), 0)
        better = candidates(ops, FOR_GATES, coupling.distance_matrix, may_move=False)
        found += [(ops, each) for each in better]
    assert found
    for ops, each in found:
        assert all(set(op.qubits) != {0, 3} for op in each)
        np.testing.assert_allclose(operator(each, 4), operator(ops, 4), atol=1e-9)


def test_stretches_end_at_whatever_is_no_fixed_gate():
    circuit = QuantumCircuit(6, 1)
    for step, interrupt in enumerate([
        lambda: circuit.measure(1, 0), lambda: circuit.barrier(2, 3), lambda: circuit.ccx(0, 4, 5),
        lambda: circuit.rz(Parameter("a"), 2), lambda: circuit.measure(5, 0),
    ]):  # fmt: skip
        circuit.compose(
            deep_gates("cnot", 3, step), range(3 * (step % 2), 3 + 3 * (step % 2)), inplace=True
        )
        interrupt()
    ops = convert.read(circuit)
    parts = list(stretches(ops, is_readable))
    assert all(is_readable(op) == is_region for is_region, part in parts for op in part)
    for wire in (-2, *range(6)):
        again = [op for _, part in parts for op in part if wire in op.wires]
        assert again == [op for op in ops if wire in op.wires]
