"""Independent answers: Hamiltonians written out by hand, evolved with SciPy's expm."""

import subprocess
import sys
from dataclasses import replace
from functools import reduce
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import PermutationGate
from qiskit.quantum_info import Operator, random_unitary
from qiskit.transpiler import CouplingMap
from scipy.linalg import expm

from qiskit_epoc import Channel, Device, EpocBackend, Term

EXAMPLES = Path(__file__).parents[1] / "examples"
SAMPLES = Path(__file__).parent / "samples"
X = np.array([[0.0, 1.0], [1.0, 0.0]])
GMON = {"x": (X, 0.1), "z": (np.diag([0.0, 1.0]), 1.5), "g": (X, 0.05)}


def line(count):
    return Device.gmon(CouplingMap.from_line(count))


def line_backend(count, **options):
    return EpocBackend(line(count), **options)


def epoc(circuit, backend, **options):
    options = {"optimization_method": "epoc", "seed_transpiler": 1} | options
    return transpile(circuit, backend, **options)


def gmon_term(name, qubits):
    operator, ghz = GMON[name[0]]
    acts_on = [int(index) for index in name[1:].split("_")]
    assert set(acts_on) <= set(qubits)
    factors = [operator if qubit in acts_on else np.eye(2) for qubit in reversed(qubits)]
    return 2 * np.pi * ghz * reduce(np.kron, factors)


def evolve(terms, rows, dt_ns, drift=0):
    total = np.eye(len(terms[0]), dtype=complex)
    for amplitudes in np.transpose(rows):
        total = expm(-1j * dt_ns * (drift + np.tensordot(amplitudes, terms, 1))) @ total
    return total


def gmon_unitary(waveforms, qubits):
    if not waveforms:
        return np.eye(2 ** len(qubits))
    assert all(np.isrealobj(row) and np.all(np.abs(row) <= 1) for row in waveforms.values())
    terms = np.array([gmon_term(name, list(qubits)) for name in waveforms])
    return evolve(terms, list(waveforms.values()), 0.05)


def infidelity(target, actual):
    target = np.asarray(target)
    return 1 - abs(np.trace(target.conj().T @ actual)) ** 2 / len(target) ** 2


def expected_unitary(source, compiled):
    """What the physical qubits must do, from the source and the layout alone."""
    count = compiled.num_qubits
    before = after = list(range(count))
    if compiled.layout is not None:
        before = compiled.layout.initial_index_layout()
        after = compiled.layout.final_index_layout(filter_ancillas=False)
    physical = QuantumCircuit(count)
    physical.compose(source, before[: source.num_qubits], inplace=True)
    physical.append(PermutationGate([before[after.index(q)] for q in range(count)]), range(count))
    return Operator(physical).data


def pulse_fidelity(source, compiled, backend):
    """The fidelity of the whole operator that a gmon schedule's samples perform."""
    actual = gmon_unitary(backend.schedule(compiled).waveforms(), range(compiled.num_qubits))
    return 1 - infidelity(expected_unitary(source, compiled), actual)


def assert_same_operator(source, compiled, atol=1e-7, up_to_phase=False):
    expected, actual = expected_unitary(source, compiled), Operator(compiled).data
    if up_to_phase:
        expected = expected * np.exp(1j * np.angle(np.vdot(expected, actual)))
    np.testing.assert_allclose(actual, expected, atol=atol)


def random_gates(num_qubits, count, seed):
    """A mix of Clifford gates, rotations, Toffolis and generic gates."""
    rng = np.random.default_rng(seed)
    circuit = QuantumCircuit(num_qubits, global_phase=rng.uniform(0, 6))
    kinds = [("h", 1), ("t", 1), ("x", 1), ("s", 1), ("rz", 1), ("ry", 1), ("cx", 2), ("cx", 2)]
    kinds += [("cz", 2), ("rzz", 2), ("cp", 2), ("swap", 2), ("unitary", 2), ("ccx", 3)]
    kinds = [kind for kind in kinds if kind[1] <= num_qubits]
    for _ in range(count):
        name, width = kinds[rng.integers(len(kinds))]
        qubits = rng.choice(num_qubits, width, replace=False).tolist()
        if name == "unitary":
            circuit.unitary(random_unitary(4, seed=rng), qubits)
        else:
            angles = [rng.uniform(-4, 4)] if name in ("rz", "ry", "rzz", "cp") else []
            getattr(circuit, name)(*angles, *qubits)
    return circuit


