"""Experiments, compiled by LabOne Q and played by its output simulator."""

from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit

from qiskit_epoc import Controller, EpocBackend, EpocError, Wiring

from instruments import bell, error_in_laboratory, laboneq_outputs, layered_trotter, made_up, wanted
from reference import line, transmons

simple = pytest.importorskip("laboneq.simple")
TOLERANCE = 2e-4
PULSE = simple.pulse_library.const(uid="readout", length=96e-9)
READOUT = {q: {"measure_pulse": PULSE, "integration_kernel": PULSE} for q in (0, 1)}


@pytest.fixture(scope="module")
def backend():
    return EpocBackend(transmons(2).for_instrument("shfsg"))


def lead_of(played, lines):
    """The samples before the schedule, in which the instrument resets its oscillators."""
    name = next(iter(lines))
    return np.flatnonzero(played[name])[0] - np.flatnonzero(lines[name])[0]


def assert_same(played, lines):
    assert played.keys() == lines.keys()
    lead = lead_of(played, lines)
    for name, row in lines.items():
        size = max(len(played[name]), lead + len(row))
        padded = np.pad(played[name], (0, size - len(played[name])))
        np.testing.assert_allclose(
            padded, np.pad(row, (lead, size - lead - len(row))), atol=TOLERANCE
        )


def assert_plays(schedule, instrument="shfsg"):
    played, compiled = laboneq_outputs(schedule.to_laboneq(), schedule.device, instrument)
    assert_same(played, wanted(schedule))
    return compiled


def test_a_trotter_circuit_of_several_memories_plays_in_step(backend):
    compiled = assert_plays(layered_trotter(backend, samples=3 * 98_304))
    waves = compiled.scheduled_experiment.artifacts.waves.values()
    assert sum(len(wave.samples) for wave in waves) < 10_000


@pytest.mark.parametrize("instrument", ["shfsg", "hdawg"])
@pytest.mark.parametrize("lengths", [range(1, 50), [32, 48, 160]], ids=["ragged", "whole"])
def test_any_samples_keep_their_times(instrument, lengths):
    device = transmons(2).for_instrument(instrument)
    assert_plays(made_up(device, 3, lengths, gaps=[0, 0, 5, 16, 400]), instrument)


def test_real_channels_play_on_an_hdawg():
    assert_plays(made_up(line(2).for_instrument("hdawg"), 1, gaps=[0, 16, 320]), "hdawg")


def test_modulated_outputs_perform_the_circuit_in_the_laboratory_frame(backend):
    target, schedule = bell(backend)
    offsets = {"d0": 0.11, "d1": -0.07, "g0_1": 0.18}
    played, _ = laboneq_outputs(schedule.to_laboneq(), backend.device, offsets_ghz=offsets)
    played = {name: np.pad(row, (0, 99))[: schedule.num_samples] for name, row in played.items()}
    assert error_in_laboratory(target, schedule, played, offsets) < 2e-3
    mirrored = {name: row.conj() for name, row in played.items()}
    assert error_in_laboratory(target, schedule, mirrored, offsets) > 0.3


def test_every_shot_starts_with_the_same_phase(backend):
    _, schedule = bell(backend)
    played, _ = laboneq_outputs(schedule.to_laboneq(shots=3, rest_ns=1000), backend.device)
    shot = {name: np.pad(row, (0, 4000 - len(row))) for name, row in wanted(schedule).items()}
    assert_same(played, {name: np.tile(row, 3) for name, row in shot.items()})


def test_predistorted_samples_play(backend):
    synthesis = Controller(Wiring.random(backend.device, 1)).synthesize(made_up(backend.device, 0))
    played, _ = laboneq_outputs(synthesis.to_laboneq(), backend.device)
    assert_same(played, {name: row.conj() for name, row in synthesis.sent.items()})


def first_arm(circuit):
    circuit.rz(0.4, 1)
    circuit.sx(1)
    circuit.rz(1.1, 1)


def second_arm(circuit):
    circuit.rz(0.6, 1)


