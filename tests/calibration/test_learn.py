import json
import shutil
from dataclasses import replace
from functools import cache

import pytest
from qiskit.transpiler import CouplingMap

from qiskit_epoc import Device, EpocBackend, EpocError, LabError, Term, learn_device

from reference import EXAMPLES, SAMPLES, line

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class Lab:
    """A simulated device that counts its shots, and fails once it has played ``most``."""

    def __init__(self, device, most=10**9):
        self._backend, self._most = EpocBackend(device, noise=True), most
        self._backend.set_options(seed_simulator=1)
        self.shots, self.schedules = 0, []

    def __call__(self, schedules, shots):
        if self.shots >= self._most:
            raise ConnectionError("the fridge is warm")
        self.shots += shots * len(schedules)
        self.schedules += schedules
        return self._backend(schedules, shots)


def off(device, share, **changes):
    """Each strength by that share, up and down in turn."""

    def moved(terms):
        factors = (1 + share * (-1) ** k for k in range(len(terms)))
        pairs = zip(terms, factors, strict=True)
        return [replace(term, strength_ghz=term.strength_ghz * factor) for term, factor in pairs]

    terms = {"channels": moved(device.channels), "drift": moved(device.drift)}
    return replace(device, **terms | changes)


def assert_strengths(learned, true, share):
    for ours, theirs in zip(learned.channels, true.channels, strict=True):
        estimate = learned.report.figures["channel", ours.name]
        assert ours.strength_ghz == estimate.value == pytest.approx(theirs.strength_ghz, rel=share)
        assert abs(estimate.value - theirs.strength_ghz) < 4 * estimate.uncertainty


@cache
def first_run():
    lab = Lab(true := off(line(1), 0.04))
    return learn_device(line(1), lab, max_shots=10**6), true, lab


def test_a_chip_is_learned_to_what_pulses_need(tmp_path):
    true = Device.load(EXAMPLES / "true_chip.toml")
    learned = learn_device(Device.load(EXAMPLES / "data_sheet.toml"), Lab(true), max_shots=10**6)
    ours, theirs = learned.figures, true.figures
    assert ours.frequency_ghz == pytest.approx(theirs.frequency_ghz, abs=1e-5)
    assert ours.anharmonicity_ghz == pytest.approx(theirs.anharmonicity_ghz, abs=1e-4)
    assert ours.coupling_ghz == pytest.approx(theirs.coupling_ghz, rel=0.01)
    assert ours.rabi_ghz == pytest.approx(theirs.rabi_ghz, rel=0.001)
    assert learned.readout_error == pytest.approx([0.01, 0.01], abs=0.006)
    assert learned.readout_error_from_1 == pytest.approx([0.03, 0.03], abs=0.008)
    for (name, place), (value, uncertainty, _) in learned.report.figures.items():
        assert (
            abs(value - getattr(theirs if "ghz" in name else true, name)[place]) < 4 * uncertainty
        )
    assert "coupling_ghz 0-1" in str(learned.report)
    assert len(learned.report.draw().axes[0].collections[0].get_offsets()) >= 12
    learned.save(tmp_path / "learned.toml")
    assert Device.load(tmp_path / "learned.toml").figures == ours
    assert replace(learned, name="changed").report is None


def test_the_terms_of_a_users_device_are_learned_through_t1_and_t2():
    device = Device.load(EXAMPLES / "two_transmons.toml")
    learned = learn_device(device, Lab(true := off(device, 0.04)), max_shots=10**6)
    assert_strengths(learned, true, 0.002)
    for ours, theirs, ghz in zip(learned.drift, true.drift, (2e-4, 2e-4, 1e-5), strict=True):
        assert ours.strength_ghz == pytest.approx(theirs.strength_ghz, abs=ghz)


def test_distant_groups_share_schedules():
    device = Device.gmon(CouplingMap([(0, 1), (2, 3)]))
    lab = Lab(true := off(device, 0.03))
    assert_strengths(learn_device(device, lab, max_shots=10**6), true, 0.002)
    assert lab.schedules[0].qubits == (0, 1, 2, 3)


def test_a_coupling_that_the_model_lacks_gets_a_warning():
    device = Device.gmon(CouplingMap([(0, 1)]))
    device = replace(device, channels=device.channels[:4])
    stray = Term(qubits=(0, 1), operator="n0*n1", strength_ghz=1e-3)
    with pytest.warns(UserWarning, match=r"cannot explain the counts of the qubits .*\[0, 1\]"):
        learned = learn_device(device, Lab(off(device, 0.03, drift=[stray])), max_shots=10**6)
    assert learned.report.misfit > 3


