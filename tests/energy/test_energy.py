import numpy as np
import pytest
from qiskit.circuit.library import CXGate, HGate, RXGate
from qiskit.quantum_info import random_unitary

from qiskit_epoc import EpocBackend, EpocError, UnreachableTargetError, optimize_pulse
from qiskit_epoc.control import optimizers, weighted
from qiskit_epoc.control.grid import aligned_grid
from qiskit_epoc.control.optimize import problem_for
from qiskit_epoc.device.energy import cost_and_gradient, overlaps
from qiskit_epoc.energy import bloch_path, eo_grape, pareto_front

from reference import (
    X,
    driven_qubit,
    epoc,
    gmon_term,
    gmon_unitary,
    infidelity,
    line,
    line_backend,
    pulse_fidelity,
    random_gates,
    transmon_fidelity,
    transmons,
)


def finite_differences(function, point, step=1e-6):
    nudges = step * np.eye(point.size).reshape(-1, *point.shape)
    slopes = [(function(point + nudge) - function(point - nudge)) / (2 * step) for nudge in nudges]
    return np.reshape(slopes, point.shape)


def waveforms_of(pulse):
    return dict(zip(pulse.channels, pulse.samples.real, strict=True))


@pytest.mark.parametrize("identity", [False, True])
def test_energy_is_the_integral_of_the_norm(identity):
    pulse = optimize_pulse(CXGate(), line(2), (0, 1), duration_ns=6)
    terms = np.array([gmon_term(name, (0, 1)) for name in pulse.channels])
    expected = 0
    for hamiltonian in np.tensordot(pulse.samples.real.T, terms, 1):
        shift = 0 if identity else np.trace(hamiltonian) / 4 * np.eye(4)
        expected += 0.05 * np.linalg.norm(hamiltonian - shift) / 2
    assert pulse.energy(identity=identity) == pytest.approx(expected)


def test_drift_counts_only_when_asked():
    pulse = optimize_pulse(HGate(), driven_qubit("X", 0.2), [0], duration_ns=4)
    drive = 2 * np.pi * 0.3 * pulse.samples[0].real
    assert pulse.energy() == pytest.approx(0.05 * np.abs(drive).sum())
    assert pulse.energy(drift=True) == pytest.approx(0.05 * np.hypot(drive, 0.4 * np.pi).sum())


@pytest.mark.parametrize("drift", [False, True])
def test_energy_gradient_also_where_a_sample_is_zero(drift):
    problem, _ = problem_for(CXGate(), transmons(2), (0, 1), 1e-4)
    gram, slots = overlaps(problem.model, drift=drift), np.full(5, 0.5)
    amplitudes = np.random.default_rng(0).uniform(-0.7, 0.7, (5, len(problem.model.controls)))
    amplitudes[2], amplitudes[3, 0] = 0, 0
    expected = finite_differences(lambda u: cost_and_gradient(gram, u, slots)[0], amplitudes)
    np.testing.assert_allclose(cost_and_gradient(gram, amplitudes, slots)[1], expected, atol=1e-6)


@pytest.mark.parametrize(("device", "samples"), [(line(2), 6), (transmons(2), 24)])
def test_gradient_of_the_weighted_objective(device, samples):
    problem, _ = problem_for(random_unitary(4, seed=1), device, (0, 1), 1e-4)
    grid = aligned_grid(problem.model, samples, 1)
    knots = np.random.default_rng(1).uniform(-0.5, 0.5, (grid.knots, len(problem.model.controls)))

    def objective(point):
        return weighted.objective(problem, grid, point, 0.7, 0.3, False)

    # This kernel works in single precision, and integrates each sample's derivative numerically.
    expected = finite_differences(lambda point: objective(point)[0], knots, 5e-3)
    np.testing.assert_allclose(objective(knots)[1], expected, rtol=0.01, atol=2e-5)


@pytest.mark.parametrize("seed", range(3))
def test_lean_pulses_hold_their_infidelity(seed):
    target = random_unitary(4, seed=seed)
    plain, lean = (
        optimize_pulse(target, line(2), (0, 1), duration_ns=12, minimize_energy=lower)
        for lower in (False, True)
    )
    assert lean.energy() < 0.7 * plain.energy()
    assert lean.duration_ns == plain.duration_ns
    assert infidelity(target, gmon_unitary(waveforms_of(lean), (0, 1))) <= 1e-4


