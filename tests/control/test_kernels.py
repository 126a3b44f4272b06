from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import polar
from scipy.stats import unitary_group

from qiskit_epoc.control import search
from qiskit_epoc.control.attempt import Problem
from qiskit_epoc.control.evaluate import propagator
from qiskit_epoc.control.grid import Grid, transfer
from qiskit_epoc.control.kernels.layout import basis_order, system_of
from qiskit_epoc.control.kernels.tracking import linearise
from qiskit_epoc.control.kernels.unitary import polish
from qiskit_epoc.device.model import LocalModel

from reference import evolve, line


def random_model(levels, dt_ns):
    """Dense and complex, so that no symmetry can hide a slip."""
    rng, size = np.random.default_rng(5), int(np.prod(levels))
    bases = unitary_group.rvs(size, size=4, random_state=rng)
    terms = np.array([u @ np.diag(rng.uniform(-0.3, 0.3, size)) @ u.conj().T for u in bases])
    return LocalModel(levels, dt_ns, terms[0], terms[1:], ((0,),) * 3)


MODELS = [line(n).hamiltonian.local(tuple(range(n)))[0] for n in (1, 2, 3, 4)]
MODELS += [random_model((3,), 0.1), random_model((3, 2), 0.1), random_model((3, 3), 0.1)]
# Real ones take another path, here with rows and strips that need padding.
MODELS += [replace(m, drift=m.drift.real + 0j, controls=m.controls.real + 0j) for m in MODELS[4:]]


@pytest.mark.parametrize("model", [*MODELS, random_model((2, 3), 20.0)])
def test_propagator_equals_expm(model):
    amplitudes = np.random.default_rng(0).uniform(-1, 1, (30, len(model.controls)))
    expected = evolve(model.controls, amplitudes.T, model.dt_ns, model.drift)
    actual = propagator(model, amplitudes)
    phase = np.exp(1j * np.angle(np.vdot(actual, expected)))
    np.testing.assert_allclose(actual * phase, expected, atol=1e-11)


@pytest.mark.parametrize("substeps", [1, 3])
@pytest.mark.parametrize("model", MODELS)
def test_derivatives_equal_finite_differences(model, substeps):
    slots, controls, size = 6, len(model.controls), len(model.drift)
    amplitudes = np.random.default_rng(1).uniform(-1, 1, (slots, controls))
    system, order = system_of(model), basis_order(model)
    system = system._replace(max_step_ns=1.001 * model.dt_ns / substeps)
    pulse = amplitudes, np.zeros((0, 0)), np.full(slots, model.dt_ns)
    jacobian = linearise(system, *pulse, 2 ** len(model.levels), 1.0).jacobian

    def exact(values):
        return evolve(model.controls, values.T, model.dt_ns, model.drift)[order][:, order]

    leaked = np.arange(size) >= 2 ** len(model.levels)
    weights = np.where(leaked[:, None] | leaked, 0.5**0.5, 1)
    for slot, k in np.ndindex(slots, controls):
        nudge = np.zeros_like(amplitudes)
        nudge[slot, k] = 1e-5
        slope = (exact(amplitudes + nudge) - exact(amplitudes - nudge)) / 2e-5
        generator = 1j * exact(amplitudes).conj().T @ slope
        expected = ((generator.real + generator.imag) * weights)[~(leaked[:, None] & leaked)]
        actual = jacobian.reshape(slots, controls, -1)[slot, k, : len(expected)]
        assert np.linalg.norm(actual - expected) < 0.01 / substeps * np.linalg.norm(expected)


def test_a_transfer_keeps_each_stretch_of_area():
    knots = np.random.default_rng(0).uniform(-1, 1, (6, 2))
    moved = transfer(knots, Grid(np.full(6, 0.2)), Grid(np.array([1.0, 1.0, 0.4])))
    areas = np.add.reduceat(knots.repeat(2, axis=0) * 0.1, [0, 5, 10])
    np.testing.assert_allclose(moved * [[1.0], [1.0], [0.4]], areas, atol=1e-14)


def test_polishing_gives_the_nearest_unitary():
    near = unitary_group.rvs(8, random_state=0) + 1e-6 * np.random.default_rng(0).random((8, 8))
    matrix = near.copy()
    assert polish(matrix) == pytest.approx(np.linalg.norm(near.conj().T @ near - np.eye(8)))
    np.testing.assert_allclose(matrix, polar(near)[0], atol=1e-14)


def test_heading_straight_for_the_target_saves_steps():
    def steps(direct):
        problems = [Problem(MODELS[2], u, 1e-3) for u in unitary_group.rvs(8, 20, random_state=0)]
        for seed, problem in enumerate(problems):
            assert search.rough_start(problem, 600, seed).improve(1e-3, 40, direct=direct)
        return sum(problem.steps for problem in problems)

    assert steps(direct=True) < 0.93 * steps(direct=False)


def test_a_pulse_with_time_to_spare_comes_from_a_rough_start():
    problem = Problem(MODELS[2], unitary_group.rvs(8, random_state=1), 1e-4)
    amplitudes = search.at_duration(problem, 600, seed=0).amplitudes
    assert len(np.unique(amplitudes, axis=0)) <= 30
    actual = evolve(problem.model.controls, amplitudes.T, problem.model.dt_ns, problem.model.drift)
    assert 1 - abs(np.vdot(problem.target, actual)) ** 2 / 64 <= 1e-4
