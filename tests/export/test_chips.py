"""A chip's exports, against its Hamiltonian written out by hand in the laboratory's frame."""

import warnings
from dataclasses import replace
from functools import cache, reduce

import numpy as np
import pytest
import qutip
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator
from scipy.linalg import expm

from qiskit_epoc import Controller, Device, EpocBackend, EpocError, Wire, Wiring
from qiskit_epoc.pulse.events import Branch, Marker
from qiskit_epoc.transpiler.convert import QISKIT_1

from instruments import laboneq_outputs, made_up, mixed_up, q1_outputs
from openpulse_reader import read_back
from reference import epoc, infidelity

FIXED = {
    "num_qubits": 2,
    "frequency_ghz": [5.114, 4.914],
    "anharmonicity_ghz": -0.33,
    "coupling_ghz": {(0, 1): 0.008},
    "rabi_ghz": 0.1,
}
TUNED = FIXED | {
    "frequency_ghz": [5.114, 4.914, 5.9],
    "coupling_ghz": {(0, 1): 0.004, (0, 2): 0.07, (1, 2): 0.06},
    "flux_ghz": {2: 0.5},
}


def chip(figures, instrument="shfsg", levels=3):
    return Device.chip(**figures, dt_ns=0.5, levels=levels).for_instrument(instrument)


def ladders(figures, levels):
    count, a = len(figures["frequency_ghz"]), np.diag(np.sqrt(np.arange(1, levels)), 1)
    factors = ([a if m == mode else np.eye(levels) for m in range(count)] for mode in range(count))
    return [reduce(np.kron, each[::-1]) for each in factors]


def idle(figures, a):
    pairs = zip(figures["frequency_ghz"], a, strict=True)
    total = sum(
        f * b.T @ b + figures["anharmonicity_ghz"] / 2 * b.T @ b.T @ b @ b for f, b in pairs
    )
    for (p, q), ghz in figures["coupling_ghz"].items():
        total = total + ghz * (a[p].T @ a[q] + a[q].T @ a[p])
    return 2 * np.pi * total


def in_laboratory(figures, lines, carriers_ghz, dt_ns, levels=3):
    """The propagator, with the rotating-wave approximation on the drives as in the chip's model."""
    a, steps = ladders(figures, levels), round(dt_ns / 0.02)
    step_ns, common = dt_ns / steps, 2 * np.pi * 5.0
    quanta = np.diag(sum(b.T @ b for b in a))
    static = idle(figures, a) - common * np.diag(quanta)
    times = step_ns * (0.5 + np.arange(steps * len(next(iter(lines.values())))))
    kicks = 0
    for name, row in lines.items():
        mode, samples = int(name[1:]), np.repeat(row, steps)[:, None, None]
        if name[0] == "z":
            kicks = kicks + 2 * np.pi * figures["flux_ghz"][mode] * samples.real * (
                a[mode].T @ a[mode]
            )
        else:
            turning = np.exp(1j * (2 * np.pi * carriers_ghz[name] - common) * times)[:, None, None]
            down = np.pi * figures["rabi_ghz"] * samples * turning * a[mode]
            kicks = kicks + down + down.conj().transpose(0, 2, 1)
    half, total = expm(-0.5j * step_ns * static), np.eye(len(static), dtype=complex)
    for kick in -1j * step_ns * kicks:
        term = total = half @ total
        for order in range(1, 6):
            term = kick @ term / order
            total = total + term
        total = half @ total
    return np.exp(-1j * common * step_ns * len(times) * quanta)[:, None] * total


def random_schedule(figures, instrument="shfsg", count=3):
    return made_up(
        chip(figures, instrument), 1, lengths=[16], count=count, distinct=2, gaps=[0, 16]
    )


def propagator(figures, schedule, lines=None):
    lines = schedule.waveforms() if lines is None else lines
    return in_laboratory(figures, lines, schedule.carriers_ghz, schedule.device.dt_ns)


@pytest.mark.parametrize("figures", [FIXED, TUNED], ids=["fixed", "tuned"])
def test_openpulse_has_the_carriers(figures):
    schedule = random_schedule(figures)
    program = read_back(schedule.to_openpulse(), 0.5)
    np.testing.assert_equal(program.rows, schedule.waveforms())
    hertz = {name: 1e9 * schedule.carriers_ghz.get(name, 0) for name in schedule.channels}
    assert program.carriers_hz == pytest.approx(hertz, abs=1e-3)
    assert abs(program.carriers_hz["d1"] - 4.914e9) < 5e6


