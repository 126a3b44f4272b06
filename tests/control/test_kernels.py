import numpy as np
import pytest
from scipy.stats import unitary_group

from qiskit_epoc.control.evaluate import propagator
from qiskit_epoc.control.kernels.layout import basis_order, system_of
from qiskit_epoc.control.kernels.sweep import differentiate, propagate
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
    steps_ns = np.full(slots * substeps, model.dt_ns / substeps)
    history = np.zeros((len(steps_ns) + 1) * -(-size // 8) * size * 16, np.float32)
    angles = np.zeros(len(steps_ns) * size, np.float32)
    jacobian = np.zeros(slots * controls * system.derivatives.size, np.float32)
    propagate(system.single, 0, amplitudes, steps_ns, 1e-7, history, angles)
    differentiate(system.derivatives, size, steps_ns, substeps, history, angles, jacobian)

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