def deep_gates(kind, num_qubits, seed):
    """Deep regions of Clifford gates or CX between layers of T, or ladders of Pauli rotations."""
    rng = np.random.default_rng(seed)
    circuit = QuantumCircuit(num_qubits, global_phase=rng.uniform(0, 6))
    for step in range(16):
        qubits = rng.permutation(num_qubits).tolist()[: rng.integers(3, num_qubits + 1)]
        ladder = QuantumCircuit(num_qubits)
        for qubit in qubits if kind in ("clifford", "paulis") else ():
            getattr(ladder, rng.choice(["h", "sx", "s"]))(qubit)
        ladder.cx(qubits[:-1], qubits[1:])
        circuit &= ladder
        if kind in ("gadgets", "paulis"):
            circuit.rz(rng.uniform(-3, 3), qubits[-1])
            circuit &= ladder.inverse()
        elif step % 8 == 7:
            circuit.t(range(num_qubits))
    return circuit


def run_python(folder, code, *arguments, env=None):
    """The output of a script in a fresh process."""
    script = folder / "script.py"
    script.write_text(code)
    command = [sys.executable, str(script), *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=folder, env=env, timeout=600)
    assert done.returncode == 0, done.stderr
    return done


def random_coupling(num_qubits, seed):
    """A random tree with a few more edges."""
    rng = np.random.default_rng(seed)
    order = rng.permutation(num_qubits).tolist()
    edges = [(order[k], order[rng.integers(k)]) for k in range(1, num_qubits)]
    edges += [rng.choice(num_qubits, 2, replace=False).tolist() for _ in range(seed % 3)]
    coupling = CouplingMap(edges)
    coupling.make_symmetric()
    return coupling


def trotter(num_qubits, steps):
    circuit = QuantumCircuit(num_qubits)
    for _ in range(steps):
        for first in (*range(0, num_qubits - 1, 2), *range(1, num_qubits - 1, 2)):
            circuit.cx(first, first + 1)
            circuit.rz(0.4, first + 1)
            circuit.cx(first, first + 1)
        circuit.rx(0.3, range(num_qubits))
    return circuit


def transmons(count, **changes):
    return replace(Device.transmon(CouplingMap.from_line(count)), **changes)


def lowering(qubit, count):
    factors = [np.diag([1, 2**0.5], 1) if q == qubit else np.eye(3) for q in reversed(range(count))]
    return reduce(np.kron, factors)


def transmon_terms(waveforms, count):
    """The preset's drift, and each real control with its samples, in rad/ns."""
    a = [lowering(qubit, count) for qubit in range(count)]
    drift = sum(-0.2 * np.pi * low.T @ low.T @ low @ low for low in a)
    terms, rows = [], []
    for name, samples in waveforms.items():
        on = [int(index) for index in name[1:].split("_")]
        up = 2 * np.pi * (0.025 * a[on[0]].T if name[0] == "d" else 0.02 * a[on[0]].T @ a[on[1]])
        terms += [up + up.T, 1j * (up - up.T)]
        rows += [samples.real, samples.imag]
    return drift, np.array(terms), rows


def transmon_unitary(waveforms, frames, extra_drift=0, gain=1):
    """On the qubit states, after the virtual Z angles ``frames``, one for each qubit."""
    drift, terms, rows = transmon_terms(waveforms or {"d0": np.zeros(0)}, len(frames))
    inside = [int(f"{k:b}", 3) for k in range(2 ** len(frames))]
    turns = reduce(np.kron, [np.diag([1, np.exp(1j * angle)]) for angle in frames[::-1]])
    return turns @ evolve(gain * terms, rows, 0.5, drift + extra_drift)[np.ix_(inside, inside)]


def transmon_fidelity(source, compiled, backend, extra_drift=0):
    schedule = backend.schedule(compiled)
    frames = [schedule.final_frames.get(qubit, 0) for qubit in range(compiled.num_qubits)]
    actual = transmon_unitary(schedule.waveforms(), frames, extra_drift)
    return 1 - infidelity(expected_unitary(source, compiled), actual)


def driven_qubit(axes="XY", drift_ghz=0.0, gain=1.0, **options):
    """One two-level qubit with a drive on each of ``axes``."""
    channels = [Channel(name=a, qubits=(0,), operator=a, strength_ghz=0.3 * gain) for a in axes]
    drift = [Term(qubits=(0,), operator="Z", strength_ghz=drift_ghz)] if drift_ghz else []
    return Device(levels=(2,), dt_ns=0.05, channels=channels, drift=drift, **options)
