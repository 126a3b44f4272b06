"""Sequences, played by q1simulator and assembled by Qblox's own driver."""

import json
from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit

from qiskit_epoc import Controller, EpocBackend, EpocError, Wiring
from qiskit_epoc.cli import main

from instruments import bell, error_in_laboratory, layered_trotter, made_up, q1_outputs, wanted
from reference import EXAMPLES, epoc, line, transmons

TOLERANCE = 2e-4  # A few steps of a 16-bit DAC.


@pytest.fixture(scope="module")
def backend():
    return EpocBackend(transmons(2).for_instrument("qblox"))


def assert_plays(sequences, lines):
    played = q1_outputs(sequences, {n: 0.0 for n, row in lines.items() if np.iscomplexobj(row)})
    assert played.keys() == lines.keys()
    assert len({len(row) for row in played.values()}) == 1
    for name, row in lines.items():
        padded = np.pad(row, (0, len(played[name]) - len(row)))
        np.testing.assert_allclose(played[name], padded, atol=TOLERANCE)


def test_a_trotter_circuit_of_several_memories_plays_in_step(backend):
    schedule = layered_trotter(backend, samples=3 * 16_384)
    sequences = schedule.to_qblox()
    assert_plays(sequences, wanted(schedule))
    for name, sequence in sequences.items():
        stored = sum(len(each["data"]) for each in sequence["waveforms"].values())
        assert stored == 2 * schedule.report.waveform_memory[name] < 1000


def test_real_channels_play_with_modulation_off():
    backend = EpocBackend(line(2).for_instrument("qblox"))
    _, schedule = bell(backend)
    assert_plays(schedule.to_qblox(), wanted(schedule))


@pytest.mark.parametrize("seed", range(6))
def test_pulses_off_the_grid_keep_their_times(seed):
    schedule = made_up(replace(transmons(2), dt_ns=1.0), seed, lengths=range(1, 14))
    assert_plays(schedule.to_qblox(), wanted(schedule))


@pytest.mark.parametrize("idle_ns", [65_532, 65_534, 6 * 65_532 + 1])
def test_idle_time_is_a_wait(idle_ns):
    schedule = made_up(replace(transmons(2), dt_ns=1.0), 0, lengths=[8], count=2, gaps=[idle_ns])
    sequences = schedule.to_qblox()
    assert_plays(sequences, wanted(schedule))
    assert all(len(json.dumps(sequence)) < 2000 for sequence in sequences.values())


def test_modulated_outputs_perform_the_circuit_in_the_laboratory_frame(backend):
    target, schedule = bell(backend)
    offsets = {"d0": 0.11, "d1": -0.07, "g0_1": 0.18}
    played = q1_outputs(schedule.to_qblox(), offsets)
    assert error_in_laboratory(target, schedule, played, offsets) < 2e-3
    mirrored = {name: row.conj() for name, row in played.items()}
    assert error_in_laboratory(target, schedule, mirrored, offsets) > 0.3


def test_every_shot_starts_with_the_same_phase(backend):
    _, schedule = bell(backend)
    offsets = dict.fromkeys(schedule.channels, 0.0123456)
    once = q1_outputs(schedule.to_qblox(), offsets)
    for name, row in q1_outputs(schedule.to_qblox(shots=3, rest_ns=1000), offsets).items():
        shot = np.pad(once[name], (0, 2000 - len(once[name])))
        np.testing.assert_allclose(row, np.tile(shot, 3), atol=TOLERANCE)


def test_loops_unroll_and_measurements_wait(backend):
    source, flat = QuantumCircuit(1, 1), QuantumCircuit(1, 1)
    for circuit in (source, flat):
        circuit.reset(0)
        circuit.sx(0)
        circuit.measure(0, 0)
    with source.for_loop(range(3)):
        source.rz(0.7, 0)
        source.sx(0)
    for _ in range(3):
        flat.rz(0.7, 0)
        flat.sx(0)
    assert_plays(backend.schedule(source).to_qblox(), wanted(backend.schedule(flat)))