def test_terms_that_act_alike_get_a_warning():
    twins = [Term(qubits=(0,), operator=text, strength_ghz=0.0) for text in ("n", "Z")]
    device = replace(line(1), drift=twins)
    with pytest.warns(UserWarning, match="No experiment that was tried shows drift"):
        learn_device(device, Lab(device), max_shots=10**6)


@pytest.mark.parametrize("max_shots", [300, 701])
def test_a_small_budget_is_kept_and_gets_a_warning(max_shots):
    lab = Lab(true := off(line(1), 0.04))
    with pytest.warns(UserWarning, match="Raise max_shots") as caught:
        learned = learn_device(line(1), lab, max_shots=max_shots)
    assert "too small to learn" in str(caught[0].message)
    assert learned.report.shots == lab.shots <= max_shots
    assert_strengths(learned, true, 0.1)


def test_following_a_drift_is_cheaper():
    learned, true, first = first_run()
    lab = Lab(drifted := off(true, 0.005))
    assert_strengths(learn_device(learned, lab, max_shots=10**6, spread=0.1), drifted, 0.003)
    assert lab.shots < 0.4 * first.shots


def test_a_drift_beyond_the_spread_starts_again():
    learned, true, _ = first_run()
    followed = learn_device(learned, Lab(far := off(true, 0.08)), max_shots=10**6, spread=0.02)
    assert_strengths(followed, far, 0.003)
    assert "after starting again" in repr(followed.report)


def test_an_interrupted_run_resumes_and_a_finished_one_costs_nothing(tmp_path):
    whole, true, first = first_run()
    options = {"max_shots": 10**6, "counts_file": tmp_path / "counts.json"}
    lab = Lab(true, most=15_000)
    with pytest.raises(LabError, match=r"the fridge is warm.*the same call resumes"):
        learn_device(line(1), lab, **options)
    lab._most = 10**9
    resumed = learn_device(line(1), lab, **options)
    assert lab.shots == first.shots == resumed.report.shots
    assert resumed.report.figures == whole.report.figures
    assert (
        learn_device(line(1), Lab(true, most=0), **options).report.figures == whole.report.figures
    )


def test_a_larger_budget_carries_on(tmp_path):
    lab = Lab(true := off(line(1), 0.04))
    with pytest.warns(UserWarning, match="too small"):
        learn_device(line(1), lab, max_shots=1500, counts_file=tmp_path / "counts.json")
    learned = learn_device(line(1), lab, max_shots=10**5, counts_file=tmp_path / "counts.json")
    assert learned.report.shots == lab.shots
    assert_strengths(learned, true, 0.002)


def test_the_first_counts_file_still_opens(tmp_path):
    path = shutil.copy(SAMPLES / "counts_v1.json", tmp_path)
    device = Device(**{key: getattr(line(1), key) for key in ("levels", "dt_ns", "channels")})
    lab = Lab(true := off(line(1), 0.04))
    learned = learn_device(device, lab, max_shots=10**6, counts_file=path)
    assert learned.report.resumed_shots == 33000
    assert_strengths(learned, true, 0.002)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.update(version=2), "Upgrade"),
        (lambda table: table.update(spread=0.1), "spread=0.1, not 1"),
        (lambda table: table["device"].update(dt_ns=0.1), "another device"),
        (lambda table: table.pop("rounds"), "'rounds' is missing"),
        (lambda table: table["rounds"][0].update(shots=7), "not those of 7 shots"),
        (lambda table: table["rounds"][0]["tones"][0].update(amplitude=2), "amplitude must be"),
        (lambda table: table["rounds"][0]["tones"][0].update(channel="q"), "channel must be"),
    ],
)
def test_a_file_of_another_run_is_refused_and_kept(change, message, tmp_path):
    table, path = json.loads((SAMPLES / "counts_v1.json").read_text()), tmp_path / "counts.json"
    change(table)
    path.write_text(text := json.dumps(table))
    device = Device(**{key: getattr(line(1), key) for key in ("levels", "dt_ns", "channels")})
    with pytest.raises(EpocError, match=message):
        learn_device(device, Lab(line(1), most=0), max_shots=10**6, counts_file=path)
    assert path.read_text() == text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_shots": 100}, "one round of experiments"),
        ({"max_shots": 1e6}, "whole number"),
        ({"spread": 0}, "spread must be between"),
        ({"lab": "qibolab"}, "lab must be callable"),
        ({"counts_file": "no such folder/counts.json"}, "Cannot write"),
        ({"lab": lambda schedules, shots: [{"0": 1}] * len(schedules)}, "adds up to 1 shots"),
    ],
)
def test_bad_input_costs_no_shots(options, message):
    with pytest.raises(EpocError, match=message):
        learn_device(line(1), **{"lab": Lab(line(1), most=0), "max_shots": 10**5} | options)
