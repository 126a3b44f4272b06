"""The fifteen algorithm families of QPulseLib's Table I, at any number of qubits from two."""

from itertools import pairwise

import numpy as np
from qiskit import QuantumCircuit

# Rotations below this are left out of the Fourier transforms, as is usual at large sizes.
QFT_REACH = 12


def _rng(n):
    return np.random.default_rng(n)


def qft(n):
    circuit = QuantumCircuit(n)
    for target in range(n):
        circuit.h(target)
        for control in range(target + 1, min(n, target + QFT_REACH)):
            circuit.cp(np.pi / 2 ** (control - target), control, target)
    return circuit


def inverse_qft(n):
    return qft(n).inverse()


def ghz(n):
    circuit = QuantumCircuit(n)
    circuit.h(0)
    for a, b in pairwise(range(n)):
        circuit.cx(a, b)
    return circuit


def _oracle_query(n, inputs, flipped=()):
    circuit = QuantumCircuit(n)
    circuit.x(n - 1)
    circuit.h(range(n))
    for qubit in inputs:
        for _ in range(qubit in flipped):
            circuit.x(qubit)
        circuit.cx(qubit, n - 1)
        for _ in range(qubit in flipped):
            circuit.x(qubit)
    circuit.h(range(n - 1))
    return circuit


def bv(n):
    return _oracle_query(n, [0, *(q for q in range(1, n - 1) if _rng(n + q).random() < 0.5)])


def dj(n):
    return _oracle_query(
        n, range(n - 1), flipped={q for q in range(n) if _rng(n + q).random() < 0.5}
    )


def _brickwork(n):
    return [(a, a + 1) for parity in (0, 1) for a in range(parity, n - 1, 2)]


def hs(n, steps=3):
    """Trotter steps of a Heisenberg chain in a field."""
    circuit = QuantumCircuit(n)
    circuit.x(range(0, n, 2))
    for _ in range(steps):
        for pair in _brickwork(n):
            circuit.rxx(0.3, *pair)
            circuit.ryy(0.3, *pair)
            circuit.rzz(0.2, *pair)
        circuit.rz(0.1, range(n))
    return circuit


def ising(n, steps=3):
    """Trotter steps of a transverse-field Ising chain."""
    circuit = QuantumCircuit(n)
    circuit.h(range(n))
    for _ in range(steps):
        for pair in _brickwork(n):
            circuit.rzz(0.4, *pair)
        circuit.rx(0.3, range(n))
    return circuit


def qknn(n):
    """A swap test between two encoded points."""
    circuit, rng = QuantumCircuit(n), _rng(n)
    circuit.h(0)
    for qubit in range(1, n):
        circuit.ry(rng.uniform(0, np.pi), qubit)
    for a in range(1, n - 1, 2):
        circuit.cswap(0, a, a + 1)
    circuit.h(0)
    return circuit


def qsvm(n):
    """Two rounds of the ZZ feature map."""
    circuit, point = QuantumCircuit(n), _rng(n).uniform(0, np.pi, n)
    for _ in range(2):
        circuit.h(range(n))
        for qubit in range(n):
            circuit.p(2 * point[qubit], qubit)
        for a, b in _brickwork(n):
            circuit.rzz(2 * (np.pi - point[a]) * (np.pi - point[b]), a, b)
    return circuit


def qaoa(n):
    """MaxCut on a ring with random chords, at angles that differ with the size."""
    circuit, rng = QuantumCircuit(n), _rng(n)
    order = rng.permutation(n).tolist()
    edges = {
        tuple(sorted(e))
        for e in [*pairwise([*range(n), 0]), *zip(order[::2], order[1::2], strict=False)]
    }
    circuit.h(range(n))
    gamma, beta = rng.uniform(0.3, 1.5, 2)
    for edge in sorted(edges):
        circuit.rzz(gamma, *edge)
    circuit.rx(beta, range(n))
    return circuit


def vqc(n, layers=3):
    circuit, rng = QuantumCircuit(n), _rng(n)
    for _ in range(layers):
        for qubit in range(n):
            circuit.ry(rng.uniform(0, 2 * np.pi), qubit)
        for pair in _brickwork(n):
            circuit.cx(*pair)
    return circuit


def qec(n, rounds=2):
    """Parity checks of a phase-flip code, with data and check qubits in turn."""
    circuit = QuantumCircuit(n)
    for _ in range(rounds):
        circuit.h(range(0, n, 2))
        for a, b in _brickwork(n):
            circuit.cx(*((a, b) if a % 2 == 0 else (b, a)))
        circuit.h(range(0, n, 2))
        circuit.barrier()
    return circuit


def mul(n):
    """Three times a number: a ripple-carry addition of its double."""
    circuit = QuantumCircuit(n)
    circuit.h(range(1, n, 2))
    circuit.cx(1, 0)
    triples = [(c, c + 1, c + 2) for c in range(0, n - 2, 2)]
    for carry, b, a in triples:
        circuit.cx(a, b)
        circuit.cx(a, carry)
        circuit.ccx(carry, b, a)
    for carry, b, a in reversed(triples):
        circuit.ccx(carry, b, a)
        circuit.cx(a, carry)
        circuit.cx(carry, b)
    return circuit


def w_state(n):
    circuit = QuantumCircuit(n)
    circuit.x(0)
    for a, b in pairwise(range(n)):
        angle = np.arccos(np.sqrt(1 / (n - a)))
        circuit.ry(-angle, b)
        circuit.cz(a, b)
        circuit.ry(angle, b)
        circuit.cx(b, a)
    return circuit


def simon(n):
    circuit, half = QuantumCircuit(n), n // 2
    circuit.h(range(half))
    for qubit in range(half):
        circuit.cx(qubit, half + qubit)
    for qubit in range(1, half):
        if _rng(n + qubit).random() < 0.5:
            circuit.cx(0, half + qubit)
    circuit.h(range(half))
    return circuit


FAMILIES = {
    build.__name__: build
    for build in (
        qft,
        ghz,
        inverse_qft,
        bv,
        dj,
        hs,
        ising,
        qknn,
        qsvm,
        qaoa,
        vqc,
        qec,
        mul,
        w_state,
        simon,
    )
}
