"""Repeats are found however independent gates are listed, and only where they are exact."""

import numpy as np
import pytest
from scipy.stats import unitary_group

from qiskit_epoc.circuit.ops import Op, unitary_of
from qiskit_epoc.circuit.recurrence import find_recurrence

QUBITS = range(5)


def gates(rng, count):
    """A chain through all the qubits, and ``count`` gates anywhere."""
    places = [(q, q + 1) for q in QUBITS[:-1]]
    places += [tuple(rng.choice(5, rng.integers(1, 3), replace=False)) for _ in range(count)]
    return [Op(on, unitary_group.rvs(2 ** len(on), random_state=rng)) for on in places]


def shuffled(ops, rng):
    """The same circuit, listed in another valid order."""
    ops = [Op(op.qubits, op.matrix.copy()) for op in ops]
    for k in rng.integers(len(ops) - 1, size=30 * len(ops)):
        if set(ops[k].qubits).isdisjoint(ops[k + 1].qubits):
            ops[k], ops[k + 1] = ops[k + 1], ops[k]
    return ops


@pytest.mark.parametrize("seed", range(8))
def test_sections_make_up_the_circuit(seed):
    rng = np.random.default_rng(seed)
    step = gates(rng, seed)
    ops = shuffled(gates(rng, 3) + step * 23 + gates(rng, 5), rng)
    recurrence = find_recurrence(ops)
    assert recurrence.count == 23
    before, section, repeats, after = recurrence.sections(4)
    assert (len(section), repeats) == (4 * len(step), 5)
    rebuilt = unitary_of(before + section * repeats + after, QUBITS)
    np.testing.assert_allclose(rebuilt, unitary_of(ops, QUBITS), atol=1e-10)


def test_a_wire_may_repeat_itself_within_a_period():
    a, b = unitary_group.rvs(4, size=2, random_state=0)
    assert find_recurrence([Op((0, 1), a), Op((1, 2), b), Op((0, 1), a)] * 20).count == 20


@pytest.mark.parametrize("seed", range(20))
def test_one_gate_that_differs_is_never_taken_for_a_repeat(seed):
    rng = np.random.default_rng(seed)
    ops = gates(rng, 4) * 20
    odd = rng.integers(len(ops))
    ops[odd] = Op(
        ops[odd].qubits, ops[odd].matrix * np.exp(1e-6j * np.arange(len(ops[odd].matrix)))
    )
    if recurrence := find_recurrence(shuffled(ops, rng)):
        before, section, repeats, after = recurrence.sections(1)
        rebuilt = unitary_of(before + section * repeats + after, QUBITS)
        np.testing.assert_allclose(rebuilt, unitary_of(ops, QUBITS), atol=1e-10)
    else:
        assert len(ops) // 4 < odd < 3 * len(ops) // 4
