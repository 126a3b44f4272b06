"""The solver for chips, against an evolution of the whole chip."""

from dataclasses import replace

import numpy as np
import pytest
from qiskit.circuit.library import CCXGate, CXGate, CZGate, HGate, RZZGate, XGate
from qiskit.quantum_info import Operator, random_unitary

from qiskit_epoc import Device, EpocError, UnreachableTargetError, optimize_pulse
from qiskit_epoc.control.attempt import Problem
from qiskit_epoc.control.chips.descent import Descent
from qiskit_epoc.control.chips.linearisation import Linearisation
from qiskit_epoc.control.chips.outcome import play
from qiskit_epoc.control.chips.scenes import ALONE, neighbour_variants, scene_of
from qiskit_epoc.control.chips.shape import Knots, Shape
from qiskit_epoc.control.chips.stage import EXACT, ROUGH, Stage
from qiskit_epoc.support import cores

from whole_chip import FIXED, TUNABLE, WholeChip


def random_unknowns(shape, seed):
    rng, fluxes = np.random.default_rng(seed), len(shape.model.patch.tuned)
    voices = 0.2 * rng.normal(size=(len(shape.voices), 14)).view(complex)
    return shape.unknowns(Knots(voices, rng.uniform(-0.7, 0.3, (fluxes, 7))))


def whole_error(gate, pulse, device, figures=None, levels=4):
    """On every state of every qubit. Each neighbour's Z rotation is free."""
    chip = WholeChip(figures or device.figures, levels)
    lines = pulse.waveforms(), device.hamiltonian.carriers_ghz, device.dt_ns
    wanted = Operator.from_label("I" * device.num_qubits).compose(gate, list(pulse.qubits)).data
    overlaps = np.sum(wanted.conj() * chip.play(*lines, np.eye(len(wanted))), axis=1)
    overlaps *= np.exp(1j * chip.bits[:, pulse.qubits] @ pulse.virtual_z)
    for bits in np.delete(chip.bits, pulse.qubits, axis=1).T:
        overlaps[bits == 1] *= np.exp(1j * np.angle(overlaps @ (1 - bits) / (overlaps @ bits)))
    return 1 - abs(overlaps.mean()) ** 2


@pytest.mark.parametrize(("figures", "samples"), [(FIXED, 301), (TUNABLE, 60)])
def test_the_sweep_is_the_chips_evolution(figures, samples):
    device = Device.chip(**figures)
    model, names = device.hamiltonian.local((0, 1, 2))
    shape = Shape(model, samples)
    amplitudes = shape.amplitudes(random_unknowns(shape, 1))
    waveforms = dict(zip(names, model.to_channels(amplitudes), strict=True))
    lines = waveforms, device.hamiltonian.carriers_ghz, device.dt_ns
    expected = WholeChip(device.figures).play(*lines, np.eye(8))
    found = play(scene_of(model, ALONE), model.to_lines(amplitudes), EXACT).operator
    assert np.abs(found - expected).max() < 3e-3


def test_long_steps_are_corrected():
    """Without the shifts of the levels, the ripples or the dressing, the miss exceeds this."""
    model, _ = Device.chip(**FIXED | {"dt_ns": 0.444}).hamiltonian.local((0, 1))
    shape, scene = Shape(model, 1600), scene_of(model, ALONE)
    tones = np.array([[0.4 * (line > tone)] for line, tone in shape.voices]) * np.ones(9)
    lines = shape.lines(shape.unknowns(Knots(tones, np.zeros((0, 1)))))
    exact = Stage(scene.space, model.dt_ns, 1 / 32, np.float64).evolve(*lines, scene.basis)
    assert scene.stage(shape.duration_ns, ROUGH).width == 2
    assert np.abs(play(scene, lines, ROUGH).states - exact).max() < 3e-3


@pytest.mark.parametrize(("figures", "samples"), [(FIXED, 151), (TUNABLE, 60)])
def test_the_jacobian_is_the_derivative(figures, samples):
    model, _ = Device.chip(**figures).hamiltonian.local((0, 1))
    shape = Shape(model, samples)
    unknowns = random_unknowns(shape, 2)
    descent = Descent(shape, unknowns, Problem(shape.model, random_unitary(4, seed=1).data, 1e-4))
    descent.watch(dict.fromkeys([ALONE, *neighbour_variants(model.patch)], 1.0), EXACT)
    linear = Linearisation(shape, unknowns, descent.outcome, {}, sharp=True)
    step = 1e-7 * np.random.default_rng(0).normal(size=shape.size)
    moved = descent._evaluate(unknowns + step)
    moved.misses = [
        a.states - b.states for a, b in zip(moved.played, descent.outcome.played, strict=True)
    ]
    change = linear.rows_of(moved)
    miss = step @ linear._jacobian[: shape.size] - change
    own, beside = slice(linear._firsts[1]), slice(linear._firsts[1], None)
    assert np.linalg.norm(miss[own]) < 0.03 * np.linalg.norm(change[own])
    assert np.linalg.norm(miss[beside]) < 0.1 * np.linalg.norm(change[beside])  # It is rougher.


