import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile

from qiskit_epoc import Controller, EpocBackend, EpocError, PatternLibrary, Wire, Wiring
from qiskit_epoc.cli import main
from qiskit_epoc.fpga.lines import Lines, delayed

from reference import (
    EXAMPLES,
    SAMPLES,
    epoc,
    expected_unitary,
    gmon_unitary,
    infidelity,
    line,
    random_gates,
    transmon_unitary,
    transmons,
    trotter,
)


def test_a_wire_has_the_step_response_of_equation_2():
    wiring = Wiring(wires={"z0": Wire(distortion=[(0.03, 4.0)])}, dac_bits=32)
    lines = Lines(wiring, line(1))
    step = np.array([np.zeros(400), np.full(400, 0.5)])
    response = lines.delivered(step * lines.top_code)[1] / 0.5
    middles_ns = 0.05 * (np.arange(400) + 0.5)
    np.testing.assert_allclose(response, 1 + 0.03 * np.exp(-middles_ns / 4), atol=1e-6)
    inverse, _ = lines.predistorted(1, np.ones(400))
    np.testing.assert_allclose(inverse, 1 - 0.03 / 1.03 * np.exp(-middles_ns / 4.12), atol=1e-5)


def test_shifts_by_fractions_of_a_sample():
    assert delayed(np.array([0.0, 1, 0, 0]), 1.25).tolist() == [0, 0, 0.75, 0.25]
    assert delayed(np.array([0.0, 1, 0, 0]), -0.25).tolist() == [0.25, 0.75, 0, 0]


def test_skew_and_crosstalk_reach_the_chip():
    wiring = Wiring(wires={"d0": Wire(skew_ns=0.5)}, crosstalk={("d0", "d1"): 0.1})
    lines, signals = Lines(wiring, transmons(2)), np.zeros((3, 3), complex)
    signals[0, 0] = 0.5 + 0.25j
    expected = np.outer([1, 0.1, 0], [0.5, 0.25j, 0])
    np.testing.assert_allclose(lines.delivered(signals * lines.top_code), expected, atol=1e-12)


def delivered_error(device, source, seed, method="epoc", **options):
    controller = Controller(Wiring.random(device, seed), **options)
    backend = EpocBackend(device, controller=controller, max_block_qubits=2)
    compiled = epoc(source, backend, optimization_method=method)
    synthesis = controller.synthesize(backend.schedule(compiled))
    if device.virtual_z:
        frames = [synthesis.schedule.final_frames[qubit] for qubit in range(device.num_qubits)]
        actual = transmon_unitary(synthesis.delivered, frames)
    else:
        rows = {name: np.clip(row, -1, 1) for name, row in synthesis.delivered.items()}
        actual = gmon_unitary(rows, range(device.num_qubits))
    return infidelity(expected_unitary(source, compiled), actual), synthesis.report


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("device", [line(3), transmons(3)], ids=["gmon", "transmon"])
def test_calibration_cancels_the_wires(device, seed):
    source = random_gates(3, 10, seed)
    (calibrated, report), (raw, _) = (
        delivered_error(device, source, seed, calibrate=c) for c in (True, False)
    )
    assert calibrated < min(0.005, raw / 10)
    assert report["clipped_samples"] == 0


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("device", [line(3), transmons(2)], ids=["gmon", "transmon"])
def test_cached_and_uncached_codes_agree_with_filtering_the_whole(device, seed):
    wiring = Wiring.random(device, seed)
    cached = Controller(wiring, l1_share=0.5, refresh_s=1e-6)
    backend = EpocBackend(device, controller=cached)
    source = random_gates(device.num_qubits, 12, seed).compose(trotter(device.num_qubits, 2))
    schedule = backend.schedule(transpile(source, backend, seed_transpiler=1))
    results = [
        c.synthesize(schedule) for c in (cached, cached, Controller(wiring, l1_bytes=0, l2_bytes=0))
    ]
    assert results[1].report["l1_hits"] > 0 < results[0].report["hit_rate"]
    assert results[2].report["hit_rate"] == 0

    expected = codes_from_filtering_the_whole(wiring, results[0].schedule)
    for result in results:
        assert np.abs((result._codes - expected).view(float)).max() <= 1


def codes_sent_early(lines, signals):
    rows = zip(signals, lines.delays, strict=True)
    early = np.array([delayed(row.real, -i) + 1j * delayed(row.imag, -q) for row, (i, q) in rows])
    return np.round(early * lines.top_code / lines.wiring.dac_range)


