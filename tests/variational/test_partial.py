import gc
import pickle
import tracemalloc

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter, ParameterExpression
from qiskit.circuit.library import PauliEvolutionGate, efficient_su2, qaoa_ansatz
from qiskit.primitives import BackendEstimatorV2
from qiskit.quantum_info import SparsePauliOp, Statevector

from qiskit_epoc import EpocError
from qiskit_epoc.control import attempt, grid
from qiskit_epoc.library.store import Store

from reference import assert_same_operator, epoc, line_backend, pulse_fidelity

A, B = Parameter("a"), Parameter("b")


def expressions():
    circuit = QuantumCircuit(3, global_phase=A / 3)
    circuit.h([0, 1])
    circuit.rzz(2 * A + 1, 0, 2)
    circuit.ry(-B / 2, 1)
    circuit.crx(A * B, 1, 0)
    circuit.cp(B.sin(), 2, 1)
    circuit.u(A, B, 1 / (1 + A * A), 0)
    return circuit


def evolution():
    circuit = QuantumCircuit(4)
    circuit.append(PauliEvolutionGate(SparsePauliOp(["XYZI", "IXXY"], [1, 0.5]), A), range(4))
    return circuit.decompose()


CIRCUITS = {
    "expressions": expressions,
    "su2": lambda: efficient_su2(4, reps=1),
    "qaoa": lambda: qaoa_ansatz(SparsePauliOp(["ZZII", "IZZI", "ZIZI", "IIZZ"]), reps=2),
    "evolution": evolution,
}


def bind(circuit, values):
    bound = circuit.assign_parameters(values)
    if isinstance(phase := bound.global_phase, ParameterExpression):  # Qiskit 1.3 misses it.
        by_name = dict(zip(circuit.parameters, values, strict=True))
        bound.global_phase = float(phase.bind(by_name, allow_unknown_parameters=True))
    return bound


def assert_bound_pulses_are_right(source, compiled, backend, values):
    bound = [bind(circuit, values) for circuit in (source, compiled)]
    assert all(play.pulse.infidelity <= 1e-4 for play in backend.schedule(bound[1]).events)
    assert pulse_fidelity(*bound, backend) > 0.997
    return bound


@pytest.mark.parametrize("partial", ["strict", "flexible"])
@pytest.mark.parametrize("name", CIRCUITS)
def test_binds_at_random_points_and_along_a_path(name, partial):
    source, backend, rng = (
        CIRCUITS[name](),
        line_backend(4, partial=partial),
        np.random.default_rng(1),
    )
    compiled, count = epoc(source, backend), source.num_parameters
    assert list(compiled.parameters) == list(source.parameters)
    for values in (np.zeros(count), rng.uniform(-1000, 1000, count), rng.uniform(-3, 3, count)):
        assert_same_operator(*assert_bound_pulses_are_right(source, compiled, backend, values))
    for step in range(12):
        values = values + 0.02
        backend.schedule(compiled.assign_parameters(values))
        if step % 4 == 3:
            assert_bound_pulses_are_right(source, compiled, backend, values)


def test_a_followed_pulse_reports_its_true_infidelity():
    source, backend = QuantumCircuit(3), line_backend(3)
    source.rzz(A, 0, 1)
    source.crx(A, 1, 2)
    compiled = epoc(source, backend)
    steps = []
    for value in 1 + 0.02 * np.arange(10):
        bound = [circuit.assign_parameters([value]) for circuit in (source, compiled)]
        (play,) = backend.schedule(bound[1]).events
        steps.append(play.pulse.solver_steps)
        assert 1 - pulse_fidelity(*bound, backend) == pytest.approx(play.pulse.infidelity, abs=2e-7)
    assert sum(count <= 2 for count in steps) >= 3  # Those are steps on kept derivatives.


