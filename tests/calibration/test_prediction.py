"""The fit's model of an experiment, against SciPy's expm on the samples of its schedule."""

from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
from qiskit.transpiler import CouplingMap
from scipy.linalg import expm

from qiskit_epoc import Channel, Device, Schedule, Term
from qiskit_epoc.calibration.candidates import Candidates
from qiskit_epoc.calibration.experiments import Experiment, Round, Step, Trial, schedule_of
from qiskit_epoc.calibration.fit import Belief, evidence_of, fit
from qiskit_epoc.calibration.groups import Layout
from qiskit_epoc.calibration.prediction import Predictor
from qiskit_epoc.calibration.rivals import settle
from qiskit_epoc.calibration.unknowns import Unknowns

TAU = 2 * np.pi
X, Y, N = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([0, 1])
COUPLER = {
    "num_qubits": 2,
    "frequency_ghz": [4.16, 4.0, 5.45],
    "anharmonicity_ghz": [-0.22, -0.21, -0.09],
    "coupling_ghz": {(0, 1): 0.005, (0, 2): 0.07, (1, 2): 0.072},
    "rabi_ghz": {0: 0.05, 1: -0.06},
    "flux_ghz": {0: 0.3, 2: -1.3},
    "dt_ns": 0.5,
}


def candidates(device, qubits, count, share):
    layout = Layout(Unknowns(device, 5))
    made = Candidates(layout[qubits], layout.unknowns.start, 0)
    return layout, made.for_learning(range(count), [share] * count)


def predicted(layout, experiments):
    group = layout[experiments[0].qubits]
    return Predictor(group, experiments, [0] * len(experiments)).chances(layout.unknowns.start)