def codes_from_filtering_the_whole(wiring, schedule):
    lines = Lines(wiring, schedule.device)
    ideal = np.array(list(schedule.waveforms(lines.names).values()))
    unmixed = np.linalg.solve(wiring.mixing(lines.names), ideal)
    return codes_sent_early(lines, [lines.predistorted(k, row)[0] for k, row in enumerate(unmixed)])


@pytest.mark.parametrize("device", [line(2), transmons(2)], ids=["gmon", "transmon"])
@pytest.mark.parametrize("order", range(4))
@pytest.mark.parametrize("gates", [0, 10])
def test_codes_for_every_filter_order_and_for_early_wires(device, order, gates):
    wire = Wire(distortion=[(0.03, 4), (-0.02, 30), (0.01, 200)][:order], delay_ns=0.7 - order)
    wiring = Wiring(wires={channel.name: wire for channel in device.channels}, dac_range=1.5)
    backend = EpocBackend(device)
    schedule = backend.schedule(transpile(random_gates(2, gates, 0), backend, seed_transpiler=1))
    result = Controller(wiring).synthesize(schedule)
    expected = codes_from_filtering_the_whole(wiring, result.schedule)
    assert np.abs((result._codes - expected).view(float)).max() <= 1
    for name, row in result.schedule.waveforms().items():
        np.testing.assert_allclose(result.ideal[name], row, atol=1e-12)


@pytest.mark.parametrize("device", [line(2), transmons(2)], ids=["gmon", "transmon"])
def test_per_gate_calibration_has_no_tails_and_no_crosstalk(device):
    wiring = Wiring.random(device, 0)
    controller = Controller(wiring, calibrate="per-gate")
    backend, lines = EpocBackend(device, controller=controller), Lines(wiring, device)
    compiled = transpile(random_gates(2, 10, 0), backend, seed_transpiler=1)
    result = controller.synthesize(backend.schedule(compiled))
    signals = np.zeros(result._codes.shape, complex)
    for play in result.schedule.events:
        for name, row in play.waveforms(device).items():
            index, stop = lines.index[name], play.start + len(row)
            signals[index, play.start : stop] += (
                lines.predistorted(index, row)[0] if len(row) else 0
            )
    assert np.abs((result._codes - codes_sent_early(lines, signals)).view(float)).max() <= 1


def test_the_wires_show_in_the_counts():
    source = random_gates(3, 15, seed=1)
    source.barrier()
    source.compose(random_gates(3, 15, seed=1).inverse(), inplace=True)
    source.measure_all()
    zeros = []
    for calibrate in (True, False):
        backend = EpocBackend(
            line(3), controller=Controller(Wiring.random(line(3), 0), calibrate=calibrate)
        )
        zeros.append(
            backend.run(epoc(source, backend), seed_simulator=0).result().get_counts()["000"]
        )
    assert zeros[0] > 1015 > 980 > zeros[1]


def test_branches_go_through_the_controller():
    source = QuantumCircuit(2, 2)
    source.h(0)
    source.measure(0, 0)
    with source.if_test((source.clbits[0], 1)):
        source.x(1)
    source.measure(1, 1)
    backend = EpocBackend(line(2), controller=Controller(Wiring.random(line(2), 0)))
    counts = backend.run(epoc(source, backend), seed_simulator=0).result().get_counts()
    assert counts["00"] + counts["11"] > 1015


def flips(backend, count=6):
    circuit = QuantumCircuit(1)
    for _ in range(count):
        circuit.rz(0.4, 0)
        circuit.h(0)
    return backend.schedule(circuit)


def test_a_frame_change_is_a_scaled_hit():
    controller = Controller(Wiring.random(transmons(1), 0))
    report = controller.synthesize(flips(EpocBackend(transmons(1), controller=controller))).report
    assert (report["scaled_hits"], report["misses"]) == (6, 0)


def test_l1_follows_frequency_each_period_and_recalibration_empties_it():
    controller = Controller(Wiring.random(line(1), 0), l1_share=1, l2_bytes=0)
    schedule = flips(EpocBackend(line(1), controller=controller))
    rates = [
        controller.synthesize(schedule, shots=shots).report["hit_rate"]
        for shots in (1000, 500_000, 1)
    ]
    assert rates == [0, 0, 1]
    controller.recalibrate(replace(controller.wiring, dac_bits=12))
    synthesis = controller.synthesize(schedule)
    assert (synthesis.report["hit_rate"], synthesis.codes["x0"].max() < 2048) == (0, True)


