"""Pickles of the present format."""

import copy
import io
import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

from qiskit_epoc import Device, EpocError, PatternLibrary, Wiring, pickling
from qiskit_epoc.pulse.report import Ledger

from reference import SAMPLES, epoc, line, line_backend, pulse_fidelity, run_python, transmons

SAMPLE = SAMPLES / "objects_v2.pickle"


def source(angle):
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cx(0, 1)
    circuit.rz(2 * angle, 1)
    circuit.cx(0, 1)
    return circuit


def objects():
    """One of each thing that users pickle. The stored sample is a pickle of this."""
    backend, branching = line_backend(2), QuantumCircuit(1, 1)
    branching.measure(0, 0)
    with branching.if_test((0, 1)):
        branching.rx(1.0, 0)
    return {
        "compiled": epoc(source(0.4), backend),
        "ansatz": epoc(source(Parameter("a")), backend),
        "schedule": backend.schedule(branching),
        "device": transmons(2),
        "patterns": PatternLibrary.mine([source(0.4)], line(2)),
        "wiring": Wiring.random(line(2), 1),
    }


@pytest.fixture(scope="module")
def made():
    return objects()


@pytest.fixture(params=["stored", "fresh"])
def loaded(request, made):
    if request.param == "fresh":
        return pickle.loads(pickle.dumps(made))
    request.getfixturevalue("readable_pickles")
    return pickle.loads(SAMPLE.read_bytes())


def test_circuits_keep_their_pulses(loaded):
    backend = line_backend(2)
    assert pulse_fidelity(source(0.4), loaded["compiled"], backend) > 0.999
    schedule = backend.schedule(loaded["compiled"])
    assert schedule.report.stages[-1].name == "pulses"
    (block,), (play,) = loaded["compiled"].data, schedule.events
    assert np.shares_memory(play.pulse.samples, block.operation.design.solution.amplitudes)
    bound = loaded["ansatz"].assign_parameters([-0.9])
    assert pulse_fidelity(source(-0.9), bound, backend) > 0.999


def test_other_objects_come_back_whole(loaded, made):
    (_, branch), (_, expected) = loaded["schedule"].events, made["schedule"].events
    assert branch.condition == expected.condition
    np.testing.assert_equal(branch.bodies[0].waveforms(), expected.bodies[0].waveforms())
    assert loaded["device"].hamiltonian.fingerprint == transmons(2).hamiltonian.fingerprint
    assert len(loaded["patterns"]) == len(made["patterns"]) > 0
    assert loaded["wiring"] == made["wiring"]


def test_a_pickle_names_one_function_of_the_package(made):
    named = set()

    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    Watching(io.BytesIO(pickle.dumps(made))).load()
    assert {name for name in named if "qiskit_epoc" in name} == {"qiskit_epoc.pickling.restore"}


def test_a_round_trip_changes_no_gate_sample_or_report(made):
    backend = line_backend(2)
    for circuit in (made["ansatz"], made["ansatz"].assign_parameters([0.3]), made["compiled"]):
        again = pickle.loads(pickle.dumps(circuit))
        assert [(i.name, i.label, i.params) for i in again] == [
            (i.name, i.label, i.params) for i in circuit
        ]
    before, after = backend.schedule(circuit), backend.schedule(again)
    np.testing.assert_equal(after.waveforms(), before.waveforms())
    assert after.report == before.report


def test_the_sample_loads_with_nothing_imported(tmp_path, readable_pickles):
    code = f"import pickle; print(len(pickle.load(open({str(SAMPLE)!r}, 'rb'))))"
    assert run_python(tmp_path, code).stdout.strip() == "6"


def test_a_field_that_a_pickle_lacks_takes_its_default():
    first = object.__new__(Ledger)
    first.__setstate__({"solver_runs": 3})
    for ledger in (first, pickling.restore("ledger", 2, {"solver_runs": 3})):
        assert (ledger.solver_runs, ledger.stages) == (3, [])


@pytest.mark.parametrize("call", [("ledger", 99, {}), ("ledger", 2, {"new": 1}), ("new", 2, {})])
def test_a_later_release_is_refused_by_name(call):
    with pytest.raises(EpocError, match="later release"):
        pickling.restore(*call)


def test_a_users_subclass_stays_itself():
    @dataclass(frozen=True, eq=False, kw_only=True)
    class Housed(Device):
        fridge: str = ""

    twin = copy.deepcopy(Housed(levels=(2,), dt_ns=0.05, channels=line(1).channels, fridge="B"))
    assert (type(twin), twin.fridge) == (Housed, "B")
    assert twin.hamiltonian.local((0,))[1] == ("x0", "z0")