def chip_chances(schedule):
    """Three levels. Only one drive plays at a time, so each sample is exact in its frame."""
    one, lower = np.eye(3), np.diag([1, 2**0.5], 1)
    a = [reduce(np.kron, [lower if m == k else one for m in (2, 1, 0)]) for k in range(3)]
    n = [each.T @ each for each in a]
    ladders = zip(n, COUPLER["frequency_ghz"], COUPLER["anharmonicity_ghz"], strict=True)
    idle = sum(f * m + bend * m @ (m - np.eye(27)) / 2 for m, f, bend in ladders)
    idle += sum(
        j * (a[p].T @ a[q] + a[q].T @ a[p]) for (p, q), j in COUPLER["coupling_ghz"].items()
    )
    state, quanta = np.eye(27)[0], np.diag(sum(n))
    waveforms = schedule.waveforms()
    for sample in range(schedule.num_samples):
        term, carrier = np.zeros((27, 27)), 4.0
        for name in (name for name, row in waveforms.items() if row[sample]):
            mode, value = int(name[1]), waveforms[name][sample]
            if name[0] == "d":
                term, carrier = (
                    COUPLER["rabi_ghz"][mode] * value * a[mode],
                    schedule.carriers_ghz[name],
                )
            else:
                term = COUPLER["flux_ghz"][mode] * value * n[mode]
        step = expm(-0.5j * TAU * (idle - np.diag(carrier * quanta) + (term + term.conj().T) / 2))
        frames = np.exp(0.5j * TAU * carrier * np.outer([sample, -sample - 1], quanta))
        state = frames[1] * (step @ (frames[0] * state))
    vectors = np.linalg.eigh(idle)[1]
    nearest = np.abs(vectors).argmax(axis=0)
    outcomes = (nearest % 3 > 0) + 2 * (nearest // 3 % 3 > 0)
    return np.bincount(outcomes, np.abs(vectors.T @ state) ** 2)


def test_a_chip_with_flux_lines_and_a_coupler_whenever_the_experiment_starts():
    device = Device.chip(**COUPLER, levels=3, granularity=2)
    layout, experiments = candidates(device, (0, 1), 16, 0.004)
    assert {step.tone.channel for e in experiments for step in e.steps} == {"d0", "d1", "z0", "z2"}
    for experiment, chances in zip(experiments, predicted(layout, experiments), strict=True):
        # A longer experiment elsewhere delays this one.
        silence = Step(experiments[0].steps[0].tone._replace(amplitude=0.0, channel="d0"), 0, 0, 0)
        longer = Experiment((0, 1), (silence._replace(length=experiment.length + 6),))
        schedule = schedule_of(device, Trial([experiment, longer]))
        assert chip_chances(schedule) == pytest.approx(chances, abs=5e-4)


def test_terms_that_no_frame_can_follow():
    channels = [
        Channel(name="x", qubits=(0,), operator="X", strength_ghz=0.03),
        Channel(name="iq", qubits=(1,), operator="X", quadrature="Y", strength_ghz=0.02),
    ]
    drift = [
        Term(qubits=(0,), operator="n", strength_ghz=0.21),
        Term(qubits=(1, 0), operator="X1*Y0", strength_ghz=0.004),
    ]
    device = Device(levels=(2, 2), dt_ns=0.5, channels=channels, drift=drift)
    layout, experiments = candidates(device, (0, 1), 12, 0.02)
    assert any(step.tone.cycle > 1 for each in experiments for step in each.steps)
    idle = 0.21 * np.kron(np.eye(2), N) + 0.004 * np.kron(X, Y)
    for experiment, chances in zip(experiments, predicted(layout, experiments), strict=True):
        waveforms = schedule_of(device, Trial([experiment])).waveforms(["x", "iq"])
        state = np.eye(4)[0]
        for x, iq in zip(*waveforms.values(), strict=True):
            driven = 0.03 * x * np.kron(np.eye(2), X)
            driven = driven + 0.02 * np.kron(iq.real * X + iq.imag * Y, np.eye(2))
            state = expm(-0.5j * TAU * (idle + driven)) @ state
        assert np.abs(state) ** 2 == pytest.approx(chances, abs=2e-6)


@pytest.mark.parametrize(
    "device",
    [
        Device.chip(**COUPLER, granularity=16, min_samples=64, max_amplitude=0.3, sweet_spots=[0]),
        replace(Device.transmon(CouplingMap.from_line(2)), max_amplitude=0.2),
    ],
)
def test_schedules_keep_the_limits_and_can_be_saved(device, tmp_path):
    for experiment in candidates(device, (0, 1), 25, 0.013)[1]:
        schedule_of(device, Trial([experiment])).save(tmp_path / "probe.zip")
        schedule = Schedule.load(tmp_path / "probe.zip")
        assert not np.any(schedule.starts % device.granularity)
        for play in (event for event in schedule.events if hasattr(event, "pulse")):
            assert play.pulse.num_samples % device.granularity == 0
            assert play.pulse.num_samples >= device.min_samples
            assert np.abs(play.pulse.samples).max() <= device.max_amplitude + 1e-12
        assert schedule.waveforms().get("z0", np.zeros(1)).max() <= 0


def test_a_larger_chip_takes_no_more_schedules():
    def teams(side):
        edges = CouplingMap.from_grid(side, side).get_edges()
        device = Device.chip(
            num_qubits=side**2,
            frequency_ghz=[5 + 0.1 * ((q // side + 2 * (q % side)) % 3) for q in range(side**2)],
            anharmonicity_ghz=-0.33,
            coupling_ghz=dict.fromkeys(edges, 0.003),
            rabi_ghz=0.1,
            dt_ns=1,
        )
        layout = Layout(Unknowns(device, 5))
        for team in (found := layout.teams(layout.pairs)):
            modes = [mode for qubits in team for mode in (*qubits, *layout.around(qubits))]
            assert len(set(modes)) == len(modes)
        return len(found)

    assert teams(12) <= teams(6) + 5 < 30


def test_the_far_side_of_a_fringe_stays_within_the_uncertainty():
    channel = Channel(name="x", qubits=(0,), operator="X", strength_ghz=0.01)
    layout, (first, *_) = candidates(Device(levels=(2,), dt_ns=1, channels=[channel]), (0,), 9, 1)
    tone, unknowns = first.steps[0].tone, layout.unknowns
    assert tone.amplitude == 1
    # 261 ns of full drive turn by 10.44π. A gain 8.4% lower would end as far before 10π.
    rabi = Experiment((0,), (Step(tone, 261 - tone.ramp, 0.0, 261 + tone.ramp),))
    ones = round(2000 * np.sin(TAU * 0.01 * 261) ** 2)
    trials = [Trial([rabi], [[2000 - ones, ones]])]
    spreads = np.append(0.0005, np.full(len(unknowns.start) - 1, 1e-9))
    before = Belief(unknowns.start, np.diag(spreads**2))
    evidence = evidence_of(layout, [Round(trials, 2000, 1.0)], before)
    plain, wary = (way(evidence, unknowns.start, spreads, before).belief for way in (fit, settle))
    assert wary.values[0] == pytest.approx(0.01, rel=1e-3)
    assert 3 * plain.deviations[0] < 0.0001 < 0.0006 < 3 * wary.deviations[0]
