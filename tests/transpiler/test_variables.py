"""Classical variables and stores, from transpile to the counts."""

import json
import pickle
import zipfile

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import ForLoopOp
from qiskit.circuit.classical import expr, types

from qiskit_epoc import Controller, EpocBackend, EpocError, Schedule, Wiring
from qiskit_epoc.simulation.shots import sample
from qiskit_epoc.transpiler.convert import QISKIT_1

from reference import SAMPLES, epoc, line, line_backend, transmons

ARITHMETIC = pytest.mark.skipif(QISKIT_1, reason="Qiskit 1 has no arithmetic")
NIBBLE = types.Uint(4)


@pytest.fixture(scope="module")
def backend():
    return line_backend(2)


def empty(bits=4):
    register = ClassicalRegister(bits, "c")
    return QuantumCircuit(QuantumRegister(2), register), register


def outcomes(compiled, backend):
    counts = backend.run(compiled, shots=200, seed_simulator=1).result().get_counts()
    return {int(bits, 2) for bits, count in counts.items() if count > 8}


def remembering():
    """Qubit 1 copies a reading that its bit no longer holds. Bit 3 gets the opposite."""
    circuit, c = empty()
    circuit.h(0)
    circuit.measure(0, 0)
    seen = circuit.add_var("seen", c[0])
    circuit.reset(0)
    circuit.measure(0, 0)
    with circuit.if_test(seen):
        circuit.x(1)
    circuit.measure(1, 1)
    circuit.store(c[3], expr.logic_not(seen))
    return circuit


@pytest.mark.parametrize("level", [None, 0, 1, 2, 3])
def test_a_variable_outlives_its_bit(backend, level):
    source = remembering()
    compiled = transpile(source, backend)
    if level is not None:
        compiled = epoc(source, backend, optimization_level=level)
    assert outcomes(compiled, backend) == {0b0010, 0b1000}


def test_on_transmons():
    backend = EpocBackend(transmons(2))
    assert outcomes(epoc(remembering(), backend), backend) == {0b0010, 0b1000}


def test_stores_keep_their_order_among_measurements():
    circuit, c = empty()
    circuit.x(0)
    circuit.store(c, 0b0110)
    circuit.measure([0, 1], [0, 1])
    circuit.store(c[3], c[0])
    circuit.measure(0, 2)
    circuit.store(c[2], False)
    for backend in (line_backend(2), EpocBackend(line(2), controller=Controller(Wiring()))):
        assert outcomes(epoc(circuit, backend), backend) == {0b1001}


def test_one_bit_of_a_number_and_a_name_used_twice(backend):
    circuit, c = empty()
    number = circuit.add_var("number", expr.lift(0b0101, NIBBLE))
    place = circuit.add_var("place", expr.lift(1, types.Uint(2)))
    circuit.store(expr.index(number, place), True)
    circuit.store(expr.index(number, 2), False)
    with circuit.if_test(expr.equal(number, 0b0011)):
        inner = circuit.add_var("place", expr.lift(3, types.Uint(2)))
        circuit.store(expr.index(number, inner), True)
    with circuit.switch(place) as case, case(1):
        circuit.store(c, number)
    assert outcomes(epoc(circuit, backend), backend) == {0b1011}


def counting():
    """Three passes, each of which flips a qubit, and then 14 / 3 in the upper bits."""
    circuit, c = empty()
    passes = circuit.add_var("passes", expr.lift(0, NIBBLE))
    with circuit.while_loop(expr.less(passes, 3)):
        circuit.x(0)
        circuit.store(passes, expr.add(passes, 1))
    circuit.store(c, expr.div(expr.lift(14, NIBBLE), passes))
    circuit.measure(0, 0)
    return circuit


@ARITHMETIC
def test_a_counted_loop_is_saved_and_pickled(backend, tmp_path):
    compiled = pickle.loads(pickle.dumps(epoc(counting(), backend)))
    schedule = backend.schedule(compiled)
    schedule.save(tmp_path / "loop.zip")
    loaded = Schedule.load(tmp_path / "loop.zip")
    assert loaded.registers == (("c", 4),)
    for each in (schedule, loaded, pickle.loads(pickle.dumps(schedule))):
        assert sample(each, 3, np.random.default_rng(1)) == [0b0101] * 3


