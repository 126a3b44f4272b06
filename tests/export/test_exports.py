import json
import zipfile
from dataclasses import replace

import numpy as np
import pytest
import qutip

from qiskit_epoc import EpocBackend, Schedule
from qiskit_epoc.simulation.shots import sample
from qiskit_epoc.simulation.state import final_state
from qiskit_epoc.transpiler.convert import QISKIT_1

from openpulse_reader import read_back
from reference import SAMPLES, epoc, evolve, line, random_gates, transmon_terms, transmons


def schedule_on(device, measure=False):
    source, backend = random_gates(2, 5, seed=5), EpocBackend(device)
    source.barrier()
    source.delay(32, 0)
    source.h(0)
    source.barrier()
    source.cx(1, 0)
    if measure:
        source.measure_all()
    return backend.schedule(epoc(source, backend))


@pytest.fixture(scope="module")
def schedule():
    return schedule_on(transmons(2))


def reference_propagator(schedule):
    drift, terms, rows = transmon_terms(schedule.waveforms(), 2)
    return evolve(terms, rows, 0.5, drift)


def test_save_and_load(schedule, tmp_path):
    schedule.save(tmp_path / "schedule.zip")
    again = Schedule.load(tmp_path / "schedule.zip")
    np.testing.assert_equal(again.waveforms(), schedule.waveforms())
    assert (str(again), again.final_frames) == (str(schedule), schedule.final_frames)


def test_a_saved_schedule_needs_only_zip_and_json(tmp_path):
    schedule = schedule_on(line(2))
    schedule.save(tmp_path / "schedule.zip")
    with zipfile.ZipFile(tmp_path / "schedule.zip") as archive:
        header, data = json.loads(archive.read("header.json")), archive.read("data.bin")

    def array(entry):
        return np.frombuffer(data, entry["type"], np.prod(entry["shape"]), entry["offset"]).reshape(
            entry["shape"]
        )

    rebuilt = {name: np.zeros(header["num_samples"]) for name in schedule.channels}
    for index, start in zip(array(header["indices"]), array(header["starts"]), strict=True):
        play = header["templates"][index]
        for name, row in zip(play["channels"], array(play["samples"]), strict=True):
            rebuilt[name][start : start + len(row)] = row
    np.testing.assert_equal(rebuilt, schedule.waveforms())


def test_format_1_opens_whole():
    """The sample flips qubit 0, measures it, and flips qubit 1 by a CX if it read 1."""
    loaded = Schedule.load(SAMPLES / "schedule_v1.zip")
    assert (loaded.device.name, loaded.noise, loaded.report.stages[0].name) == (
        "transmon",
        True,
        "input",
    )
    assert sample(loaded, 500, np.random.default_rng(0)).count(0b11) > 460


@pytest.mark.parametrize("extern", [False, True])
@pytest.mark.parametrize("device", [line(2), transmons(2)], ids=["gmon", "transmon"])
def test_openpulse_reads_back_equal(device, extern):
    schedule = schedule_on(device)
    rows = read_back(
        schedule.to_openpulse(extern=extern), device.dt_ns, schedule.openpulse_waveforms()
    ).rows
    np.testing.assert_equal(rows, {name: u.conj() for name, u in schedule.waveforms().items()})


def test_names_stay_out_of_programs_and_plain_in_plots():
    name = r"x; } reset $0; cal { $\frac$"
    device = line(2)
    schedule = schedule_on(
        replace(device, channels=[replace(device.channels[0], name=name), *device.channels[1:]]),
        True,
    )
    text = schedule.to_openpulse()
    assert "reset" not in text
    assert text.count("= measure $") == 2
    assert len(read_back(text, 0.05).rows) == 5
    assert schedule.draw()._repr_png_()


