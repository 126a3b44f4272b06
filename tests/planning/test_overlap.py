import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CCXGate
from qiskit.transpiler import CouplingMap

from qiskit_epoc import Device, EpocBackend
from qiskit_epoc.control.ragged import Window, shorten
from qiskit_epoc.planning import overlap

from reference import assert_same_operator, epoc, line_backend, pulse_fidelity, random_gates


def grid_backend(**options):
    return EpocBackend(Device.gmon(CouplingMap.from_grid(3, 2)), **options)


@pytest.mark.parametrize("seed", range(2))
def test_windows_shorten_a_schedule_and_keep_its_operator(seed, monkeypatch):
    source, backend = random_gates(6, 24, seed), grid_backend()
    compiled = epoc(source, backend)
    assert_same_operator(source, compiled)
    schedule = backend.schedule(compiled)
    assert pulse_fidelity(source, compiled, backend) == pytest.approx(
        schedule.estimated_fidelity, abs=3e-4
    )
    assert backend.schedule(epoc(source, backend)).report.solver_runs == 0
    monkeypatch.setattr(overlap, "_LEVELS", {})
    assert schedule.duration_ns < 0.98 * backend.schedule(epoc(source, backend)).duration_ns


def test_no_window_crosses_a_measurement():
    source = QuantumCircuit(4, 2)
    source.h(0)
    source.cx(0, 1)
    source.cx(0, 2)
    source.measure(1, 0)
    source.reset(1)
    source.cx(2, 1)
    source.cx(1, 3)
    source.measure(3, 1)
    backend = line_backend(4)
    counts = backend.run(epoc(source, backend), shots=200, seed_simulator=0).result().get_counts()
    assert min(counts["00"], counts["11"]) > 70
    assert counts["00"] + counts["11"] >= 199


def test_a_ragged_pulse_keeps_to_its_outline():
    model, channels = line_backend(3).device.hamiltonian.local((0, 1, 2))
    silent, spans = np.zeros((400, len(channels))), ((0, 300), (0, 400), (100, 400))
    window = Window(model, CCXGate().to_matrix(), silent, spans, 1e-4, 2, 0)
    amplitudes = shorten(window, np.zeros(1, bool)).amplitudes
    edge = len(amplitudes) // 4 - 2
    for name, row in zip(channels, amplitudes.T, strict=True):
        assert row[-edge:].any() != ("0" in name)
        assert row[:edge].any() != ("2" in name)


def test_a_window_on_five_qubits_keeps_its_operator(monkeypatch):
    source, backend, widths = QuantumCircuit(5), line_backend(5), []
    for qubit in (0, 2, 1, 3):
        source.rxx(0.5, qubit, qubit + 1)
        source.ry(0.4, qubit + 1)

    def noting(window, cancelled):
        found = shorten(window, cancelled)
        widths.append(found and len(window.spans))
        return found

    monkeypatch.setattr(overlap, "shorten", noting)
    monkeypatch.setattr(overlap, "_LEVELS", {1: overlap.Overlap((5,), 0, 1e6, 0)})
    compiled = epoc(source, backend, optimization_level=1)
    assert 5 in widths
    assert_same_operator(source, compiled)
    assert pulse_fidelity(source, compiled, backend) > 0.9995
