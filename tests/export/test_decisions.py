"""An OpenPulse program with decisions plays, on each path, the straight circuit of that path."""

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit.classical import expr, types

from qiskit_epoc import Controller, EpocBackend, Wiring
from qiskit_epoc.pulse.events import Marker

from instruments import wanted
from openpulse_reader import read_back
from reference import transmons


@pytest.fixture(scope="module")
def backend():
    """Its pulses are so tight that longer circuits get the same ones."""
    return EpocBackend(transmons(3, measure_ns=20.0, reset_ns=12.0), block_infidelity=1e-6)


def follow(source, outcomes=()):
    text, externs = source.to_openpulse(extern=True), source.openpulse_waveforms()
    return read_back(text, 0.5, externs, 40, 24, outcomes)


def assert_plays(program, schedule, lines):
    for name in program.rows.keys() | lines.keys():
        rows = (each.get(name, np.zeros(0)) for each in (program.rows, lines))
        played, row = (np.pad(row, (0, schedule.num_samples - len(row))) for row in rows)
        np.testing.assert_allclose(played, row, atol=1e-9)
    markers = [event for event in schedule.events if isinstance(event, Marker)]
    for kind, found in (("measure", program.measured), ("reset", program.resets)):
        assert sorted(each[:2] for each in found) == sorted(
            (marker.start, *marker.qubits) for marker in markers if marker.kind == kind
        )


def random_steps(rng, depth, in_loop=False):
    """A program as a tree, which ``build`` and ``take_path`` each read for themselves."""
    steps = []
    for kind in rng.choice(["gate"] * 3 + ["measure", "reset", "if", "for", "while", "switch"], 4):
        qubit, bit = rng.integers(3, size=2).tolist()
        if kind in ("gate", "measure", "reset") or not depth:
            steps.append((kind if kind in ("measure", "reset") else "gate", qubit, bit))
            continue
        loops = in_loop or kind in ("for", "while")
        bodies = [random_steps(rng, depth - 1, loops) for _ in range(3)]
        if kind == "if" and in_loop:
            bodies[0].append((rng.choice(["break", "continue"]), qubit, bit))
        if kind == "while":
            bodies[0].insert(0, ("measure", qubit, bit))
        steps += [("measure", qubit, bit), (kind, bodies, bit)]
    return steps


def apply(circuit, kind, qubit, bit):
    if kind == "gate":
        circuit.rz(0.3 + bit, qubit)
        circuit.sx(qubit)
    else:
        circuit.measure(qubit, bit) if kind == "measure" else circuit.reset(qubit)


def build(circuit, steps):
    for kind, inner, bit in steps:
        if kind == "if":
            with circuit.if_test((bit, 1)) as otherwise:
                build(circuit, inner[0])
            with otherwise:
                build(circuit, inner[1])
        elif kind == "switch":
            with circuit.switch(circuit.cregs[0]) as case:
                for values, body in zip([(1, 2, 7), (0, 4), (case.DEFAULT,)], inner, strict=True):
                    with case(*values):
                        build(circuit, body)
        elif kind in ("for", "while"):
            circuit.barrier()  # A loop that cannot end early is written out, and holds nothing.
            with circuit.for_loop(range(2)) if kind == "for" else circuit.while_loop((bit, 1)):
                build(circuit, inner[0])
                circuit.barrier()
        elif kind in ("break", "continue"):
            getattr(circuit, f"{kind}_loop")()
        else:
            apply(circuit, kind, inner, bit)
            if kind == "measure":  # So that outcomes come in the order of the steps.
                circuit.barrier()


def take_path(circuit, steps, bits, outcomes):
    """Decisions hold the whole device, as barriers do. It returns any jump."""
    for kind, inner, bit in steps:
        if kind in ("gate", "measure", "reset"):
            apply(circuit, kind, inner, bit)
            if kind == "measure":
                bits[bit] = next(outcomes, 0)
                circuit.barrier()
            continue
        circuit.barrier()
        if kind in ("break", "continue"):
            return kind
        if kind in ("if", "switch"):
            arm = 1 - bits[bit] if kind == "if" else [1, 0, 0, 2, 1, 2, 2, 0][bits @ [1, 2, 4]]
            if jump := take_path(circuit, inner[arm], bits, outcomes):
                return jump
        else:
            for _ in range(2) if kind == "for" else iter(lambda bit=bit: bits[bit], 0):
                if take_path(circuit, inner[0], bits, outcomes) == "break":
                    break
    circuit.barrier()
    return None


@pytest.mark.parametrize("seed", range(6))
def test_every_path_has_its_samples_at_its_times(backend, seed):
    rng = np.random.default_rng(seed)
    steps = [*random_steps(rng, 2), *(("gate", qubit, 0) for qubit in range(3))]
    build(source := QuantumCircuit(3, 3), steps)
    schedule = backend.schedule(source)
    for outcomes in rng.integers(2, size=(2, 12)).tolist():
        take_path(straight := QuantumCircuit(3, 3), steps, np.zeros(3, int), iter(outcomes))
        path = backend.schedule(straight)
        assert_plays(follow(schedule, outcomes), path, wanted(path))


def test_resets_and_measurements_between_pulses_keep_their_times(backend):
    source = QuantumCircuit(2, 2)
    for _ in range(2):
        source.sx(0)
        source.rzz(0.2, 0, 1)
        source.measure(0, 0)
        source.reset(0)
        source.sx(1)
    source.measure([0, 1], [0, 1])
    schedule = backend.schedule(source)
    assert_plays(follow(schedule), schedule, wanted(schedule))
    assert "shift_phase" not in schedule.to_openpulse()
    synthesis = Controller(Wiring.random(backend.device, 2)).synthesize(schedule)
    lines = {name: row.conj() for name, row in synthesis.sent.items()}
    assert_plays(follow(synthesis), synthesis.schedule, lines)


@pytest.mark.parametrize("value", range(8))
def test_stores_and_expressions(backend, value):
    low, high = ClassicalRegister(3, "low"), ClassicalRegister(3, "variable_0")
    source = QuantumCircuit(QuantumRegister(1), low, high)
    for bit in low:
        source.measure(0, bit)
    number = source.add_var("number", expr.bit_xor(low, 5))
    source.store(high, expr.shift_left(number, 1))
    source.store(low, expr.bit_not(expr.shift_left(low, 1)))
    source.store(high[0], expr.logic_or(expr.less(number, 3), expr.index(number, 2)))
    with source.if_test(expr.logic_and(expr.cast(high, types.Bool()), expr.logic_not(low[1]))):
        source.measure(0, low[0])
    program = follow(backend.schedule(source), [value >> place & 1 for place in range(3)])
    number = value ^ 5
    stored = number << 1 & 7 | (number != 3)
    assert program.values["register_1"] == stored
    assert program.values["low"] == ~(value << 1) & 7 ^ bool(stored and value & 1)