def test_qblox_keeps_the_phase_of_each_carrier():
    schedule = random_schedule(TUNED, "qblox", count=20)
    offsets = {name: ghz - 5.0 for name, ghz in schedule.carriers_ghz.items()}
    played = mixed_up(q1_outputs(schedule.to_qblox(), offsets), offsets, 1.0)
    for name, row in schedule.waveforms().items():
        np.testing.assert_allclose(played[name], row, atol=2e-4)


def carriers_of(experiment):
    signals = {name: signal.calibration for name, signal in experiment.signals.items()}
    return {
        name: (each.local_oscillator.frequency / 1e9, each.oscillator.frequency / 1e9)
        for name, each in signals.items()
        if each is not None
    }


@pytest.mark.parametrize("instrument", ["shfsg", "hdawg"])
def test_laboneq_has_the_carriers_and_keeps_their_phases(instrument):
    pytest.importorskip("laboneq")
    schedule = random_schedule(TUNED, instrument, count=20)
    experiment, device = schedule.to_laboneq(), schedule.device
    carriers = carriers_of(experiment)
    assert {name: sum(each) for name, each in carriers.items()} == pytest.approx(
        schedule.carriers_ghz, abs=1e-12
    )
    assert [centre for centre, _ in carriers.values()] == [5.0, 5.0]
    laboneq_outputs(experiment, device, instrument)  # It compiles as it is, too.
    offsets = {name: offset for name, (_, offset) in carriers.items()}
    played, _ = laboneq_outputs(schedule.to_laboneq(), device, instrument, offsets)
    played = mixed_up(played, offsets, device.dt_ns)
    for name, row in schedule.waveforms().items():
        np.testing.assert_allclose(np.pad(played[name], (0, 99))[: len(row)], row, atol=2e-4)


def test_local_oscillators_can_be_chosen():
    pytest.importorskip("laboneq")
    schedule = random_schedule(FIXED)
    chosen = carriers_of(schedule.to_laboneq(local_oscillator_ghz={"d0": 5.2, "d1": 4.6}))
    assert [centre for centre, _ in chosen.values()] == [5.2, 4.6]
    with pytest.raises(EpocError, match=r"'d1' needs a carrier of 4.91.* at 5.6 GHz reaches 0.5"):
        schedule.to_laboneq(local_oscillator_ghz=5.6)
    apart = random_schedule(TUNED | {"frequency_ghz": [5.23, 4.03, 5.9], "flux_ghz": {0: -1.5}})
    assert [centre for centre, _ in carriers_of(apart.to_laboneq()).values()] == [5.2, 4.0]


def test_laboneq_never_waits_before_a_pulse_of_two_qubits():
    simple = pytest.importorskip("laboneq.simple")
    tone = simple.pulse_library.const(length=96e-9)
    readout = {0: {"measure_pulse": tone, "integration_kernel": tone}}
    arm = made_up(chip(FIXED), 0, count=1, gaps=[0])
    single, joint = made_up(arm.device, 0, count=2).templates

    def export(arms, last, measure_samples):
        measure = Marker(0, measure_samples, "measure", (0,), (0,))
        branch = Branch(0, 32, "switch", (arm,) * arms, ("bits", 0), ((1,), None)[:arms])
        schedule = replace(
            arm,
            num_samples=measure_samples + 64,
            templates=(measure, branch, last),
            indices=np.arange(3),
            starts=np.array([0, measure_samples, measure_samples + 32]),
        )
        return laboneq_outputs(schedule.to_laboneq(readout=readout), arm.device)

    export(1, single, 192)
    export(2, joint, 1600)
    with pytest.raises(EpocError, match="arm of 0 samples, which LabOne Q stretches to 32"):
        export(1, joint, 1600)
    with pytest.raises(Exception, match="Content of section 'schedule'"):
        export(2, joint, 192)  # The bit cannot arrive in time.


def test_a_controller_delivers_what_the_schedule_meant():
    """Its margin delays the pulses, and a neighbour's crosstalk has the neighbour's carrier."""
    schedule, share = random_schedule(FIXED), 0.2
    wiring = Wiring(wires={"d0": Wire(delay_ns=1.0)}, crosstalk={("d0", "d1"): share}, dac_range=2)
    synthesis = Controller(wiring).synthesize(schedule)
    first, second = np.roll(synthesis.sent["d0"], 2), synthesis.sent["d1"]
    beat = np.subtract(*schedule.carriers_ghz.values()) * 0.5 * (np.arange(len(first)) + 0.5)
    lines = {"d0": first, "d1": second + share * first * np.exp(2j * np.pi * beat)}
    np.testing.assert_allclose(synthesis.delivered["d1"], lines["d1"], atol=1e-9)
    wait = expm(-8j * idle(FIXED, ladders(FIXED, 3)))
    meant = wait @ propagator(FIXED, schedule) @ wait
    assert infidelity(meant, propagator(FIXED, schedule, lines)) < 1e-6


