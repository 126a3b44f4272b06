"""Circuits that the first release pickled, under Qiskit 2.6. Never make the samples again."""

import pickle

import numpy as np
import pytest
from qiskit import QuantumCircuit

from reference import SAMPLES, assert_same_operator, line_backend, pulse_fidelity, run_python


def source(a, b):
    circuit = QuantumCircuit(3)
    circuit.h(0)
    circuit.cx(0, 2)
    circuit.rz(2 * a, 2)
    circuit.cx(0, 2)
    circuit.barrier()
    circuit.rx(a - b, 1)
    circuit.ry(0.7, 0)
    circuit.barrier()
    circuit.ch(1, 0)
    return circuit


def load(name):
    return pickle.loads((SAMPLES / f"{name}.pickle").read_bytes())


@pytest.fixture(params=["stored", "saved again"])
def sample(request, readable_pickles):
    if request.param == "stored":
        return load
    return lambda name: pickle.loads(pickle.dumps(load(name)))


def test_a_compiled_circuit_plays_its_own_pulses(sample):
    compiled, backend = sample("compiled_v1"), line_backend(3)
    assert_same_operator(source(0.4, -0.3), compiled)
    assert pulse_fidelity(source(0.4, -0.3), compiled, backend) > 0.999
    schedule = backend.schedule(compiled)
    stored = [
        item.operation.design.solution.amplitudes for item in compiled if item.name != "barrier"
    ]
    assert sorted(len(each) for each in stored) == [12, 15, 66, 81]
    for play in schedule.events:
        assert any(np.array_equal(play.pulse.samples.T, each) for each in stored)
    assert schedule.report.stages[-1].name == "pulses"


@pytest.mark.parametrize("angles", [(0.4, -0.3), (-2.1, 0.9)])
def test_an_ansatz_binds(sample, angles):
    ansatz = sample("ansatz_v1")
    assert [parameter.name for parameter in ansatz.parameters] == ["a", "b"]
    bound = ansatz.assign_parameters(angles)
    assert_same_operator(source(*angles), bound)
    assert pulse_fidelity(source(*angles), bound, line_backend(3)) > 0.999


def test_they_load_with_nothing_imported(tmp_path, readable_pickles):
    code = "import pickle, sys; print(*(len(pickle.load(open(p, 'rb'))) for p in sys.argv[1:]))"
    paths = SAMPLES / "ansatz_v1.pickle", SAMPLES / "compiled_v1.pickle"
    assert run_python(tmp_path, code, *paths).stdout.split() == ["6", "6"]