def test_patterns_fill_l2_and_hits_save_modelled_cycles():
    wiring, reports = Wiring.random(line(6), 0), []
    patterns = PatternLibrary.mine(
        trotter(4, 2), EpocBackend(line(6), controller=Controller(wiring)).device
    )
    for size in (2_260_000, 3000):
        controller = Controller(wiring, l2_bytes=size)
        backend = EpocBackend(line(6), patterns=patterns, controller=controller)
        reports.append(backend.run(trotter(6, 3), shots=1).syntheses[0].report)
        assert controller._parts.cache.l2.used <= size
    assert reports[0]["hit_rate"] == 1 > reports[1]["hit_rate"]
    assert reports[0]["modelled_latency_us"] < reports[1]["modelled_latency_us"]


def test_overlaps_save_time_within_their_budget():
    source = trotter(2, 2).compose(random_gates(2, 8, seed=0))
    plain, _ = delivered_error(transmons(2), source, 0, None)
    error, report = delivered_error(transmons(2), source, 0, None, max_overlap_error=2e-3)
    assert report["overlap_saved_ns"] > 0 < report["overlap_error"] <= 2e-3
    assert error**0.5 < plain**0.5 + 0.06
    _, strict = delivered_error(transmons(2), source, 0, None, max_overlap_error=1e-14)
    assert strict["overlap_saved_ns"] == strict["overlap_error"] == 0


@pytest.mark.parametrize("fixed_by", ["delay", "branch"])
def test_overlaps_that_cannot_be_made_are_warned_of(fixed_by):
    source = QuantumCircuit(1, 1)
    source.x(0)
    source.measure(0, 0)
    if fixed_by == "delay":
        source.delay(16, 0)
    else:
        with source.if_test((0, 0)):
            source.x(0)
    backend = EpocBackend(line(1), controller=Controller(Wiring(), max_overlap_error=1e-3))
    with pytest.warns(UserWarning, match="max_overlap_error has no effect"):
        assert (
            backend.run(epoc(source, backend), seed_simulator=0).result().get_counts()["1"] > 1015
        )


def test_clipping_is_reported():
    schedule = flips(EpocBackend(line(1)))
    with pytest.warns(UserWarning, match="clipped"):
        assert Controller(Wiring(dac_range=0.5)).synthesize(schedule).report["clipped_samples"] > 0


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Wiring(crosstalk={("z0", "z1"): 1, ("z1", "z0"): 1}), "singular.*z0, z1"),
        (lambda: Wiring(wires={"z0": Wire(distortion=[(-1.2, 5)])}), "'z0' has no stable inverse"),
        (lambda: EpocBackend(line(1), controller=Controller(Wiring(wires={"q": Wire()}))), "'q'"),
        (lambda: Lines(Wiring(), replace(line(1), channels=[])), "no channels"),
        (lambda: Controller(Wiring(), bus_bits=100), "multiple of 32"),
        (lambda: Controller(Wiring(), calibrate="yes"), "per-gate"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(EpocError, match=message):
        build()


def test_wiring_files(tmp_path):
    loaded = Wiring.load(SAMPLES / "wiring_v1.toml")
    assert loaded.wires["z1"] == Wire(distortion=((-0.03, 25), (0.005, 300)), delay_ns=0.12)
    assert (loaded.crosstalk, loaded.dac_bits) == ({("g0_1", "z1"): 0.015}, 14)
    wiring = Wiring.random(transmons(3), 1)
    wiring.save(tmp_path / "wiring.toml")
    assert Wiring.load(tmp_path / "wiring.toml") == wiring


def test_the_run_command(tmp_path, capsys):
    files = ["--codes", str(tmp_path / "codes.csv"), "--plot", str(tmp_path / "wires.png")]
    flags = ["--controller", "--wiring", str(EXAMPLES / "wiring.toml"), "--json", *files]
    assert main(["run", str(EXAMPLES / "adder.qasm"), *flags]) == 0
    output = json.loads(capsys.readouterr().out)
    assert output["counts"] == pytest.approx({"00": 128, "01": 384, "10": 384, "11": 128}, abs=50)
    assert output["controller"]["modelled_latency_us"] > 0
    names, *rows = csv.reader((tmp_path / "codes.csv").read_text().splitlines())
    assert len(names) == 12
    assert 7000 < np.abs(np.array(rows, int)).max() < 2**13
    assert main(["run", str(EXAMPLES / "adder.qasm"), *files]) == 1
    assert "needs --controller" in capsys.readouterr().err
