import numpy as np
from qiskit.quantum_info import Operator, random_unitary

from qiskit_epoc.library.supply import Ledger, PulseSupply, Request

from reference import gmon_unitary, infidelity, line


def test_one_search_serves_every_phase_order_and_place():
    supply, ledger = PulseSupply(line(5)), Ledger()
    unitary = random_unitary(8, seed=1)
    mirrored = Operator(unitary).reverse_qargs().data
    requests = [
        Request(unitary.data, (0, 1, 2)),
        Request(np.exp(2j) * unitary.data, (2, 3, 4)),
        Request(mirrored, (1, 2, 3)),
        Request(unitary.data, (3, 2, 1)),
    ]
    designs = supply.obtain(requests, ledger)
    assert ledger.solver_runs == 1
    for (target, qubits, *_), design in zip(requests, designs, strict=True):
        waveforms = supply.place(design, qubits).waveforms()
        assert infidelity(target, gmon_unitary(waveforms, qubits)) <= 1e-4


def test_another_middle_qubit_is_another_pulse():
    ledger, unitary = Ledger(), random_unitary(8, seed=1).data
    PulseSupply(line(3)).obtain([Request(unitary, (0, 1, 2)), Request(unitary, (1, 0, 2))], ledger)
    assert ledger.solver_runs == 2


def test_a_pulse_played_often_is_tight_enough_to_repeat():
    supply, unitary = PulseSupply(line(2)), random_unitary(4, seed=2).data
    designs = supply.obtain([Request(unitary, (0, 1))] * 200, Ledger())
    once = gmon_unitary(supply.place(designs[0], (0, 1)).waveforms(), (0, 1))
    assert infidelity(*(np.linalg.matrix_power(u, 200) for u in (unitary, once))) < 5e-3
