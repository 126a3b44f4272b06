from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from qiskit import QuantumCircuit

from qiskit_epoc import EpocBackend, Schedule, Term
from qiskit_epoc.scheduling import joint_error

from reference import (
    epoc,
    line_backend,
    lowering,
    pulse_fidelity,
    random_gates,
    transmon_fidelity,
    transmons,
)
from whole_device import Spins, chain, drives

pytestmark = pytest.mark.filterwarnings("ignore:Static couplings")


def test_phases_add_up_over_many_waits():
    device = transmons(2)
    shift = Term(qubits=(0, 1), operator="n0*n1", strength_ghz=2e-4)
    source, backend = QuantumCircuit(2), EpocBackend(replace(device, drift=[*device.drift, shift]))
    source.h([0, 1])
    for _ in range(10):
        source.barrier()
        source.cz(0, 1)
        source.barrier()
        source.delay(100, unit="ns")
    source.h([0, 1])
    compiled = epoc(source, backend)
    first, second = (lowering(qubit, 2).T @ lowering(qubit, 2) for qubit in (0, 1))
    true = transmon_fidelity(source, compiled, backend, 2 * np.pi * 2e-4 * first @ second)
    assert true < 0.8
    assert backend.schedule(compiled).estimated_fidelity == pytest.approx(true, abs=0.04)


def random_case(seed):
    """Layers that repeat, and often commute with the couplings, since those add up the most."""
    rng = np.random.default_rng(seed)
    count = 2 + seed % 3
    products = (["ZZ"], ["nn"], ["XX", "YY"], ["XX", "YY", "ZZ"], ["nn", "ZX"])[seed % 5]
    pairs = [p for p in combinations(range(count), 2) if p[1] == p[0] + 1 or rng.random() < 0.5]
    scale = 100 if seed >= 15 and count == 2 else 1  # Then the blocks take the couplings in.
    drift = [(p, each, scale * 10 ** rng.uniform(-4.3, -3.3)) for p in pairs for each in products]
    source, layer = QuantumCircuit(count), random_gates(count, 3, seed)
    if seed % 4:
        layer, first = QuantumCircuit(count), int(rng.integers(count - 1))
        (layer.cz, layer.swap, layer.iswap)[seed % 4 - 1](first, first + 1)
    source.h(range(count))
    for _ in range(rng.integers(2, 7)):
        source.barrier()
        source.compose(layer, inplace=True)
        source.delay(int(rng.integers(60)), int(rng.integers(count)))
    return Spins(count, drives(count) + chain(count, ["XX"], 0.05), drift, dt_ns=0.25), source


@pytest.mark.parametrize("seed", [*range(16), 18, 21, 24])
def test_the_true_error_is_never_above_twice_the_estimate(seed):
    spins, source = random_case(seed)
    backend = EpocBackend(spins.device, max_block_qubits=2)
    compiled = epoc(source, backend, optimization_level=1)
    schedule = backend.schedule(compiled)
    assert spins.error(source, compiled, schedule) <= 2 * (1 - schedule.estimated_fidelity) < 0.5


@pytest.mark.parametrize("product", ["ZZ", "nn"])
def test_the_estimate_is_tight_where_nothing_cancels(product):
    """The centre of a star gathers the shifts of all its neighbours in amplitude."""
    star = [((0, qubit), product, 2e-4) for qubit in range(1, 5)]
    spins, source = Spins(5, drives(5) + chain(5, ["XX"], 0.05), star, dt_ns=0.5), QuantumCircuit(5)
    source.delay(200)
    source.x(range(5))
    schedule = EpocBackend(spins.device).schedule(source)
    true = spins.error(source, source, schedule)
    assert 1 - schedule.estimated_fidelity == pytest.approx(true, rel=0.1)


def test_the_worst_arm_of_a_branch_need_not_be_the_longest():
    spins = Spins(2, drives(2) + chain(2, ["XX"], 0.05), chain(2, ["ZZ"], 1e-3))
    source = QuantumCircuit(2, 1)
    source.measure(0, 0)
    with source.if_test((0, 1)) as otherwise:
        for _ in range(8):
            source.swap(0, 1)
    with otherwise:
        source.delay(200, 0)
    estimate = EpocBackend(spins.device).schedule(source).estimated_fidelity
    assert 1 - estimate == pytest.approx(np.sin(2 * np.pi * 1e-3 * 20) ** 2, rel=0.05)


@pytest.mark.parametrize("most_qubits", [0, 16])
def test_a_repeated_pulse_repeats_its_error(most_qubits, monkeypatch):
    monkeypatch.setattr(joint_error, "_MAX_QUBITS", most_qubits)
    source, backend = QuantumCircuit(2), line_backend(2)
    for _ in range(7):
        source.rzz(0.9, 0, 1)
        source.barrier()
    compiled = epoc(source, backend)
    schedule = backend.schedule(compiled)
    true = 1 - pulse_fidelity(source, compiled, backend)
    assert 2 * sum(play.pulse.infidelity for play in schedule.events) < true
    assert true < 1.01 * (1 - schedule.estimated_fidelity)


@pytest.mark.parametrize("count", [2, 6])
def test_different_pulses_that_err_in_step_are_counted(count, tmp_path):
    spins = Spins(count, drives(count) + chain(count, ["XX"], 0.05), [])
    source = QuantumCircuit(count)
    source.x(range(count))
    for step in range(10):
        source.rzz(0.9 + step / 100, 0, 1)
        source.barrier()
    backend = EpocBackend(spins.device)
    compiled = epoc(source, backend, optimization_level=1, initial_layout=range(count))
    schedule = backend.schedule(compiled)
    true = spins.error(source, compiled, schedule)
    assert true > 2 * sum(play.pulse.infidelity for play in schedule.events)
    assert 1 - schedule.estimated_fidelity == pytest.approx(true, rel=0.1)
    schedule.save(tmp_path / "saved")
    assert Schedule.load(tmp_path / "saved").estimated_fidelity == schedule.estimated_fidelity


def test_the_joint_error_follows_frames_and_qubit_orders():
    source, backend = random_gates(2, 8, seed=5), EpocBackend(transmons(2))
    compiled = epoc(source, backend, optimization_method=None)
    true = 1 - transmon_fidelity(source, compiled, backend)
    assert backend.schedule(compiled).report.joint_infidelity == pytest.approx(true, rel=0.2)
