import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import CZGate, RXGate, RYGate
from qiskit.transpiler import CouplingMap

from qiskit_epoc import Device, EpocBackend, EpocError, PatternLibrary
from qiskit_epoc.patterns import mining
from qiskit_epoc.patterns.matrix import VALUE_SCALE, cell_codes, gate_value

from reference import SAMPLES, assert_same_operator, line, line_backend, pulse_fidelity, trotter


@pytest.fixture(scope="module")
def patterns():
    return PatternLibrary.mine([trotter(n, 2) for n in (2, 3, 4, 5)], line(5), threshold=1)


def test_cells_have_the_papers_values():
    values = [gate_value(gate.to_matrix()) for gate in (RXGate(0.5), RYGate(-0.25), CZGate())]
    assert values == [(VALUE_SCALE // 2, 0), (0, -VALUE_SCALE // 4), (0, 0)]


def test_weights_evolve_until_nothing_collides():
    gates = np.array(list(np.ndindex(4, 4, 4, 4))).reshape(-1, 2, 2)
    windows = cell_codes(gates, np.zeros_like(gates), np.zeros_like(gates))
    values = np.array([[k, 0] for k in range(4)])
    unlucky = 0
    for seed in range(12):
        first = np.random.default_rng(seed).integers(256, 2561, (2, 2))
        unlucky += len(np.unique(mining.convolve(windows, values, first))) < len(windows)
        weights = mining.choose_weights(windows, values, np.random.default_rng(seed))
        assert len(np.unique(mining.convolve(windows, values, weights))) == len(windows)
    assert unlucky


def test_a_large_circuit_is_shorter_with_no_search(patterns):
    source, with_patterns, plain = (
        trotter(40, 5),
        line_backend(40, patterns=patterns),
        line_backend(40),
    )
    schedule = with_patterns.schedule(transpile(source, with_patterns))
    assert schedule.report.solver_runs == 0
    assert schedule.report.pattern_rate > 0.82
    assert schedule.duration_ns < plain.schedule(transpile(source, plain)).duration_ns / 1.5


@pytest.mark.parametrize("seed", range(6))
def test_matching_keeps_the_operator(seed):
    rng, coupling = np.random.default_rng(seed), CouplingMap.from_grid(2, 3)
    edges, source = list(coupling.get_edges()), QuantumCircuit(6)
    for _ in range(30):
        source.cx(*edges[rng.integers(len(edges))])
        source.h(int(rng.integers(6))) if rng.random() < 0.6 else source.rx(
            0.3, int(rng.integers(6))
        )
    device = Device.gmon(coupling)
    backend = EpocBackend(device, patterns=PatternLibrary.mine(source, device, threshold=1))
    compiled = transpile(source, backend, seed_transpiler=0)
    assert any(item.label == "block" for item in compiled.data)
    assert_same_operator(source, compiled)
    assert pulse_fidelity(source, compiled, backend) > 0.997


def test_another_angle_is_another_gate_and_costs_no_search(patterns):
    source, backend = QuantumCircuit(2), line_backend(2, patterns=patterns)
    for angle in np.linspace(0.4001, 3, 20):
        source.cx(0, 1)
        source.rz(angle, 1)
        source.rx(-angle, 0)
    report = backend.schedule(source).report
    assert (report.solver_runs, report.pattern_rate) == (0, 0)
    assert pulse_fidelity(source, source, backend) > 0.999


def test_the_threshold_filters():
    sizes = [len(PatternLibrary.mine(trotter(3, 2), line(3), threshold=t)) for t in (1, 2, 50)]
    assert sizes[0] > sizes[1] > sizes[2] == 0


def test_saved_patterns_give_the_same_samples(patterns, tmp_path):
    patterns.save(tmp_path / "patterns.zip")
    backends = [
        line_backend(6, patterns=p)
        for p in (patterns, PatternLibrary.load(tmp_path / "patterns.zip"))
    ]
    np.testing.assert_equal(*(b.schedule(trotter(6, 2)).waveforms() for b in backends))


def test_format_1_opens_whole():
    loaded = PatternLibrary.load(SAMPLES / "patterns_v1.zip")
    source, backend = trotter(2, 1), line_backend(2, patterns=loaded)
    report = backend.schedule(source).report
    assert report.solver_runs == 0 < report.pattern_rate
    assert report.pulses < len(source)
    assert pulse_fidelity(source, source, backend) > 0.99999


def test_bad_input(tmp_path):
    with pytest.raises(EpocError, match="no circuits"):
        PatternLibrary.mine([], line(2))
    (tmp_path / "other.zip").write_text("not an archive")
    with pytest.raises(EpocError, match="not a saved pattern library"):
        PatternLibrary.load(tmp_path / "other.zip")
