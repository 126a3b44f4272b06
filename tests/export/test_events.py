"""An export keeps every event at its time, or refuses the schedule."""

import re
from dataclasses import replace
from textwrap import dedent
from typing import NamedTuple

import numpy as np
import pytest
import qutip
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Clbit

from qiskit_epoc import EpocBackend, EpocError, Schedule, Term
from qiskit_epoc.pulse.events import Marker
from qiskit_epoc.transpiler.convert import QISKIT_1

from openpulse_reader import read_back
from reference import epoc, line, line_backend, transmons

FOR_SIMULATORS = ["to_qutip"] + ["to_qiskit_pulse"] * QISKIT_1
EXPORTS = ["to_openpulse", "openpulse_waveforms", "to_qblox", *FOR_SIMULATORS]


@pytest.fixture(scope="module")
def backend():
    return EpocBackend(replace(line(4), measure_ns=3.0))


def assert_same_samples(rows, schedule):
    assert rows.keys() == set(schedule.channels)
    for name, wanted in schedule.waveforms().items():
        played = np.pad(rows[name], (0, len(wanted) - len(rows[name])))
        np.testing.assert_allclose(played, wanted, atol=1e-15)


def test_an_early_measurement_stays_early():
    source = QuantumCircuit(2, 3)
    source.x(0)
    source.measure(0, 0)
    source.delay(2000, 1, "ns")
    source.x(1)
    source.measure(1, 1)
    text = line_backend(2).schedule(source).to_openpulse()
    program = read_back(text, 0.05)
    assert program.measured == [(50, 0, "c", 0), (40_050, 1, "c", 1)]
    assert program.registers == {"c": 3}
    assert text.index("measure $0") < text.index("play(frame_x1")
    assert "dt = 0.05 ns" in text