def test_a_lean_rotation_follows_the_geodesic():
    gate = RXGate(np.pi / 2)
    pulse = optimize_pulse(gate, driven_qubit(), [0], duration_ns=5, minimize_energy=True)
    path = bloch_path(pulse)
    assert pulse.energy() == pytest.approx(np.pi / 4, rel=0.01)
    assert (path.length_rad, path.geodesic_rad) == pytest.approx((np.pi / 2, np.pi / 2), rel=0.01)
    np.testing.assert_allclose(path.points[-1], (0, -1, 0), atol=0.02)
    assert bloch_path(pulse, (1, 1)).length_rad < 0.05
    assert "geodesic" in path.draw().axes[0].get_title()


def test_a_pareto_front_trades_fidelity_for_energy():
    device = driven_qubit("X", 0.5)
    front = pareto_front(HGate(), device, [0], duration_ns=5, weights=(0, 0.3, 0.9))
    assert front.energies == sorted(front.energies, reverse=True)
    assert front.infidelities == sorted(front.infidelities)
    assert len(front.draw().axes[0].collections[0].get_offsets()) == 3
    with pytest.raises(EpocError, match="both 0"):
        eo_grape(HGate(), device, [0], duration_ns=5, w_f=0, w_e=0)


def test_a_circuit_saves_energy_at_the_same_duration(tmp_path):
    circuit, library = random_gates(5, 20, 3), tmp_path / "pulses.sqlite"
    schedules = []
    for lower in (False, True, False, True):
        backend = line_backend(5, minimize_energy=lower, library=library)
        compiled = epoc(circuit, backend, qubits_initially_zero=False)
        assert pulse_fidelity(circuit, compiled, backend) > 0.995
        schedules.append(backend.schedule(compiled))
    fast, lean, fast_again, lean_again = schedules
    assert lean.duration_ns == fast.duration_ns
    assert lean.report.energy_rad == pytest.approx(lean.energy())
    assert lean.energy() < 0.98 * fast.energy()
    assert fast_again.energy() == pytest.approx(fast.energy())
    assert lean_again.energy() == pytest.approx(lean.energy())
    assert lean_again.report.solver_runs == 0


def test_lean_schedules_on_transmons():
    circuit, backend = random_gates(2, 6, 1), EpocBackend(transmons(2), minimize_energy=True)
    compiled = epoc(circuit, backend, qubits_initially_zero=False)
    assert transmon_fidelity(circuit, compiled, backend) > 0.999


def test_a_backend_uses_the_optimizer_that_it_is_told():
    circuit, backend = random_gates(2, 6, 2), line_backend(2, optimizer="eo-grape")
    compiled, usual = epoc(circuit, backend, qubits_initially_zero=False), line_backend(2)
    assert pulse_fidelity(circuit, compiled, backend) > 0.999
    assert backend.schedule(compiled).energy() < usual.schedule(epoc(circuit, usual)).energy()
    with pytest.raises(EpocError, match="eo-drlpe, eo-grape, grape"):
        line_backend(2, optimizer="krotov")


@pytest.mark.parametrize(
    ("height", "message"), [(1 / 1.2, None), (0.5, "reached infidelity"), (2, "cannot play")]
)
def test_a_third_party_optimizer_is_found_and_checked(tmp_path, monkeypatch, height, message):
    name = f"flat{int(100 * height)}"
    (tmp_path / f"{name}.py").write_text(f"def solve(task): return [[{height}]] * task.samples")
    (info := tmp_path / f"{name}-1.dist-info").mkdir()
    (info / "METADATA").write_text(f"Name: {name}\nVersion: 1\n")
    (info / "entry_points.txt").write_text(f"[qiskit_epoc.optimizers]\n{name} = {name}:solve\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("stevedore.ExtensionManager.ENTRY_POINT_CACHE", {})
    optimizers.find_optimizer.cache_clear()
    problem, options = (X, driven_qubit("X"), [0]), {"duration_ns": 1, "optimizer": name}
    if message:
        with pytest.raises(UnreachableTargetError, match=message):
            optimize_pulse(*problem, **options)
    else:
        np.testing.assert_allclose(optimize_pulse(*problem, **options).samples, height)
