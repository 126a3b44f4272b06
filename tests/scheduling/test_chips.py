"""Whole circuits on a chip, against an evolution of the whole chip on the whole operator."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.random import random_circuit

from qiskit_epoc import Device, EpocBackend, EpocError, Schedule
from qiskit_epoc.scheduling.chips import build
from qiskit_epoc.scheduling.chips.gaps import signed_span

from reference import SAMPLES, epoc
from whole_chip import FIXED, TUNABLE, WholeChip

DEVICE = Device.chip(**FIXED, t1_ns=1e5, t2_ns=1e5, measure_ns=1110, reset_ns=555)
IN_PLACE = {"initial_layout": [0, 1, 2], "routing_method": "none", "optimization_level": 1}


@pytest.fixture(scope="module")
def backend():
    return EpocBackend(DEVICE)


def errors(circuit, compiled, backend):
    """The true error and the estimate."""
    schedule = backend.schedule(compiled)
    chip = WholeChip(backend.device.figures)
    return chip.error(circuit, compiled, schedule), 1 - schedule.estimated_fidelity


def labels(schedule):
    return [e.label for e in schedule.events if hasattr(e, "pulse") and e.pulse.num_samples]


@pytest.mark.parametrize("seed", range(3))
def test_random_circuits_are_right_and_their_estimates_hold(backend, seed):
    circuit = random_circuit(3, 3, max_operands=2, seed=seed)
    true, estimate = errors(circuit, epoc(circuit, backend, optimization_level=1), backend)
    assert true < 4e-3
    assert estimate / 4 < true < 2 * estimate


def test_gate_by_gate_is_right_and_longer(backend):
    circuit = QuantumCircuit(3)
    circuit.h(0)
    circuit.cx(0, 1)
    circuit.rz(0.4, 1)
    circuit.cx(0, 1)
    circuit.ry(0.7, 2)
    circuit.cx(1, 2)
    plain = transpile(circuit, backend, **IN_PLACE)
    true, estimate = errors(circuit, plain, backend)
    assert true < min(3e-3, 2 * estimate)
    blocks = epoc(circuit, backend, **IN_PLACE)
    assert backend.schedule(blocks).duration_ns < 0.7 * backend.schedule(plain).duration_ns


def test_a_circuit_through_couplers_is_right():
    backend, circuit = EpocBackend(Device.chip(**TUNABLE), block_infidelity=5e-4), QuantumCircuit(3)
    circuit.cz(0, 1)
    circuit.rxx(0.8, 1, 2)
    true, estimate = errors(circuit, epoc(circuit, backend, **IN_PLACE), backend)
    assert true < min(5e-3, 2 * estimate)


def waiting(delay_ns):
    circuit = QuantumCircuit(3)
    circuit.h(range(3))
    circuit.barrier()
    circuit.delay(round(delay_ns / DEVICE.dt_ns), range(3))
    return circuit


def test_echoes_cancel_the_zz_of_idle_pairs(backend):
    """Without them, 3 µs at 50 to 60 kHz would cost 13%."""
    circuit = waiting(3000)
    compiled = epoc(circuit, backend, **IN_PLACE)
    true, estimate = errors(circuit, compiled, backend)
    assert true < min(2e-3, 2 * estimate)
    assert 2 <= labels(backend.schedule(compiled)).count("echo") <= 4


def test_a_qubit_without_gates_keeps_its_state(backend):
    circuit = QuantumCircuit(3)
    circuit.h(1)
    circuit.delay(2000, 1)
    true, estimate = errors(circuit, transpile(circuit, backend, **IN_PLACE), backend)
    assert true < min(3e-3, 2 * estimate)  # Its ZZ alone would cost 4e-2.


def test_a_lone_qubit_is_left_to_idle(backend):
    circuit = QuantumCircuit(1)
    circuit.x(0)
    circuit.delay(10_000, 0)
    assert labels(backend.schedule(transpile(circuit, backend))) == ["x"]


def test_a_block_undoes_the_zz_that_its_pair_gathered(backend):
    circuit = QuantumCircuit(2)
    circuit.delay(600, range(2))  # 0.21 rad, or an error of 3e-3.
    circuit.rzz(0.3, 0, 1)
    compiled = epoc(circuit, backend, **IN_PLACE | {"initial_layout": [0, 1]})
    assert errors(circuit, compiled, backend)[0] < 5e-4
    assert "echo" not in labels(backend.schedule(compiled))


def test_a_detuning_spread_echoes_every_idle_qubit():
    circuit, robust = waiting(1500), EpocBackend(replace(DEVICE, detuning_spread_ghz=1e-4))
    compiled = epoc(circuit, robust, **IN_PLACE)
    schedule = robust.schedule(compiled)
    off = replace(DEVICE.figures, frequency_ghz=np.add(FIXED["frequency_ghz"], [1e-4, -1e-4, 1e-4]))
    assert WholeChip(off).error(circuit, compiled, schedule) < 5e-3
    assert schedule.report.sensitivity["detuning"] < 5e-3


def test_the_report_says_what_drift_would_add(backend):
    circuit = QuantumCircuit(2)
    circuit.cx(0, 1)
    compiled = epoc(circuit, backend, **IN_PLACE | {"initial_layout": [1, 2]})
    schedule = backend.schedule(compiled)

    def mean_error(name, change):
        signs = ([0, 1, 1], [0, 1, -1], [0, -1, 1], [0, -1, -1])
        chips = (WholeChip(replace(DEVICE.figures, **{name: change(np.array(s))})) for s in signs)
        return np.mean([chip.error(circuit, compiled, schedule) for chip in chips])

    rabi, report = np.array(list(FIXED["rabi_ghz"].values())), schedule.report
    gains = mean_error("rabi_ghz", lambda signs: rabi * (1 + 0.01 * signs))
    detunings = mean_error("frequency_ghz", lambda signs: FIXED["frequency_ghz"] + 1e-4 * signs)
    assert report.sensitivity == pytest.approx({"gain": gains, "detuning": detunings}, rel=0.3)
    assert list(report.errors) == ["solver", "leakage", "neighbours", "idling", "decay"]
    assert report.errors["decay"] == pytest.approx(2 * 0.75 * schedule.duration_ns / 1e5, rel=0.02)
    assert "neighbours" in str(schedule)


def test_pulses_that_disturb_each_other_take_turns(monkeypatch):
    close = Device.chip(**FIXED | {"frequency_ghz": [4.84, 5.02, 5.07]}, min_samples=24)
    circuit, backend = QuantumCircuit(3), EpocBackend(close)
    circuit.x([1, 2])
    compiled = transpile(circuit, backend, **IN_PLACE)
    apart, length = errors(circuit, compiled, backend), backend.schedule(compiled).duration_ns
    monkeypatch.setattr(build, "_MOST_CROSSTALK", np.inf)
    together = errors(circuit, compiled, backend)
    assert backend.schedule(compiled).duration_ns < length
    assert apart[0] < together[0] / 2
    assert together[1] == pytest.approx(together[0], rel=0.5)


def test_layout_avoids_a_slow_edge():
    for weak, qubits in (((0, 1), (1, 2)), ((1, 2), (0, 1))):
        couplings = FIXED["coupling_ghz"] | {weak: 0.0005}
        backend, circuit = (
            EpocBackend(Device.chip(**FIXED | {"coupling_ghz": couplings})),
            QuantumCircuit(2),
        )
        circuit.rzz(0.2, 0, 1)
        assert backend.schedule(epoc(circuit, backend, optimization_level=1)).qubits == qubits


@pytest.mark.parametrize("partial", ["flexible", "strict"])
def test_parameters_bind(partial):
    backend, angle = EpocBackend(DEVICE, partial=partial), Parameter("a")
    circuit = QuantumCircuit(2)
    circuit.ry(angle, 0)
    circuit.cx(0, 1)
    compiled = epoc(circuit, backend, optimization_level=1)
    for value in (0.8, -2.0):
        bound = (each.assign_parameters([value]) for each in (circuit, compiled))
        assert errors(*bound, backend)[0] < 1e-3


def test_the_library_serves_again_and_starts_a_drifted_chip(tmp_path):
    circuit = QuantumCircuit(3)
    circuit.cx(0, 1)
    circuit.cx(1, 2)

    def compiled_for(device):
        backend = EpocBackend(device, library=tmp_path / "pulses.sqlite")
        compiled = epoc(circuit, backend, **IN_PLACE)
        steps = sum(item.operation.design.solution.steps for item in compiled.data)
        return backend.schedule(compiled), steps, errors(circuit, compiled, backend)[0]

    (first, cold, _), (second, _, _) = compiled_for(DEVICE), compiled_for(DEVICE)
    assert (first.report.solver_runs, second.report.solver_runs) == (3, 0)
    assert all(np.array_equal(row, second.waveforms()[n]) for n, row in first.waveforms().items())
    frequencies = np.add(FIXED["frequency_ghz"], [2e-4, -1e-4, 1e-4])
    drifted = replace(DEVICE.figures, frequency_ghz=frequencies, rabi_ghz=[0.13, 0.163, 0.144])
    _, warm, error = compiled_for(replace(DEVICE, figures=drifted))
    assert warm < cold / 3
    assert error < 2e-3


def test_a_schedule_is_saved_pickled_and_drawn(backend, tmp_path):
    circuit = waiting(500)
    circuit.cx(0, 1)
    compiled = epoc(circuit, backend, **IN_PLACE)
    schedule = backend.schedule(compiled)
    schedule.save(tmp_path / "chip.zip")
    copies = Schedule.load(tmp_path / "chip.zip"), pickle.loads(pickle.dumps(schedule))
    for copy in (*copies, backend.schedule(pickle.loads(pickle.dumps(compiled)))):
        assert copy.carriers_ghz == schedule.carriers_ghz
        assert copy.report.errors == schedule.report.errors
        assert all(
            np.array_equal(row, copy.waveforms()[n]) for n, row in schedule.waveforms().items()
        )
    assert [row.get_text() for row in schedule.draw().axes[0].get_yticklabels()] == [
        "d0",
        "d1",
        "d2",
    ]


@pytest.mark.parametrize("name", ["chip_schedule_v2.zip", "chip_schedule_v2.pickle"])
def test_the_stored_schedule_for_a_chip_still_plays(name):
    path, circuit = SAMPLES / name, QuantumCircuit(3)
    if path.suffix == ".pickle":
        pytest.importorskip("numpy._core.multiarray")  # NumPy 1.26.0 cannot read NumPy 2's pickles.
    schedule = Schedule.load(path) if path.suffix == ".zip" else pickle.loads(path.read_bytes())
    circuit.cx(0, 1)
    circuit.h(2)
    assert WholeChip(schedule.device.figures).error(circuit, circuit, schedule) < 2e-3
    assert 0.997 < schedule.estimated_fidelity < 1 - schedule.report.errors["solver"]


def test_flips_reverse_the_time():
    assert signed_span(0, 10, [2, 7]) == 0
    assert signed_span(4, 10, [1, 6, 12]) == 2


def test_what_a_chip_cannot_do_is_refused(backend):
    with pytest.raises(EpocError, match="max_block_qubits must be between 2 and 3"):
        EpocBackend(DEVICE, max_block_qubits=4)
    with pytest.raises(EpocError, match="chip's tones"):
        EpocBackend(DEVICE, minimize_energy=True)
    circuit = QuantumCircuit(1, 1)
    with circuit.while_loop((0, 0)):
        circuit.break_loop()
    with pytest.raises(EpocError, match="cannot play break_loop"):
        backend.schedule(circuit)
