import pickle
from dataclasses import replace

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.primitives import BackendEstimatorV2, BackendSamplerV2
from qiskit.quantum_info import SparsePauliOp, Statevector

from qiskit_epoc import (
    Controller,
    Device,
    EpocBackend,
    EpocError,
    LabError,
    Pulse,
    Schedule,
    Wiring,
)
from qiskit_epoc.backend.replay import on_device
from qiskit_epoc.pulse.events import Play

from reference import epoc, line_backend, random_gates

DEVICE = line_backend(3).device


def flip(qubit):
    circuit = QuantumCircuit(3, 3)
    circuit.x(qubit)
    circuit.measure(range(3), range(3))
    return circuit


def simulated_lab(seed=1):
    lab = EpocBackend(DEVICE)
    lab.set_options(seed_simulator=seed)
    return lab


def test_counts_come_from_the_lab_in_batches_and_in_order():
    sizes, inner = [], simulated_lab()

    def miswired(schedules, shots):
        sizes.append(len(schedules))
        return [{key[::-1]: n for key, n in each.items()} for each in inner(schedules, shots)]

    job = EpocBackend(DEVICE, lab=miswired).run(map(flip, [0, 1, 2, 2, 0]), shots=9, batch_size=2)
    assert job.result().get_counts() == [{key: 9} for key in ("100", "010", "001", "001", "100")]
    assert sizes == [2, 2, 1]


def test_sampler_and_estimator():
    backend = EpocBackend(DEVICE, lab=simulated_lab())
    low, high = ClassicalRegister(2, "low"), ClassicalRegister(1, "high")
    source = QuantumCircuit(QuantumRegister(3), low, high)
    source.x(0)
    source.h(2)
    source.measure([0, 1, 2], [*low, *high])
    data = BackendSamplerV2(backend=backend).run([source], shots=400).result()[0].data
    assert data.low.get_counts() == {"01": 400}
    assert 0.25 < data.high.array[:200].mean() < 0.75  # The shots are not sorted.
    assert list(backend([backend.schedule(source)], 100)[0]) == ["0 01", "1 01"]

    source, observable = random_gates(3, 8, seed=7), SparsePauliOp(["XYZ", "ZIY"], [1.0, -0.5])
    compiled = epoc(source, backend)
    pub = compiled, observable.apply_layout(compiled.layout)
    found = BackendEstimatorV2(backend=backend).run([pub], precision=0.01).result()[0].data.evs
    assert found == pytest.approx(Statevector(source).expectation_value(observable).real, abs=0.05)


def test_a_seeded_backend_draws_anew_at_each_call_and_repeats_the_series():
    source = QuantumCircuit(3)
    source.h(range(3))
    source.measure_all()
    schedule = EpocBackend(DEVICE).schedule(source)
    first, again = ([lab([schedule], 500) for _ in "ab"] for lab in map(simulated_lab, (4, 4)))
    assert first == again
    assert first[0] != first[1]


@pytest.mark.parametrize("kind", [ConnectionError, KeyboardInterrupt])
def test_a_failure_keeps_the_finished_counts(kind):
    inner, lives = simulated_lab(), [1, 1]

    def failing(schedules, shots):
        if not lives:
            raise kind("the fridge is warm")
        lives.pop()
        return inner(schedules, shots)

    with pytest.raises((LabError, KeyboardInterrupt), match="the fridge is warm") as caught:
        EpocBackend(DEVICE, lab=failing).run(map(flip, [0, 1, 2, 0, 1]), shots=5, batch_size=2)
    assert isinstance(caught.value, LabError) == (kind is ConnectionError)
    kept = pickle.loads(pickle.dumps(caught.value)).counts
    assert kept == [{key: 5} for key in ("001", "010", "100", "001")]


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (None, "of type NoneType, and not a list"),
        ({"001": 4}, "of type dict, and not a list"),
        ([{"001": 4}] * 2, "2 entries for 1 schedules"),
        ([[4, 0]], "of type list, and not a dict"),
        ([{"001": 3}], "3 shots, not 4"),
        ([{"001": 0.5, "000": 0.5}], "count 0.5"),
        ([{"001": 5, "000": -1}], "count -1"),
        ([{"1": 4}], "not a string of 3 bits"),
        ([{"0001": 4}], "not a string of 3 bits"),
        ([{"002": 4}], "not a string of 3 bits"),
        ([{"100": 4}], "sets bit 2"),
    ],
)
def test_answers_in_the_wrong_shape(answer, words):
    source, answers = QuantumCircuit(2, 3), [answer, [{"01": np.int64(1), "0x2": 3, "011": 0}]]
    source.measure([0, 1], [0, 1])
    with pytest.raises(LabError, match=f"schedule 1 .*{words}") as caught:
        EpocBackend(DEVICE, lab=lambda *_: answers.pop()).run([source] * 2, shots=4, batch_size=1)
    assert caught.value.counts == [{"001": 1, "010": 3}]
    assert caught.value.answer is answer


def test_bad_input_costs_no_shots():
    calls = []
    backend = EpocBackend(DEVICE, lab=lambda *arguments: calls.append(arguments))
    foreign = EpocBackend(replace(DEVICE, dt_ns=2 * DEVICE.dt_ns)).schedule(flip(0))
    for second, options, words in [
        (QuantumCircuit(1), {}, "Circuit 1 measures nothing"),
        (QuantumCircuit(4), {}, "device has 3"),
        (foreign, {}, "its samples last"),
        (flip(0), {"seed_simulator": 1}, "cannot make a lab's counts repeat"),
        (flip(0), {"batch_size": 0}, "batch_size must be at least 1"),
    ]:
        with pytest.raises(EpocError, match=words):
            backend.run([flip(0), second], **{"batch_size": 1, **options})
    assert not calls
    with pytest.raises(EpocError, match="must be callable"):
        EpocBackend(DEVICE, lab="emulator")
    with pytest.raises(EpocError, match="Leave out one"):
        EpocBackend(DEVICE, lab=backend, controller=Controller(Wiring.random(DEVICE, seed=0)))
    with pytest.raises(EpocError, match="no option 'batch_size'"):
        EpocBackend(DEVICE).run(flip(0), batch_size=2)


def test_a_schedule_keeps_its_carriers_on_a_chip_that_has_drifted():
    def chip(ghz):
        figures = {"anharmonicity_ghz": -0.3, "coupling_ghz": {}, "rabi_ghz": 0.05}
        return Device.chip(num_qubits=1, frequency_ghz=[ghz], dt_ns=0.5, **figures)

    def signal(schedule):
        middles_ns = 0.5 * (np.arange(schedule.num_samples) + 0.5)
        carrier = np.exp(2j * np.pi * schedule.carriers_ghz["d0"] * middles_ns)
        return schedule.waveforms()["d0"] * carrier

    samples = np.full((1, 20), 0.3 + 0.1j)
    pulse = Pulse(
        qubits=(0,),
        channels=("d0",),
        samples=samples,
        dt_ns=0.5,
        virtual_z=(0.7,),
        infidelity=0.0,
        model=chip(5.0).hamiltonian.local((0,))[0],
    )
    schedule = Schedule(
        device=chip(5.0),
        num_samples=120,
        templates=(Play(0, pulse, "x"),),
        indices=np.array([0, 0]),
        starts=np.array([10, 100]),
    )
    assert signal(on_device(schedule, chip(5.003), noise=False)) == pytest.approx(signal(schedule))
