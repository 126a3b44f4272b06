from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from qiskit.circuit import library as gates
from qiskit.synthesis import TwoQubitWeylDecomposition
from qiskit.transpiler import CouplingMap
from scipy.stats import unitary_group

from qiskit_epoc import Device, EpocBackend, optimize_pulse
from qiskit_epoc.circuit.ops import Op
from qiskit_epoc.control.estimate import estimate_ns, network
from qiskit_epoc.control.kernels.features import features_of, interaction_of
from qiskit_epoc.planning.forecast import Forecast

from reference import line


@pytest.mark.parametrize("seed", range(5))
def test_interaction_is_the_sum_of_kak_coordinates(seed):
    unitary = unitary_group.rvs(4, random_state=seed)
    kak = TwoQubitWeylDecomposition(unitary)
    expected = (kak.a + kak.b + abs(kak.c)) / (np.pi / 4)
    assert interaction_of(features_of(unitary)) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("qubits", [2, 3])
def test_features_follow_a_final_permutation(qubits):
    unitary = unitary_group.rvs(2**qubits, random_state=0)
    for row, ends in zip(network(qubits).permuted, permutations(range(qubits)), strict=True):
        permuted = gates.PermutationGate(np.argsort(ends).tolist()).to_matrix() @ unitary
        np.testing.assert_allclose(features_of(unitary)[row], features_of(permuted), atol=1e-7)


@pytest.mark.parametrize(
    "gate",
    [gates.HGate(), gates.CXGate(), gates.RXXGate(1.0), gates.iSwapGate(), gates.CCXGate()],
)
def test_estimates_are_near_the_solver(gate):
    solved_ns = optimize_pulse(gate, line(3), range(gate.num_qubits)).duration_ns
    assert estimate_ns(gate.to_matrix()) == pytest.approx(solved_ns, rel=0.15)


@pytest.mark.parametrize("gate", [gates.SwapGate(), gates.RXXGate(0.3), gates.iSwapGate()])
def test_a_transmon_has_prices_of_its_own(gate):
    device = Device.transmon(CouplingMap.from_line(2))
    forecast = Forecast(EpocBackend(device).target)
    predicted_ns = forecast.ns(Op((0, 1), gate.to_matrix())) * forecast.scale
    assert predicted_ns == pytest.approx(optimize_pulse(gate, device, (0, 1)).duration_ns, rel=0.3)


def test_a_weak_coupler_is_priced_as_slow():
    weak = {"g1_2": 0.025}
    channels = [replace(c, strength_ghz=weak.get(c.name, c.strength_ghz)) for c in line(3).channels]
    device, swap = replace(line(3), channels=channels), gates.SwapGate()
    forecast = Forecast(EpocBackend(device).target)
    for pair in ((0, 1), (1, 2)):
        solved_ns = optimize_pulse(swap, device, pair).duration_ns
        predicted_ns = forecast.ns(Op(pair, swap.to_matrix())) * forecast.scale
        assert predicted_ns == pytest.approx(solved_ns, rel=0.1)
