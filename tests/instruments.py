"""The makers' simulators, schedules to try them with, and what their outputs do to qubits."""

import itertools
import os

import numpy as np
import pytest
from qiskit import QuantumCircuit

from qiskit_epoc import Pulse, Schedule
from qiskit_epoc.pulse.events import Play

from reference import epoc, expected_unitary, infidelity, lowering, trotter

STEP_NS = 1 / 120
_names = itertools.count()


def bell(backend):
    source = QuantumCircuit(2)
    source.h(0)
    source.cx(0, 1)
    source.barrier()
    source.t(1)
    source.sx(1)
    source.barrier()
    source.rz(0.9, 1)
    source.sx(1)
    compiled = epoc(source, backend, initial_layout=[0, 1])
    return expected_unitary(source, compiled), backend.schedule(compiled)


def layered_trotter(backend, samples):
    """At least so long. Its layers repeat, in ever new frames."""
    count = backend.num_qubits
    layer = trotter(count, 1)
    layer.barrier()
    layer.rz(0.37, 0)
    layer.sx(0)
    layer.barrier()
    compiled = epoc(layer, backend, initial_layout=list(range(count)))
    whole = QuantumCircuit(count)
    for _ in range(samples // backend.schedule(compiled).num_samples + 1):
        whole.compose(compiled, inplace=True)
    return backend.schedule(whole)


def made_up(device, seed, lengths=(32,), count=30, distinct=5, gaps=range(7), places=None):
    """Random samples and frames, which need no solver."""
    rng, templates = np.random.default_rng(seed), []
    for index in range(min(distinct, count)):
        qubits = (places or [(0,), (0, 1)])[index % len(places or "01")]
        model, channels = device.hamiltonian.local(qubits)
        parts = rng.uniform(-0.7, 0.7, (2, len(channels), rng.choice(lengths)))
        is_iq = [[name[0] == "d" or device.name == "transmon"] for name in channels]
        pulse = Pulse(
            qubits=qubits,
            channels=channels,
            samples=parts[0] + 1j * parts[1] * is_iq if model.pairs else parts[0],
            dt_ns=device.dt_ns,
            infidelity=0.0,
            virtual_z=tuple(rng.uniform(0, 6, len(qubits) * device.virtual_z)),
            model=model,
        )
        templates.append(Play(0, pulse, "random"))
    indices = np.arange(count) % len(templates)
    sizes = np.array([templates[index].pulse.num_samples for index in indices])
    ends = np.cumsum(sizes + np.maximum(rng.choice(gaps, count), [0] + [-99] * (count - 1)))
    return Schedule(
        device=device,
        num_samples=int(ends[-1]),
        templates=tuple(templates),
        indices=indices,
        starts=ends - sizes,
    )


def wanted(schedule):
    """The s of Re[s(t)·exp(iωt)]: a chip's samples, and the conjugates of a preset's."""
    rows = schedule.waveforms()
    return rows if schedule.carriers_ghz else {name: row.conj() for name, row in rows.items()}


def q1_outputs(sequences, offsets_ghz):
    """Path 0 + i·path 1 in units of full scale. Channels with an offset are modulated."""
    os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
    q1simulator = pytest.importorskip("q1simulator", exc_type=ImportError)
    module = q1simulator.Q1Simulator(f"qcm{next(_names)}", len(sequences), "QCM")
    sequencers = dict(zip(sequences, module.sequencers, strict=True))
    for name, sequencer in sequencers.items():
        sequencer.sync_en(True)
        sequencer.connect_sequencer("out0_1")
        sequencer.mod_en_awg(name in offsets_ghz)
        sequencer.nco_freq(1e9 * offsets_ghz.get(name, 0.0))
        sequencer.sequence(sequences[name])
        sequencer.arm_sequencer()
    module.start_sequencer()
    outputs = {}
    for name, sequencer in sequencers.items():
        status = sequencer.get_sequencer_status(timeout=1, timeout_poll_res=0.002)
        assert (status.state.name, status.err_flags) == ("STOPPED", [])
        paths, volts = sequencer.get_output(), 2.5 / np.sqrt(1 + (name in offsets_ghz))
        outputs[name] = (paths["I"].data + 1j * paths["Q"].data) / volts
    return outputs


def laboneq_outputs(experiment, device, instrument="shfsg", offsets_ghz=None):
    """Each signal's s from time 0 on, and the compiled experiment.

    The simulator leaves out a hardware oscillator's frequency, so ``offsets_ghz`` are modulated in
    software. It plays the case 0 of every match.
    """
    simple = pytest.importorskip("laboneq.simple")
    from laboneq.core.utilities.compile_experiment import compile_experiment

    setup = simple.DeviceSetup("bench")
    setup.add_dataserver("127.0.0.1", "8004")
    paired = {channel.name for channel in device.channels if channel.quadrature is not None}
    names = list(experiment.signals)
    reads = any(name.startswith("acquire") for name in names)
    units = {}
    if instrument == "shfsg":
        units["shf"] = (
            simple.SHFQC("shf", address="dev12000", device_options="SHFQC/QC6CH")
            if reads
            else simple.SHFSG("shf", address="dev12000", device_options="SHFSG8")
        )
    if instrument == "hdawg" or any(name[0] in "xzg" and name not in paired for name in names):
        units["hd"] = simple.HDAWG("hd", address="dev8000", device_options="HDAWG8/MF")
    setup.add_instruments(*units.values())
    if len(units) > 1:
        setup.add_instruments(simple.PQSC("sync", address="dev10000", device_options="PQSC"))
    generators, outputs = itertools.count(), itertools.count()
    for name in names:
        unit, ports = "shf", f"QACHANNELS/0/{'INPUT' if name[0] == 'a' else 'OUTPUT'}"
        if name in paired and instrument == "shfsg":
            ports = f"SGCHANNELS/{next(generators)}/OUTPUT"
        elif name[0] not in "am":
            unit, ports = "hd", [f"SIGOUTS/{next(outputs)}" for _ in range(1 + (name in paired))]
        kind = {"type": "iq" if name in paired else "rf"} if unit == "hd" else {}
        setup.add_connections(
            unit, simple.create_connection(to_signal=f"all/{name}", ports=ports, **kind)
        )
    lines = setup.logical_signal_groups["all"].logical_signals
    for index, name in enumerate(names):
        experiment.map_signal(name, lines[name])
        if name in paired or name[0] in "am":
            in_software = name[0] in "am" or offsets_ghz is not None
            oscillator = simple.Oscillator(
                frequency=1e9 * (offsets_ghz or {}).get(name, 0.01 * (index // 2)),
                modulation_type=simple.ModulationType["SOFTWARE" if in_software else "HARDWARE"],
            )
            centre = simple.Oscillator(frequency=5e9) if instrument == "shfsg" else None
            lines[name].calibration = simple.SignalCalibration(
                oscillator=oscillator, local_oscillator=centre
            )
            if offsets_ghz and experiment.signals[name].calibration is not None:
                experiment.signals[
                    name
                ].calibration.oscillator.modulation_type = simple.ModulationType.SOFTWARE
    compiled = compile_experiment(setup, experiment)
    simulator = simple.OutputSimulator(compiled)
    snippets = {
        name: simulator.get_snippet(lines[name].physical_channel, 0, 1e-3)
        for name in names
        if name[0] not in "am"
    }
    return {name: each.wave.conj() for name, each in snippets.items()}, compiled


def laboratory_unitary(lines, frequencies_ghz, frames, dt_ns=0.5):
    """The transmon preset without the rotating-wave approximation, on its qubit states."""
    count = len(frequencies_ghz)
    a = [lowering(qubit, count) for qubit in range(count)]
    quanta = np.array([np.diag(low.T @ low) for low in a])
    harmonic = 2 * np.pi * np.dot(frequencies_ghz, quanta)
    energies = harmonic - 0.2 * np.pi * np.sum(quanta * (quanta - 1), axis=0)
    steps = round(dt_ns / STEP_NS)
    times = STEP_NS * (0.5 + np.arange(steps * max(map(len, lines.values()))))
    drive = 0
    for name, samples in lines.items():
        p, *other = map(int, name[1:].split("_"))
        up = 0.02 * a[p].T @ a[other[0]] if other else 0.025 * a[p].T
        carrier = frequencies_ghz[p] - sum(frequencies_ghz[q] for q in other)
        volts = (np.repeat(samples, steps) * np.exp(2j * np.pi * carrier * times)).real
        drive = drive + 4 * np.pi * volts[:, None, None] * (up + up.T)
    values, vectors = np.linalg.eigh(drive)
    kicks = vectors * np.exp(-1j * STEP_NS * values)[:, None] @ vectors.transpose(0, 2, 1)
    half, total = np.exp(-0.5j * STEP_NS * energies), np.eye(3**count)
    for step in half[:, None] * kicks * half:
        total = step @ total
    total = np.exp(1j * (harmonic * STEP_NS * len(times) + np.dot(frames, quanta)))[:, None] * total
    inside = [int(f"{k:b}", 3) for k in range(2**count)]
    return total[np.ix_(inside, inside)]


def mixed_up(outputs, offsets_ghz, dt_ns):
    """Modulated outputs after an ideal DAC and a local oscillator, as envelopes of the carrier.

    An ideal DAC turns the oscillator smoothly between its samples.
    """
    return {
        name: row * np.exp(-2j * np.pi * offsets_ghz.get(name, 0) * dt_ns * np.arange(len(row)))
        for name, row in outputs.items()
    }


def error_in_laboratory(target, schedule, outputs, offsets_ghz=None, frequencies_ghz=(6.0, 4.0)):
    frames, dt_ns = [schedule.final_frames[qubit] for qubit in (0, 1)], schedule.device.dt_ns
    lines = mixed_up(outputs, offsets_ghz or {}, dt_ns)
    return infidelity(target, laboratory_unitary(lines, frequencies_ghz, frames, dt_ns))
