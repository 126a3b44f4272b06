"""Each rewriting stage shortens the pulses of a circuit that the other stages cannot."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import XXPlusYYGate
from qiskit.transpiler import CouplingMap
from scipy.spatial.transform import Rotation

from qiskit_epoc import Device, EpocBackend

from reference import epoc, pulse_fidelity


def ladders():
    """Five ladders of CX on four qubits are one, which no three of the qubits show."""
    circuit = QuantumCircuit(4)
    for _ in range(5):
        circuit.cx([0, 1, 2], [1, 2, 3])
    return circuit


def exchanges():
    """Exchanges on two neighbouring pairs compose as turns about two axes. These seven are two."""
    circuit, total = QuantumCircuit(3), Rotation.identity()

    def exchange(pair, angle):
        circuit.append(XXPlusYYGate(2 * angle, np.pi / 2), [pair, pair + 1])

    for step, angle in enumerate([0.7, 1.1, -0.6, 0.9, 0.5, -1.2]):
        exchange(step % 2, angle)
        total = Rotation.from_euler("zx"[step % 2], angle) * total
    exchange(0, -total.as_euler("zxz")[2])
    return circuit


@pytest.mark.parametrize("routing_method", [None, "sabre"], ids=["routed afresh", "routing kept"])
@pytest.mark.parametrize(("stage", "make"), [("optimize_zx", ladders), ("synthesise", exchanges)])
def test_pulses_are_longer_without_the_stage(stage, make, routing_method, monkeypatch):
    def duration_ns():
        backend = EpocBackend(
            Device.gmon(CouplingMap.from_full(source.num_qubits)), max_block_qubits=2
        )
        compiled = epoc(source, backend, routing_method=routing_method)
        assert pulse_fidelity(source, compiled, backend) > 0.997
        return backend.schedule(compiled).duration_ns

    source = make()
    with_stage = duration_ns()
    monkeypatch.setattr(f"qiskit_epoc.planning.pipeline.{stage}", lambda ops, **_: ops)
    assert with_stage < 0.8 * duration_ns()
