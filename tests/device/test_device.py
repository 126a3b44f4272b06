import numpy as np
import pytest
from qiskit.transpiler import CouplingMap

from qiskit_epoc import Channel, Device, EpocError

from reference import X, gmon_term, line


def drive(**changes):
    return Channel(**{"name": "x", "qubits": (0,), "operator": X, "strength_ghz": 0.1} | changes)


def test_gmon_is_the_published_hamiltonian():
    model, names = line(4).hamiltonian.local((2, 1, 3))
    assert sorted(names) == ["g1_2", "g2_3", "x1", "x2", "x3", "z1", "z2", "z3"]
    for name, control in zip(names, model.controls, strict=True):
        np.testing.assert_allclose(control, gmon_term(name, [2, 1, 3]))


def test_directed_edges_become_one_coupler():
    device = Device.gmon(CouplingMap([(1, 0), (0, 1), (2, 1)]))
    assert device.hamiltonian.edges == ((0, 1), (1, 2))
    assert len(device.coupling_map.get_edges()) == 4


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: drive(operator=[[0, 1], [0, 0]]), "channel 'x' is not Hermitian"),
        (lambda: Device(levels=(2,), dt_ns=1, channels=[drive(operator="I")]), "no effect"),
        (lambda: drive(strength_ghz=np.inf), "strength_ghz"),
        (lambda: Device(levels=(3,), dt_ns=1, channels=[drive()]), "need 3"),
        (lambda: Device(levels=(2,), dt_ns=0, channels=[drive()]), "dt_ns"),
        (lambda: Device(levels=(2,), dt_ns=1, channels=[drive(), drive()]), "named 'x'"),
        (lambda: Device(levels=(2,), dt_ns=1, channels=[drive(qubits=(1,))]), "between 0 and 0"),
        (lambda: Device.gmon([(0, 1)]), "CouplingMap"),
    ],
)
def test_bad_devices(build, message):
    with pytest.raises(EpocError, match=message):
        build()