def test_labone_q_compiles_it(schedule):
    """Compiled offline, and read back through LabOne Q's own output simulator."""
    simple = pytest.importorskip("laboneq.simple")
    from laboneq import openqasm3
    from laboneq.core.utilities.compile_experiment import compile_experiment
    from laboneq.dsl.quantum import QuantumOperations

    setup = simple.DeviceSetup("bench")
    setup.add_dataserver("127.0.0.1", "8004")
    setup.add_instruments(simple.SHFSG("awg", address="dev12000", device_options="SHFSG8"))
    wiring = {"d0": ("q0", "drive"), "d1": ("q1", "drive"), "g0_1": ("q0", "flux")}
    for index, (qubit, signal) in enumerate(wiring.values()):
        line = simple.create_connection(
            to_signal=f"{qubit}/{signal}", ports=f"SGCHANNELS/{index}/OUTPUT"
        )
        setup.add_connections("awg", line)
        carrier = simple.SignalCalibration(
            local_oscillator=simple.Oscillator(frequency=5e9),
            oscillator=simple.Oscillator(
                frequency=1e8, modulation_type=simple.ModulationType.SOFTWARE
            ),
        )
        setup.logical_signal_groups[qubit].logical_signals[signal].calibration = carrier

    class Qubit(simple.QuantumElement):
        OPTIONAL_SIGNALS = ("drive", "flux")

    class NoGates(QuantumOperations):
        QUBIT_TYPES = Qubit

    qubits = [
        Qubit.from_logical_signal_group(name, group)
        for name, group in setup.logical_signal_groups.items()
    ]
    externs = {f"port_{name}": openqasm3.port(*where) for name, where in wiring.items()}
    for name, samples in schedule.openpulse_waveforms().items():
        externs[name] = lambda samples=samples: simple.pulse_library.sampled_pulse(samples.conj())
    transpiler = openqasm3.OpenQASMTranspiler(simple.QPU(qubits, NoGates()))
    experiment = transpiler.experiment(
        schedule.to_openpulse(extern=True),
        {"$0": "q0", "$1": "q1"},
        externs=externs,
        options={"count": 1},
    )
    output = simple.OutputSimulator(compile_experiment(setup, experiment))
    offsets = set()
    for name, (qubit, signal) in wiring.items():
        channel = setup.logical_signal_groups[qubit].logical_signals[signal].physical_channel
        # Its output turns as exp(−iωt), so the conjugate is the s of Re[s(t)·exp(iωt)].
        played = output.get_snippet(channel, -1e-7, 1e-6).wave.conj()
        times_ns = 0.5 * np.arange(schedule.num_samples)
        wanted = schedule.waveforms()[name].conj() * np.exp(2j * np.pi * 0.1 * times_ns)
        offsets.add(offset := int(np.argmax(np.correlate(np.abs(played), np.abs(wanted)))))
        np.testing.assert_allclose(played[offset : offset + len(wanted)], wanted, atol=1e-3)
    assert len(offsets) == 1


def test_to_qutip(schedule):
    options = {"atol": 1e-11, "rtol": 1e-11, "max_step": 0.1, "nsteps": 10**7}
    actual = qutip.propagator(schedule.to_qutip(), schedule.duration_ns, options=options)
    np.testing.assert_allclose(actual.full(), reference_propagator(schedule), atol=1e-6)


@pytest.mark.skipif(QISKIT_1, reason="Qiskit 1 has the pulse module")
def test_qiskit_2_says_what_to_install(schedule):
    for export in (schedule.to_qiskit_pulse, schedule.device.to_dynamics):
        with pytest.raises(ImportError, match=r"pip install .*\[dynamics\]"):
            export()


@pytest.mark.skipif(not QISKIT_1, reason="needs the extra dynamics")
@pytest.mark.parametrize("device", [line(2), transmons(2)], ids=["gmon", "transmon"])
def test_qiskit_dynamics_agrees(device):
    schedule, size = schedule_on(device), np.prod(device.levels)
    result = device.to_dynamics().solve(
        [0, schedule.duration_ns],
        np.eye(size, dtype=complex),
        schedule.to_qiskit_pulse(),
        method="scipy_expm",
        max_dt=device.dt_ns * (1 + 1e-9),
    )
    ours = np.transpose([final_state(schedule, start=start + 0j).vector for start in np.eye(size)])
    angles = np.add.outer(*(schedule.final_frames[q] * np.arange(device.levels[q]) for q in (1, 0)))
    np.testing.assert_allclose(np.exp(1j * angles).reshape(-1, 1) * result.y[-1], ours, atol=1e-6)