@pytest.mark.parametrize("method", ["epoc", None])
def test_strict_binds_never_reach_the_solver(monkeypatch, method):
    source, backend = expressions(), line_backend(3, partial="strict")
    compiled = epoc(source, backend, optimization_method=method)
    monkeypatch.setattr(attempt, "descend", None)
    assert backend.schedule(compiled.assign_parameters([0.3, -40])).report.solver_runs == 0


def test_flexible_is_shorter_than_strict_and_strict_than_gates():
    lengths = []
    for partial, method in (("flexible", "epoc"), ("strict", "epoc"), ("strict", None)):
        backend = line_backend(4, partial=partial)
        compiled = epoc(CIRCUITS["qaoa"](), backend, optimization_method=method)
        lengths.append(
            backend.schedule(compiled.assign_parameters([0.4, 0.3, 0.5, 0.6])).duration_ns
        )
    assert lengths[0] < lengths[1] < lengths[2]


def test_duration_follows_the_angle():
    source, backend = QuantumCircuit(2), line_backend(2)
    source.rxx(A, 0, 1)
    compiled = epoc(source, backend)
    for angle in [*np.arange(0.4, 1.5, 0.03), *np.arange(1.5, 0.4, -0.03)]:
        coupler_limit_ns = angle / 2 / (2 * np.pi * 0.05)
        duration_ns = backend.schedule(compiled.assign_parameters([angle])).duration_ns
        assert 0.95 * coupler_limit_ns < duration_ns < 1.3 * coupler_limit_ns + 0.2


def test_an_unbound_parameter_is_named():
    backend = line_backend(3)
    compiled = epoc(expressions(), backend)
    with pytest.raises(EpocError, match="value for b\\."):
        backend.schedule(compiled.assign_parameters({A: 1.0}))


def test_work_done_ahead_lives_in_the_library(tmp_path, monkeypatch):
    path = tmp_path / "pulses.sqlite"
    epoc(expressions(), line_backend(3, library=path), seed_transpiler=None)
    before, backend = Store(path).contents(), line_backend(3, library=path)
    with monkeypatch.context() as patch:
        patch.setattr(attempt, "descend", None)
        compiled = epoc(expressions(), backend, seed_transpiler=None)
    assert_same_operator(*assert_bound_pulses_are_right(expressions(), compiled, backend, [0.5, 2]))
    assert Store(path).contents() == before


def test_pickled_and_transpiled_again():
    source = expressions()
    compiled = pickle.loads(pickle.dumps(epoc(source, line_backend(3), initial_layout=[0, 1, 2])))
    assert_bound_pulses_are_right(source, compiled, line_backend(3), [0.2, 0.9])
    bare = QuantumCircuit(3).compose(compiled)
    again = transpile(bare, basis_gates=["u", "cx"], optimization_level=0)
    assert_same_operator(*(bind(circuit, [0.2, 0.9]) for circuit in (bare, again)))


def test_memory_stays_flat():
    source, backend = expressions(), line_backend(3)
    compiled, sizes = epoc(source, backend), []
    tracemalloc.start()
    for step in range(400):
        backend.schedule(
            compiled.assign_parameters([1 + 0.1 * np.sin(step / 7), np.cos(step / 90)])
        )
        if step in (99, 399):
            grid._aligned_grid.cache_clear()  # It is bounded, but still filling.
            gc.collect()
            sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[1] - sizes[0] < 200_000


def test_estimator_binds_an_array():
    source, backend, observable = expressions(), line_backend(3), SparsePauliOp("XZY")
    compiled, points = epoc(source, backend), np.array([[0.1, 0.2], [0.12, 0.2], [2.0, -1.0]])
    estimator = BackendEstimatorV2(backend=backend, options={"seed_simulator": 1})
    job = estimator.run(
        [(compiled, observable.apply_layout(compiled.layout), points)], precision=0.01
    )
    exact = [
        Statevector(source.assign_parameters(p)).expectation_value(observable).real for p in points
    ]
    assert job.result()[0].data.evs == pytest.approx(exact, abs=0.05)
