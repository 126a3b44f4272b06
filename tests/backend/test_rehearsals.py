import numba
import pytest
from qiskit import transpile
from qiskit.circuit.random import random_clifford_circuit
from qiskit.transpiler import CouplingMap

from qiskit_epoc import Device, EpocBackend
from qiskit_epoc.backend import rehearsals
from qiskit_epoc.control.chips.kernels import sweep
from qiskit_epoc.planning.kernels import beam
from qiskit_epoc.rewriting.kernels import network
from qiskit_epoc.support import helpers


@pytest.mark.parametrize(("stage", "module"), [("planning", beam), ("rewriting", network)])
def test_a_rehearsal_compiles_what_a_job_calls(monkeypatch, stage, module):
    monkeypatch.setattr(helpers, "_expected", {})
    calls, search = [], module.search

    def spy(*arguments):
        calls.append(tuple(map(numba.typeof, arguments)))
        return search(*arguments)

    monkeypatch.setattr(module, "search", spy)
    getattr(rehearsals, stage)()
    rehearsed = set(calls)
    calls.clear()
    circuit = random_clifford_circuit(4, 16, gates=["cx", "h"], seed=0)
    backend = EpocBackend(Device.gmon(CouplingMap.from_line(4)))
    transpile(circuit, backend, optimization_method="epoc", seed_transpiler=0)
    assert set(calls) == rehearsed != set()
    assert f"{rehearsals.__name__}:{stage}" in helpers._expected


def test_a_chip_is_rehearsed():
    rehearsals.chip_solving()
    assert sweep.evolve.signatures