def test_predistorted_samples_play(backend):
    controller = Controller(replace(Wiring.random(backend.device, 1), dac_range=2.0))
    synthesis = controller.synthesize(bell(backend)[1])
    lines = {name: row.conj() / 2 for name, row in synthesis.sent.items()}
    assert_plays(synthesis.to_qblox(), lines)
    assert np.abs(2 * lines["d0"] - wanted(synthesis.schedule)["d0"]).max() > 0.01


def test_the_makers_assembler_takes_the_programs(backend, tmp_path, monkeypatch):
    qblox = pytest.importorskip("qblox_instruments")
    monkeypatch.chdir(tmp_path)  # It writes its files here.
    cluster = qblox.Cluster("bench", dummy_cfg={1: qblox.ClusterType.CLUSTER_QCM})
    try:
        upload = cluster.modules[0].sequencers[0].sequence
        empty = {"waveforms": {}, "weights": {}, "acquisitions": {}}
        try:
            upload(empty | {"program": "stop"})
        except RuntimeError:
            pytest.skip("Qblox's assembler is a binary that does not run on this system")
        with pytest.raises(RuntimeError):
            upload(empty | {"program": "play 0\nstop"})
        for sequence in layered_trotter(backend, 300).to_qblox(shots=5, rest_ns=1e6).values():
            upload(sequence)
    finally:
        cluster.close()


def test_the_command_saves_sequences(tmp_path, capsys):
    circuit, saved = tmp_path / "x.qasm", tmp_path / "x.qblox.json"
    circuit.write_text('OPENQASM 2.0; include "qelib1.inc"; qreg q[1]; x q[0];')
    flags = ["--device", str(EXAMPLES / "two_transmons.toml"), "--save", str(saved)]
    assert main(["compile", str(circuit), *flags]) == 1
    assert "--instrument qblox" in capsys.readouterr().err
    assert not saved.exists()
    assert main(["compile", str(circuit), *flags, "--instrument", "qblox"]) == 0
    ((name, sequence),) = json.loads(saved.read_text()).items()
    assert np.abs(q1_outputs({name: sequence}, {name: 0.0})[name]).max() > 0.3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lengths": [1000], "count": 9}, "'d0' needs 9,000 I/Q samples .* holds 8,192. Shorten"),
        ({"lengths": [8], "count": 513}, "'d0' needs 1,026 waveforms, .* holds 1,024"),
        ({"lengths": [8], "count": 9000, "distinct": 1}, "'d0' needs 1.,... instr.* 16,384"),
    ],
)
def test_what_does_not_fit_is_refused(backend, options, message):
    schedule = made_up(backend.device, 0, gaps=[0], places=[(0,)], **{"distinct": 600} | options)
    with pytest.raises(EpocError, match=message):
        schedule.to_qblox()


def test_a_full_memory_plays(backend):
    options = {"lengths": [1024], "count": 8, "distinct": 8, "gaps": [0], "places": [(0,)]}
    schedule = made_up(backend.device, 0, **options)
    assert_plays(schedule.to_qblox(), wanted(schedule))


def test_other_refusals(backend):
    with pytest.raises(EpocError, match=r"'d0' needs 2 GS/s, .* 1 GS/s.*for_instrument\('qblox'"):
        made_up(transmons(2), 0).to_qblox()
    overlapping = made_up(backend.device, 0, lengths=[40], gaps=[-36])
    with pytest.raises(EpocError, match=r"'d0' needs an amplitude of .*, and full scale is 1"):
        overlapping.to_qblox()
    source = QuantumCircuit(1, 1)
    source.x(0)
    source.reset(0)
    with pytest.raises(EpocError, match="reset of qubit 0 in mid-circuit"):
        backend.schedule(source).to_qblox()
    with source.if_test((0, 1)):
        source.x(0)
    with pytest.raises(EpocError, match="has a branch"):
        backend.schedule(epoc(source, backend)).to_qblox()
    for name, value in (("shots", 0), ("rest_ns", -1)):
        with pytest.raises(EpocError, match=name):
            overlapping.to_qblox(**{name: value})