@pytest.mark.parametrize("seed", range(12))
def test_pulses_and_measurements_keep_their_times(backend, seed):
    rng = np.random.default_rng(seed)
    source = QuantumCircuit(QuantumRegister(4), *(ClassicalRegister(3, n) for n in ("lo", "hi")))
    live = {0, 1, 2, 3}
    for kind, qubit in rng.integers(4, size=(14, 2)).tolist():
        if kind == 0 and rng.random() < 0.7:
            source.measure(qubit, int(rng.integers(6)))
            live.discard(qubit)
        elif kind == 1:
            source.delay(int(rng.integers(1, 300)), qubit)
        elif kind == 2 and {qubit, qubit + 1} <= live:
            source.cx(qubit, qubit + 1)
        elif qubit in live:
            source.rx(rng.uniform(0, 3), qubit)
    schedule = backend.schedule(source)
    program = read_back(schedule.to_openpulse(), 0.05, measure_samples=60)
    markers = [event for event in schedule.events if isinstance(event, Marker)]
    assert program.measured == [
        (m.start, *m.qubits, ("lo", "hi")[m.clbits[0] // 3], m.clbits[0] % 3) for m in markers
    ]
    assert program.registers == {"lo": 3, "hi": 3}
    assert_same_samples(program.rows, schedule)
    if QISKIT_1:
        exported = schedule.to_qiskit_pulse()
        acquires = [(t, i) for t, i in exported.instructions if hasattr(i, "mem_slot")]
        assert sorted((t, i.channel.index, i.mem_slot.index) for t, i in acquires) == sorted(
            (m.start, *m.qubits, *m.clbits) for m in markers
        )
        assert exported.duration == schedule.num_samples


def test_overlapped_pulses_add_and_do_not_queue(backend):
    source = QuantumCircuit(1)
    for angle in (2.0, 1.0, 0.5):
        source.rx(angle, 0)
    schedule = backend.schedule(source)
    schedule = replace(schedule, starts=schedule.starts - [0, 5, 8])
    assert_same_samples(read_back(schedule.to_openpulse(), 0.05).rows, schedule)


def test_delays_are_whole_samples_at_an_awkward_rate():
    source = QuantumCircuit(1, 1)
    source.delay(123_457, 0)
    source.measure(0, 0)
    text = EpocBackend(replace(line(1), dt_ns=2 / 9)).schedule(source).to_openpulse()
    dt_ns = float(re.search(r"dt = (\S+) ns", text)[1])
    assert (dt_ns, read_back(text, dt_ns).measured) == (2 / 9, [(123_457, 0, "c", 0)])


@pytest.mark.parametrize("name", ["measure", "bit", "pi", "frame_x0", "register_1", "a b; x", "im"])
def test_a_register_whose_name_is_taken_gets_another(backend, name):
    source = QuantumCircuit(QuantumRegister(1), ClassicalRegister(2, name))
    source.add_register(ClassicalRegister(1, "unused"))
    source.x(0)
    source.measure(0, 0)
    program = read_back(backend.schedule(source).to_openpulse(), 0.05)
    assert program.registers == {"register_0": 2, "unused": 1}


def test_a_saved_schedule_keeps_its_registers(backend, tmp_path):
    source = QuantumCircuit(QuantumRegister(1), ClassicalRegister(3, "wide"))
    source.measure(0, 1)
    backend.schedule(source).save(tmp_path / "schedule.zip")
    text = Schedule.load(tmp_path / "schedule.zip").to_openpulse()
    assert read_back(text, 0.05).registers == {"wide": 3}


def test_loose_bits_are_kept(backend):
    source = QuantumCircuit(QuantumRegister(1), [Clbit()], ClassicalRegister(2, "r"))
    source.measure(0, 1)
    program = read_back(backend.schedule(source).to_openpulse(), 0.05)
    assert (program.registers, program.measured) == ({"c": 3}, [(0, 0, "c", 1)])


@pytest.mark.parametrize("export", FOR_SIMULATORS)
@pytest.mark.parametrize("cause", ["mid-circuit measurement", "reset", "branch", "store"])
def test_exports_refuse_what_they_cannot_hold(backend, export, cause):
    source = QuantumCircuit(1, 1)
    source.x(0)
    if cause == "branch":
        with source.if_test((0, 1)):
            source.x(0)
    elif cause == "store":
        source.store(source.clbits[0], True)
    else:
        source.reset(0) if cause == "reset" else source.measure(0, 0)
        source.x(0)
    with pytest.raises(EpocError, match=f"has a {cause}"):
        getattr(backend.schedule(source), export)()


@pytest.mark.parametrize("export", EXPORTS)
def test_exports_refuse_kinds_of_event_that_they_do_not_know(export):
    class Trigger(NamedTuple):
        start: int = 0
        length: int = 0
        qubits: tuple = ()

    at = np.zeros(1, int)
    schedule = Schedule(
        device=line(1), num_samples=0, templates=(Trigger(),), indices=at, starts=at
    )
    with pytest.raises(EpocError, match="has a trigger"):
        getattr(schedule, export)()


@pytest.mark.parametrize("device", [line(2), transmons(2)], ids=["gmon", "transmon"])
def test_the_docstrings_options_make_qutip_see_every_pulse(device):
    source, backend = QuantumCircuit(2), EpocBackend(device)
    source.reset(0)
    source.delay(40, unit="ns")
    source.h(0)
    source.cx(0, 1)
    source.measure_all()
    schedule = backend.schedule(epoc(source, backend))
    start = qutip.basis(list(device.levels), [0, 0])
    names = {"schedule": schedule, "qutip": qutip, "start": start}
    options, call = dedent(Schedule.to_qutip.__doc__.partition("::")[2]).strip().splitlines()
    exec(options, names)
    chances = np.abs(eval(call, names).final_state.full().ravel()) ** 2
    assert chances[[0, device.levels[0] + 1]] == pytest.approx(0.5, abs=0.015)


def test_qutip_warns_of_neighbours_that_it_leaves_out(backend):
    source = QuantumCircuit(1)
    source.x(0)
    coupled = replace(line(2), drift=[Term(qubits=(0, 1), operator="XX", strength_ghz=0.01)])
    with pytest.warns(UserWarning, match=r"leaves out the idle qubits \[1\]"):
        replace(backend.schedule(source), device=coupled).to_qutip()