def test_a_cx_is_right_beside_its_neighbour_and_on_five_levels():
    device = Device.chip(**FIXED, granularity=4, max_amplitude=0.8)
    pulse = optimize_pulse(CXGate(), device, [2, 1])
    assert pulse.infidelity <= 1e-4
    assert 133 < pulse.duration_ns < 240  # Above the limit for two levels, and below IBM's.
    assert pulse.num_samples % 4 == 0
    assert max(whole_error(CXGate(), pulse, device, levels=n) for n in (4, 5)) < 6e-4
    assert np.abs(pulse.samples).max() <= 0.8
    assert np.abs(pulse.samples[:, [0, -1]]).max() < 0.05
    power = np.abs(np.fft.fft(pulse.samples)) ** 2
    fast = np.abs(np.fft.fftfreq(pulse.num_samples, device.dt_ns)) > 0.35
    assert power[:, fast].sum() < 1e-3 * power.sum()


def test_a_pulse_does_not_depend_on_the_cores(monkeypatch):
    device, pulses = Device.chip(**FIXED), []
    monkeypatch.setattr("qiskit_epoc.control.chips.descent._WORTH_SHARING", 0)
    monkeypatch.setattr("qiskit_epoc.control.chips.linearisation._WORTH_SHARING", 0)
    for count in (1, 3):
        monkeypatch.setattr(cores, "core_count", lambda count=count: count)
        pulses.append(optimize_pulse(RZZGate(0.3), device, [0, 1]))
    assert np.array_equal(pulses[0].samples, pulses[1].samples)
    assert pulses[0].solver_steps == pulses[1].solver_steps


def test_three_qubits_take_one_pulse():
    device = Device.chip(**FIXED)
    pulse = optimize_pulse(CCXGate(), device, [0, 1, 2], duration_ns=900 * device.dt_ns)
    assert whole_error(CCXGate(), pulse, device) < 1.5e-4
    assert whole_error(CCXGate(), pulse, device, levels=5) < 1e-3


def test_a_cz_through_a_coupler_is_quick():
    device = Device.chip(**TUNABLE)
    pulse = optimize_pulse(CZGate(), device, [0, 1], duration_ns=30)
    assert pulse.channels == ("d0", "d1", "z0", "z1", "z3")
    assert whole_error(CZGate(), pulse, device) < 5e-4


def test_flux_stays_on_its_side_of_a_sweet_spot():
    device = Device.chip(
        num_qubits=2,
        frequency_ghz=[4.8, 5.3],
        anharmonicity_ghz=-0.21,
        coupling_ghz={(0, 1): 0.012},
        rabi_ghz=0.05,
        flux_ghz={1: 0.8},
        sweet_spots=[1],
        dt_ns=0.5,
    )
    pulse = optimize_pulse(CZGate(), device, [0, 1], duration_ns=45)
    assert pulse.waveforms()["z1"].real.max() <= 0
    assert whole_error(CZGate(), pulse, device) < 2e-4


def test_a_spread_buys_a_pulse_that_withstands_it():
    plain = Device.chip(**FIXED)
    off = replace(plain.figures, rabi_ghz={q: 0.96 * ghz for q, ghz in FIXED["rabi_ghz"].items()})
    robust = replace(plain, amplitude_spread=0.04)
    errors = [
        whole_error(XGate(), optimize_pulse(XGate(), d, [0]), d, off) for d in (plain, robust)
    ]
    assert errors[1] < 1e-3 < 2e-3 < errors[0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"minimize_energy": True}, "not on a chip's tones"),
        ({"optimizer": "eo-grape"}, "not on a chip's tones"),
        ({"infidelity": 1e-8}, "at least 1e-06"),
    ],
)
def test_options_that_a_chip_lacks_are_refused(options, words):
    with pytest.raises(EpocError, match=words):
        optimize_pulse(HGate(), Device.chip(**FIXED), [0], **options)


def test_a_qubit_without_a_drive_is_named():
    device = Device.chip(**FIXED | {"rabi_ghz": {0: 0.1, 1: 0.1}, "flux_ghz": {2: 0.2}})
    with pytest.raises(UnreachableTargetError, match=r"\[2\].*no drive"):
        optimize_pulse(XGate(), device, [2])


def test_too_short_a_pulse_is_refused():
    with pytest.raises(UnreachableTargetError, match="Give it longer"):
        optimize_pulse(XGate(), Device.chip(**FIXED), [0], duration_ns=2 * FIXED["dt_ns"])
