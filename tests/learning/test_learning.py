import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import HGate, IGate, ZGate

from qiskit_epoc import EpocBackend, EpocError, optimize_pulse
from qiskit_epoc.energy import eo_grape

from reference import X, driven_qubit, evolve, infidelity

learning = pytest.importorskip("qiskit_epoc.learning", exc_type=ImportError)
gymnasium = pytest.importorskip("gymnasium")
DRIFT = 2 * np.pi * 0.2 * np.diag([1, -1])


def environment(gate=None, gain=1.0, **options):
    device = driven_qubit("X", 0.2, gain)
    return learning.PulseEnvironment(gate or HGate(), device, [0], duration_ns=4, **options)


def error_on_h(pulse, gain=1.0):
    drive = np.array([2 * np.pi * 0.3 * gain * X])
    return infidelity(HGate(), evolve(drive, pulse.samples.real, 0.05, DRIFT))


@pytest.mark.parametrize("warm", [False, True])
def test_the_agent_learns_h(warm):
    world = environment()
    pulse = eo_grape(HGate(), driven_qubit("X", 0.2), [0], duration_ns=4, w_f=0.8, w_e=0.2)
    start = world.action(pulse) if warm else None
    training = learning.train(world, episodes=2000, warm_start=start)
    assert error_on_h(world.pulse(training.action)) < 0.02
    assert (training.infos[0]["fidelity"] > 0.95) == warm


def test_closed_loop_beats_open_loop_on_a_wrong_model():
    planned = optimize_pulse(HGate(), driven_qubit("X", 0.2), [0], duration_ns=4)
    world = environment(gain=1.05, slots=80, w_f=1, w_e=0)
    action = learning.train(world, episodes=2000, warm_start=world.action(planned)).action
    assert error_on_h(world.pulse(action), 1.05) < error_on_h(planned, 1.05) / 3


def test_a_gate_that_is_right_on_the_ground_state_alone_scores_badly():
    world = learning.PulseEnvironment(ZGate(), driven_qubit(), [0], duration_ns=1)
    assert world.step(np.zeros(world.action_space.shape))[4]["fidelity"] == pytest.approx(1 / 3)


def test_noise_follows_t1_and_t2():
    device = driven_qubit(t1_ns=10, t2_ns=8)
    world = learning.PulseEnvironment(IGate(), device, [0], duration_ns=4, noise=True)
    expected = (3 + np.exp(-0.4) + 2 * np.exp(-0.5)) / 6
    assert world.step(np.zeros(world.action_space.shape))[4]["fidelity"] == pytest.approx(expected)


def test_gymnasium_accepts_the_environment():
    from gymnasium.utils.env_checker import check_env

    check_env(world := environment(), skip_render_check=True)
    with pytest.raises(EpocError, match="finite numbers"):
        world.step(np.full(world.action_space.shape, np.nan))


def test_a_users_own_experiment():
    class Experiment(gymnasium.Env):
        action_space = gymnasium.spaces.Box(0, 10, (2,))
        calls = 0

        def reset(self, *, seed=None, options=None):
            return np.ones(1), {}

        def step(self, action):
            self.calls += 1
            return np.ones(1), -np.sum((action - (3, 7)) ** 2), True, False, {}

    training = learning.train(experiment := Experiment(), episodes=1500)
    np.testing.assert_allclose(training.action, (3, 7), atol=0.1)
    assert experiment.calls == training.episodes <= 1500


def test_an_action_is_in_the_action_space():
    world = environment()
    assert world.action(optimize_pulse(HGate(), driven_qubit("X", 0.2), [0])) in world.action_space


def named(optimizer):
    options = {"duration_ns": 4, "infidelity": 1e-3, "optimizer": optimizer}
    return optimize_pulse(HGate(), driven_qubit("X", 0.2), [0], **options)


def test_the_named_agent_learns_a_leaner_pulse_than_its_start():
    learned, start = named("eo-drlpe"), named("eo-grape")
    assert error_on_h(learned) <= 1e-3
    assert np.abs(learned.samples).sum() < 0.99 * np.abs(start.samples).sum()
    assert "fell back" not in learned.stop_reason


def test_an_agent_that_learns_nothing_says_so_and_so_does_the_library(monkeypatch, tmp_path):
    monkeypatch.setattr("qiskit_epoc.learning.optimizer._EPISODES", 17)  # It tries no update.
    with pytest.warns(UserWarning, match="fell back from 'eo-drlpe' to EO-GRAPE"):
        pulse = named("eo-drlpe")
    assert pulse.stop_reason.startswith("fell back")
    np.testing.assert_equal(pulse.samples, named("eo-grape").samples)
    (circuit := QuantumCircuit(1)).h(0)
    for _ in range(2):
        backend = EpocBackend(driven_qubit("X", 0.2), optimizer="eo-drlpe", library=tmp_path / "a")
        with pytest.warns(UserWarning, match="fell back"):
            schedule = backend.schedule(circuit)
        assert schedule.events[0].pulse.stop_reason == pulse.stop_reason
    assert schedule.report.solver_runs == 0