def around(middle):
    circuit = QuantumCircuit(2, 2)
    circuit.rz(0.3, [0, 1])
    circuit.sx([0, 1])
    circuit.measure(0, 0)
    circuit.barrier()
    middle(circuit)
    circuit.barrier()
    circuit.sx([0, 1])
    circuit.barrier()
    circuit.measure([0, 1], [0, 1])
    return circuit


@pytest.mark.parametrize("value", [0, 1])
@pytest.mark.parametrize("on_register", [False, True])
def test_each_arm_plays_and_turns_what_follows(backend, value, on_register):
    def branch(circuit):
        with circuit.if_test((circuit.cregs[0] if on_register else 0, value)) as otherwise:
            first_arm(circuit)
        with otherwise:
            second_arm(circuit)

    schedule = backend.schedule(around(branch))
    (length,) = (event.length for event in schedule.events if hasattr(event, "bodies"))

    def taken(circuit):
        (second_arm if value else first_arm)(circuit)
        circuit.delay(length * value, 1)

    played, compiled = laboneq_outputs(schedule.to_laboneq(readout=READOUT), backend.device)
    assert_same(played, wanted(backend.schedule(around(taken))))
    assert set(compiled.scheduled_experiment.result_shape_info.shapes) == {"bit0_0", "bit0", "bit1"}


def test_measurements_start_on_time(backend):
    schedule = backend.schedule(around(first_arm))
    played, compiled = laboneq_outputs(schedule.to_laboneq(readout=READOUT), backend.device)
    signals = compiled.device_setup.logical_signal_groups["all"].logical_signals
    tone = simple.OutputSimulator(compiled).get_snippet(
        signals["measure0"].physical_channel, 0, 1e-5
    )
    times = np.rint(tone.time[np.abs(tone.wave) > 0.1] * 2e9)
    starts = times[np.diff(times, prepend=-999) > 200] - lead_of(played, wanted(schedule))
    assert set(starts) == {event.start for event in schedule.events if hasattr(event, "clbits")}


def test_decisions_that_it_does_not_offer_are_refused(backend):
    def on_two_bits(circuit):
        circuit.measure(1, 1)
        with circuit.if_test((circuit.cregs[0], 3)):
            circuit.x(0)

    def loop(circuit):
        with circuit.while_loop((0, 1)):
            circuit.measure(0, 0)

    def nested(circuit):
        with circuit.if_test((0, 1)):
            circuit.measure(1, 1)

    for middle, message in (
        (on_two_bits, "2 measured bits"),
        (loop, "a loop"),
        (nested, "inside a branch"),
        (lambda circuit: circuit.store(circuit.clbits[1], True), "a store"),
        (lambda circuit: circuit.reset(1), "reset of qubit 1"),
    ):
        with pytest.raises(EpocError, match=message):
            backend.schedule(around(middle)).to_laboneq(readout=READOUT)
    with pytest.raises(EpocError, match="Give readout"):
        backend.schedule(around(nested)).to_laboneq()


def test_what_does_not_fit_is_refused(backend):
    large = made_up(backend.device, 0, lengths=[50_000], count=2, places=[(0,)])
    with pytest.raises(EpocError, match=r"'d0' needs 100,000 I/Q samples .* holds 98,304"):
        large.to_laboneq()
    assert list(large.to_laboneq(instrument="hdawg-shf").signals) == ["d0"]
    with pytest.raises(EpocError, match=r"'x0' needs 20 GS/s.*for_instrument\('shfsg'\)"):
        made_up(line(2), 0).to_laboneq()
    measuring = backend.schedule(around(second_arm))
    for options, message in (
        ({"readout": {0: READOUT[0]}}, "measured qubit 1"),
        ({"readout": {0: {"pulse": PULSE}}}, "integration_kernel"),
        ({"local_oscillator_ghz": 5.0}, "only a chip"),
        ({"instrument": "qblox"}, "must be one of"),
    ):
        with pytest.raises(EpocError, match=message):
            measuring.to_laboneq(**options)
    with pytest.raises(EpocError, match="4 samples off the instrument's grid of 16"):
        replace(measuring, starts=measuring.starts + 4).to_laboneq(readout=READOUT)
