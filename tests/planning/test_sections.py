"""A stretch that recurs is planned and solved once, and the whole is still right."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

from qiskit_epoc.planning import overlap, sections
from qiskit_epoc.planning.regroup import Planner

from reference import assert_same_operator, epoc, line_backend, pulse_fidelity

CHAIN, RING = [(0, 1), (2, 3), (1, 2)], [(0, 1), (2, 3), (1, 2), (3, 0), (0, 2)]


@pytest.fixture(autouse=True)
def planned(monkeypatch):
    """Small sections. It lists the number of gates that each planner is given."""
    monkeypatch.setattr(sections, "_SECTION_GATES", 20)
    monkeypatch.setattr(sections, "_SECTION_DEPTH", 4)
    monkeypatch.setattr(sections, "_MOST_CLOSING", 10.0)
    monkeypatch.setattr(overlap, "_SECTION_BLOCKS", 3)
    sizes, make = [], Planner.__init__

    def counting(self, ops, *arguments):
        sizes.append(len(ops))
        make(self, ops, *arguments)

    monkeypatch.setattr(Planner, "__init__", counting)
    return sizes


def evolution(pairs, steps, angle=0.7):
    circuit = QuantumCircuit(4)
    circuit.h(0)
    circuit.cx(0, 1)
    for _ in range(steps):
        for pair in pairs:
            circuit.rzz(0.9, *pair)
        circuit.rx(angle, range(4))
    circuit.cx(2, 1)
    return circuit


@pytest.mark.parametrize(
    ("pairs", "options"),
    [(CHAIN, {}), (RING, {}), (RING, {"initial_layout": [2, 0, 3, 1]})],
    ids=["in place", "routed", "given layout"],
)
def test_the_pulses_of_all_sections_make_the_circuit(pairs, options, planned):
    circuit, backend = evolution(pairs, 17), line_backend(4)
    compiled = epoc(circuit, backend, **options)
    assert max(planned) < len(circuit) / 2
    assert_same_operator(circuit, compiled, up_to_phase=True)
    assert pulse_fidelity(circuit, compiled, backend) > 0.995
    if options:
        assert compiled.layout.initial_index_layout() == options["initial_layout"]


def test_more_steps_need_no_more_work(planned):
    work = []
    for steps in (40, 400):
        planned.clear()
        backend = line_backend(4, block_infidelity=1e-8)  # Or else the longer needs tighter pulses.
        report = backend.schedule(epoc(evolution(CHAIN, steps), backend)).report
        work.append((sum(planned), report.solver_runs))
    assert work[0] == work[1]


def test_the_library_keeps_a_plan_in_sections(tmp_path, planned):
    circuit, waveforms = evolution(RING, 17), []
    for _ in range(2):
        planned.clear()
        backend = line_backend(4, library=tmp_path / "pulses.sqlite")
        waveforms.append(backend.schedule(epoc(circuit, backend)).waveforms())
    assert not planned
    np.testing.assert_equal(*waveforms)


def test_sections_follow_their_parameters(planned):
    circuit, backend = evolution(CHAIN, 17, Parameter("angle")), line_backend(4)
    compiled = epoc(circuit, backend, optimization_level=1).assign_parameters([0.4])
    assert max(planned) < len(circuit) / 2
    assert pulse_fidelity(circuit.assign_parameters([0.4]), compiled, backend) > 0.995


def test_a_section_that_is_dear_to_close_is_not_used(monkeypatch, planned):
    monkeypatch.setattr(sections, "_MOST_CLOSING", 0.05)
    monkeypatch.setattr(sections, "_closed", lambda pipeline, found: 2 * found.ops)
    circuit = evolution(RING, 17)
    compiled = epoc(circuit, line_backend(4), optimization_level=1)
    assert max(planned) > len(circuit)
    assert_same_operator(circuit, compiled, up_to_phase=True)
