from dataclasses import replace

import numpy as np
import pytest
from qiskit.circuit.library import CXGate, HGate, SwapGate, XGate, ZGate
from qiskit.quantum_info import random_unitary

from qiskit_epoc import Device, EpocBackend, EpocError, LabError, optimize_pulse

from reference import X, evolve, gmon_unitary, infidelity, line, transmon_unitary, transmons

learning = pytest.importorskip("qiskit_epoc.learning", exc_type=ImportError)
probes = pytest.importorskip("qiskit_epoc.learning.probes")


def backend_with(device, **gains):
    channels = [replace(c, strength_ghz=c.strength_ghz * gains[c.name]) for c in device.channels]
    return seeded(replace(device, channels=channels))


def seeded(device):
    backend = EpocBackend(device)
    backend.set_options(seed_simulator=1)
    return backend


def on(lab, gate=None, device=None, **options):
    gate = gate or HGate()
    return learning.PulseEnvironment(
        gate, device or line(1), range(gate.num_qubits), lab=lab, w_f=1, w_e=0, **options
    )


def errors(world, error, episodes):
    training = learning.train(world, episodes=episodes)
    assert training.shots == 1000 * training.episodes
    return [error(world.pulse(k * training.action)) for k in (0, 1)]


def test_counts_cut_the_error_on_gmon_tenfold():
    def error(pulse):
        rows = pulse.waveforms()
        return infidelity(
            HGate(), gmon_unitary({"x0": rows["x0"] * 1.05, "z0": rows["z0"] * 0.95}, [0])
        )

    before, after = errors(on(backend_with(line(1), x0=1.05, z0=0.95)), error, 350)
    assert after < before / 10


def test_counts_cut_the_error_on_a_chip_tenfold():
    figures = {"num_qubits": 1, "frequency_ghz": [5], "anharmonicity_ghz": -0.3, "dt_ns": 0.5}
    model, true = (Device.chip(**figures, coupling_ghz={}, rabi_ghz=x) for x in (0.1, 0.095))

    def error(pulse):
        a, row = np.diag(np.sqrt(np.arange(1, 5)), 1), pulse.samples[0]
        terms = np.pi * 0.095 * np.array([a + a.T, 1j * (a - a.T)])
        actual = evolve(terms, [row.real, row.imag], 0.5, -0.3 * np.pi * a.T @ a.T @ a @ a)
        return infidelity(X, np.diag([1, np.exp(1j * pulse.virtual_z[0])]) @ actual[:2, :2])

    before, after = errors(on(seeded(true), XGate(), model), error, 300)
    assert after < before / 10


@pytest.mark.parametrize("gate", [CXGate(), SwapGate(), *(random_unitary(4, s) for s in range(3))])
def test_probes_end_unentangled_and_no_wrong_gate_passes_them(gate):
    target, equations = np.asarray(gate), []
    for given, ends in probes.probe_states(target):
        start, end = np.kron(*given[::-1]), np.kron(*ends[::-1])
        assert abs(np.vdot(end, target @ start)) == pytest.approx(1)
        equations.append(np.kron(np.eye(4) - np.outer(end, end.conj()), start))
    assert np.sum(np.linalg.svd(np.vstack(equations), compute_uv=False) < 0.3) == 1


def test_a_blocks_reward_follows_its_true_error():
    world = on(seeded(transmons(2)), CXGate(), transmons(2), duration_ns=40, shots=20_000)
    action = np.random.default_rng(0).normal(0, 0.06, world.action_space.shape)
    assert world.step(0 * action)[1] > 0.999
    pulse = world.pulse(action)
    error = infidelity(CXGate(), transmon_unitary(pulse.waveforms(), pulse.virtual_z))
    assert pulse.infidelity == pytest.approx(error, rel=1e-6)
    assert 0.005 < error / 2 < 1 - world.step(action)[1] < 3 * error


def test_a_reward_is_counts_alone_and_spends_exactly_its_shots():
    spent = []

    def lab(schedules, shots):
        spent.append(len(schedules) * shots)
        for schedule in schedules:
            assert max(np.abs(row).max() for row in schedule.waveforms().values()) <= 0.9
        return [{"0": shots - 100, "1": 100}] * len(schedules)

    world = on(lab, device=replace(line(1), max_amplitude=0.9), shots=1003)
    assert (world.reset()[1]["shots"], spent) == (1003, [])
    observation, reward, *_ = world.step(world.action_space.high)
    assert (sum(spent), observation in world.observation_space) == (1003, True)
    assert reward == pytest.approx(0.5, abs=0.003)


def test_a_failing_lab_loses_nothing_that_was_learned():
    backend, calls = backend_with(line(1), x0=1.05, z0=0.95), iter(range(40))

    def lab(schedules, shots):
        next(calls)
        return backend(schedules, shots)

    with pytest.raises(LabError) as caught:
        learning.train(world := on(lab))
    assert caught.value.action in world.action_space
    assert np.abs(caught.value.action).max() > 0.005


def test_the_given_pulse_is_the_start_and_one_without_room_is_warned_of():
    shortest = optimize_pulse(XGate(), line(1), [0])
    with pytest.warns(UserWarning, match="no room to correct"):
        world = on(print, XGate(), pulse=shortest)
    np.testing.assert_allclose(world.pulse(world.action(shortest)).samples, shortest.samples)
    with pytest.raises(EpocError, match="as pulse="):
        world.action(optimize_pulse(HGate(), line(1), [0]))


def test_refusals():
    pulse = optimize_pulse(HGate(), line(1), [0])
    pair = {"frequency_ghz": [5, 5.1], "anharmonicity_ghz": -0.3, "coupling_ghz": {(0, 1): 0.003}}
    chip = Device.chip(num_qubits=2, **pair, rabi_ghz=0.1, dt_ns=0.5)
    for lab, options, message in [
        (None, {"shots": 1000}, "need a lab"),
        (None, {"device": chip, "duration_ns": 20}, "need a lab"),
        (EpocBackend, {}, "callable"),
        (print, {"shots": 4}, "shots"),
        (print, {"noise": True}, "own noise"),
        (print, {"pulse": pulse, "duration_ns": 3}, "own length"),
        (print, {"pulse": pulse, "device": transmons(1)}, "on the channels"),
        (print, {"pulse": pulse, "device": replace(line(1), max_amplitude=0.5)}, "limits"),
        (print, {"gate": CXGate(), "device": chip}, "learn_device"),
        (print, {"gate": ZGate(), "device": transmons(1)}, "no samples"),
    ]:
        with pytest.raises(EpocError, match=message):
            on(lab, **options)
