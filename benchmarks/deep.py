"""Generated circuits for the benchmarks of rewriting."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import library
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Clifford, SparsePauliOp
from qiskit.synthesis import synth_clifford_greedy
from qiskit.synthesis.evolution import synth_pauli_network_rustiq

import families


def _random_clifford_gates(n, layers, rng):
    circuit = QuantumCircuit(n)
    for _ in range(layers):
        for qubit in range(n):
            getattr(circuit, rng.choice(["h", "s", "sdg", "x", "sx"]))(qubit)
        order = rng.permutation(n).tolist()
        for pair in zip(order[::2], order[1::2], strict=False):
            getattr(circuit, rng.choice(["cx", "cz"]))(*pair)
    return circuit


def cliffords(n, seed=0, regions=3, resynthesised=False):
    """Regions of 5n layers of random Clifford gates, between layers of T."""
    circuit, rng = QuantumCircuit(n, name=f"cliffords_{n}"), np.random.default_rng([n, seed])
    for _ in range(regions):
        region = _random_clifford_gates(n, 5 * n, rng)
        circuit.t(range(n))
        circuit &= synth_clifford_greedy(Clifford(region)) if resynthesised else region
    circuit.t(range(n))
    return circuit


def pauli_chain(n, seed=0, count=30, letters="IXYZ", **rustiq):
    """Rotations about random Pauli strings: as ladders of CX, or by Rustiq with its options."""
    rng, terms = np.random.default_rng([n, seed]), []
    while len(terms) < count:
        label = "".join(rng.choice(list(letters), n))
        if qubits := [q for q in range(n) if label[q] != "I"]:
            terms.append((label.replace("I", ""), qubits, rng.uniform(0.2, 1.2)))
    circuit = QuantumCircuit(n, name=f"{'paulis' if 'X' in letters else 'gadgets'}_{n}")
    if rustiq:
        return circuit.compose(synth_pauli_network_rustiq(n, terms, **rustiq))
    for label, qubits, angle in terms:
        term = SparsePauliOp.from_sparse_list([(label, qubits, 1)], n)
        circuit &= library.PauliEvolutionGate(term, angle / 2).definition
    return circuit


def cnots(n, seed=0):
    circuit, rng = QuantumCircuit(n, name=f"cnots_{n}"), np.random.default_rng([n, seed])
    for _ in range(2 * n * n):
        circuit.cx(*rng.choice(n, 2, replace=False).tolist())
    return circuit


def deep_set():
    return [cliffords(5), cnots(6), pauli_chain(6, count=20), pauli_chain(6, 0, 20, letters="IZ")]


def mixed_set():
    """Twenty circuits of 4 to 12 qubits, from Qiskit's library and QPulseLib's families."""
    oracle = QuantumCircuit(5)
    oracle.mcp(np.pi, [0, 1, 2, 3], 4)
    circuits = {
        "adder_10": library.CDKMRippleCarryAdder(4),
        "draper_8": library.DraperQFTAdder(4),
        "multiplier_8": library.RGQFTMultiplier(2),
        "comparator_8": library.IntegerComparator(4, 11),
        "grover_5": library.grover_operator(oracle),
        "volume_6": library.quantum_volume(6, seed=6),
        "volume_10": library.quantum_volume(10, seed=10),
        "random_6": random_circuit(6, 12, max_operands=3, seed=6),
        "random_9": random_circuit(9, 10, max_operands=2, seed=9),
        "su2_full_6": library.efficient_su2(6, entanglement="full", reps=2),
        "zz_map_6": library.zz_feature_map(6, reps=2),
    }
    sizes = {"qft": 9, "bv": 12, "qaoa": 12, "qknn": 9, "mul": 11, "simon": 10, "hs": 10}
    sizes |= {"w_state": 10, "vqc": 8}
    circuits |= {f"{name}_{n}": families.FAMILIES[name](n) for name, n in sizes.items()}
    rng, bound = np.random.default_rng(0), []
    for name, circuit in circuits.items():
        bound.append(circuit.assign_parameters(rng.uniform(0.2, 2.8, circuit.num_parameters)))
        bound[-1].name = name
    return bound