@pytest.mark.parametrize("figures", [FIXED, TUNED], ids=["fixed", "tuned"])
@pytest.mark.parametrize("places", [[(0, 1)], [(0,)]], ids=["both", "neighbour"])
def test_qutip_has_the_couplers_and_neighbours(figures, places):
    schedule = made_up(chip(figures), 1, lengths=[16], count=2, distinct=1, places=places)
    options = {"max_step": 0.1, "nsteps": 10**9, "atol": 1e-9, "rtol": 1e-9}
    found = qutip.propagator(schedule.to_qutip(), schedule.duration_ns, options=options).full()
    a = ladders(figures, 3)
    single = [np.flatnonzero(b[0])[0] for b in a]
    values, vectors = np.linalg.eigh(idle(figures, a)[np.ix_(single, single)])
    frame = sum(values[np.argmax(row**2)] * b.T @ b for row, b in zip(vectors, a, strict=True))
    turned = expm(-1j * schedule.duration_ns * frame) @ found
    assert infidelity(propagator(figures, schedule), turned) < 1e-6


@pytest.mark.skipif(not QISKIT_1, reason="needs the extra dynamics")
def test_qiskit_dynamics_has_the_couplers():
    schedule = made_up(chip(TUNED), 1, lengths=[2], count=2, gaps=[0])
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        solver = schedule.device.to_dynamics()
    times, start = [0, schedule.duration_ns], np.eye(27, dtype=complex)
    found = solver.solve(times, start, schedule.to_qiskit_pulse(), method="RK4", max_dt=0.0025).y[
        -1
    ]
    turned = expm(-1j * schedule.duration_ns * idle(TUNED, ladders(TUNED, 3))) @ found
    assert infidelity(propagator(TUNED, schedule), turned) < 1e-4
    with pytest.warns(UserWarning, match=r"leaves out the qubits \[1\]"):
        schedule.device.to_dynamics([0])


def error_on_chip(target, schedule, lines):
    """Between the idle chip's own states. A last Z rotation on each qubit is free."""
    levels, dt_ns = 4, schedule.device.dt_ns
    _, vectors = np.linalg.eigh(idle(FIXED, ladders(FIXED, levels)))
    bare = [0, 1, levels, levels + 1]
    states = vectors[:, np.argmax(np.abs(vectors[bare]), axis=1)]
    states = states * np.sign(np.diag(states[bare]))
    found = states.T @ in_laboratory(FIXED, lines, schedule.carriers_ghz, dt_ns, levels) @ states
    phases = np.angle(np.diag(found @ target.conj().T))
    phases[3] = phases[1] + phases[2] - phases[0]
    return infidelity(target, np.exp(-1j * phases)[:, None] * found)


@cache
def backend_for(instrument):
    return EpocBackend(chip(FIXED, instrument, levels=4))


@pytest.mark.parametrize("instrument", ["qblox", "shfsg"])
def test_a_compiled_circuit_is_right_after_the_instrument(instrument):
    pytest.importorskip("q1simulator" if instrument == "qblox" else "laboneq", exc_type=ImportError)
    source, backend = QuantumCircuit(2), backend_for(instrument)
    source.ry(0.7, 0)
    source.rz(0.4, 1)
    source.barrier()
    source.cx(0, 1)
    source.barrier()
    source.sx(1)
    schedule = backend.schedule(epoc(source, backend, initial_layout=[0, 1]))
    offsets = {name: ghz - 5.0 for name, ghz in schedule.carriers_ghz.items()}
    if instrument == "qblox":
        played = q1_outputs(schedule.to_qblox(), offsets)
    else:
        played, _ = laboneq_outputs(schedule.to_laboneq(), backend.device, offsets_ghz=offsets)
    played = {name: np.pad(row, (0, 99))[: schedule.num_samples] for name, row in played.items()}
    lines, target = mixed_up(played, offsets, backend.device.dt_ns), Operator(source).data
    assert error_on_chip(target, schedule, lines) < 3e-3
    assert error_on_chip(target, schedule, lines | {"d0": 1j * lines["d0"]}) > 0.05


@pytest.mark.parametrize("taken", [False, True])
def test_a_gate_after_a_branch_is_right_on_either_path(taken):
    source, path, backend = QuantumCircuit(2, 1), QuantumCircuit(2), backend_for("qblox")
    source.store(source.clbits[0], taken)
    with source.if_test((0, 1)):
        source.sx(1)
    if taken:
        path.sx(1)
    for circuit in (source, path):
        circuit.cx(0, 1)
    schedule = backend.schedule(epoc(source, backend, initial_layout=[0, 1]))
    lines = read_back(schedule.to_openpulse(), 1.0).rows
    assert error_on_chip(Operator(path).data, schedule, lines) < 5e-3