def test_the_stored_sample_runs():
    schedule = Schedule.load(SAMPLES / "schedule_v2.zip")
    assert sample(schedule, 3, np.random.default_rng(1)) == [0b0101] * 3


def test_a_damaged_store_is_refused(tmp_path):
    with zipfile.ZipFile(SAMPLES / "schedule_v2.zip") as old:
        header, data = json.loads(old.read("header.json")), old.read("data.bin")
    next(event for event in header["templates"] if event["kind"] == "store")["target"] = 3
    with zipfile.ZipFile(tmp_path / "bad.zip", "w") as new:
        new.writestr("header.json", json.dumps(header))
        new.writestr("data.bin", data)
    with pytest.raises(EpocError, match="neither bits nor a variable"):
        Schedule.load(tmp_path / "bad.zip")


@ARITHMETIC
def test_arithmetic_agrees_with_python(backend):
    rules = {
        "add": int.__add__, "sub": int.__sub__, "mul": int.__mul__, "div": int.__floordiv__,
        "bit_xor": int.__xor__, "shift_left": int.__lshift__, "shift_right": int.__rshift__,
    }  # fmt: skip
    rng = np.random.default_rng(1)
    for name in list(rules) * 3:
        (circuit, c), (a, b) = empty(), rng.integers(1, 16, 2).tolist()
        circuit.store(c, a)
        circuit.store(c, getattr(expr, name)(c, circuit.add_var("b", expr.lift(b, NIBBLE))))
        assert outcomes(circuit, backend) == {rules[name](a, b) % 16}, (name, a, b)


@ARITHMETIC
def test_division_by_zero_is_an_error_unless_guarded(backend):
    circuit, c = empty()
    large = expr.greater(expr.div(expr.lift(8, NIBBLE), c), 1)
    circuit.store(c[1], expr.logic_and(expr.not_equal(c, 0), large))
    circuit.store(c[0], expr.logic_or(expr.equal(c, 0), large))
    assert outcomes(circuit, backend) == {0b0001}
    circuit.store(c, 0)
    circuit.store(c[0], large)
    with pytest.raises(EpocError, match="divides by zero"):
        backend.run(circuit)


@pytest.mark.skipif("Var" not in str(ForLoopOp.__init__.__annotations__), reason="a later feature")
def test_a_for_loop_counts_in_a_variable(backend):
    circuit, c = empty()
    with circuit.for_loop(range(1, 6), expr.Var.new("k", NIBBLE)) as k:
        circuit.store(c, expr.add(c, k))
        with circuit.if_test(expr.equal(k, 4)):
            circuit.break_loop()
    assert outcomes(epoc(circuit, backend), backend) == {1 + 2 + 3 + 4}


def test_an_input_is_refused_by_name_if_it_is_used(backend):
    circuit, c = empty()
    given = circuit.add_input("given", NIBBLE)
    assert outcomes(circuit, backend) == {0}
    circuit.store(c, given)
    with pytest.raises(EpocError, match=r"'given' is an input.*add_var"):
        backend.schedule(epoc(circuit, backend))


@ARITHMETIC
def test_a_float_is_refused_by_name(backend):
    circuit, _ = empty()
    circuit.add_var("angle", 0.5)
    with pytest.raises(EpocError, match="'angle' is a Float"):
        backend.schedule(epoc(circuit, backend))


def test_a_schedule_with_stores_draws_and_exports(backend):
    pytest.importorskip("oqpy")
    circuit, c = empty()
    circuit.x(0)
    circuit.store(c[1], True)
    schedule = backend.schedule(epoc(circuit, backend))
    assert schedule.draw().axes
    assert schedule.estimated_fidelity > 0.999
    assert "c[1] = " in schedule.to_openpulse()
