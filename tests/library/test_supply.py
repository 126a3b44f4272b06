import numpy as np
from qiskit.quantum_info import Operator, random_unitary

from qiskit_epoc.library.supply import PulseSupply, Request

from reference import gmon_unitary, infidelity, line


def test_one_search_serves_every_phase_order_and_place():
    supply = PulseSupply(line(5))
    unitary = random_unitary(8, seed=1)
    mirrored = Operator(unitary).reverse_qargs().data
    requests = [
        Request(unitary.data, (0, 1, 2)),
        Request(np.exp(2j) * unitary.data, (2, 3, 4)),
        Request(mirrored, (1, 2, 3)),
        Request(unitary.data, (3, 2, 1)),
    ]
    designs, runs = supply.obtain(requests)
    assert runs == 1
    for (target, qubits, *_), design in zip(requests, designs, strict=True):
        waveforms = supply.place(design, qubits).waveforms()
        assert infidelity(target, gmon_unitary(waveforms, qubits)) <= 1e-4


def test_another_middle_qubit_is_another_pulse():
    unitary = random_unitary(8, seed=1).data
    requests = [Request(unitary, (0, 1, 2)), Request(unitary, (1, 0, 2))]
    assert PulseSupply(line(3)).obtain(requests).solver_runs == 2


def test_a_pulse_played_often_is_tight_enough_to_repeat():
    supply, unitary = PulseSupply(line(2)), random_unitary(4, seed=2).data
    designs = supply.obtain([Request(unitary, (0, 1))] * 200).designs
    once = gmon_unitary(supply.place(designs[0], (0, 1)).waveforms(), (0, 1))
    assert infidelity(*(np.linalg.matrix_power(u, 200) for u in (unitary, once))) < 5e-3


def test_one_batch_may_ask_for_the_shortest_a_fixed_length_and_a_leaner_pulse():
    supply, unitary = PulseSupply(line(2)), random_unitary(4, seed=3).data
    (fastest,), _ = supply.obtain([Request(unitary, (1, 0))])
    samples = 2 * len(fastest.solution.amplitudes)
    requests = [
        Request(unitary, (1, 0)),
        Request(unitary, (1, 0), samples=samples),
        Request(unitary, (1, 0), samples=samples, leaner_than=fastest),
    ]
    designs, runs = supply.obtain(requests)
    pulses = [supply.place(design, (1, 0)) for design in designs]
    assert (runs, supply.obtain(requests).solver_runs) == (2, 0)
    assert [pulse.num_samples for pulse in pulses] == [samples // 2, samples, samples]
    assert pulses[2].energy() < min(pulses[0].energy(), pulses[1].energy())
    for pulse in pulses:
        assert infidelity(unitary, gmon_unitary(pulse.waveforms(), (1, 0))) <= 1e-4
