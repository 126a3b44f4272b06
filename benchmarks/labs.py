"""Random two-qubit unitaries in Qibolab's emulator, beside gates at their calibrated lengths."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import runpy
import tempfile
from pathlib import Path

import numpy as np
from qibolab.instruments.emulator import EmulatorController
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import (
    DensityMatrix,
    Kraus,
    Statevector,
    hellinger_fidelity,
    random_unitary,
    state_fidelity,
)

from qiskit_epoc import EpocBackend
from qiskit_epoc.labs import Qibolab

from common import QISKIT_LEVELS, compile_epoc, cpu_timed, print_header, print_machine, print_row

EMULATORS = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "emulators.py"))
# Qibolab plays a rotation about any axis in the XY plane as one pulse of RX's length.
CALIBRATED_NS = {
    "fixed_frequency": {"cx": 172, "r": 20, "rz": 0},
    "flux_tuned": {"cz": 30, "r": 40, "rz": 0},
}
SHOTS = 200_000


def decay(device, qubit, duration_ns):
    kept = np.exp(-duration_ns / device.t1_ns[qubit])
    coherent = np.exp(-duration_ns / device.t2_ns[qubit])
    lowering = np.sqrt(1 - kept) * np.diag([1.0], 1)
    return Kraus([np.diag([1, coherent]), np.diag([0, np.sqrt(kept - coherent**2)]), lowering])


def played_gate_by_gate(circuit, device, lengths_ns):
    """The length and the final state, if each gate is perfect and acts at its own middle."""
    state, free, decayed = DensityMatrix.from_label("00"), np.zeros(2), np.zeros(2)
    for item in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in item.qubits]
        free[qubits] = free[qubits].max() + lengths_ns[item.name]
        for qubit in qubits:
            middle = free[qubit] - lengths_ns[item.name] / 2
            state = state.evolve(decay(device, qubit, middle - decayed[qubit]), [qubit])
            decayed[qubit] = middle
        state = state.evolve(item.operation, qubits)
    for qubit in range(2):
        state = state.evolve(decay(device, qubit, free.max() - decayed[qubit]), [qubit])
    return free.max(), state


def gate_by_gate(source, device, lengths_ns):
    """The shortest of Qiskit's levels."""
    options = {"basis_gates": [*lengths_ns.keys() - {"r"}, "u"], "seed_transpiler": 1}
    played = []
    for level in QISKIT_LEVELS:
        circuit = QuantumCircuit(2)
        for item in transpile(source, optimization_level=level, **options).data:
            qubits = [source.find_bit(qubit).index for qubit in item.qubits]
            if item.name == "u":  # One pulse and a virtual Z.
                theta, phi, lam = item.params
                if abs(np.sin(theta / 2)) > 1e-9:
                    circuit.r(theta, np.pi / 2 - lam, qubits)
                circuit.rz(phi + lam, qubits)
            else:
                circuit.append(item.operation, qubits)
        assert Statevector(circuit).equiv(Statevector(source), atol=1e-6)
        played.append(played_gate_by_gate(circuit, device, lengths_ns))
    return min(played, key=lambda each: each[0])


def emulated_fidelity(folder, schedule, ideal):
    """Of the state that the emulator saved, at the best last Z on each qubit."""
    (path,) = folder.glob("*/*.npz")
    whole = np.load(path)["results"][0].reshape((3,) * 4)[:2, :2, :2, :2]
    measures = (event for event in schedule.events if getattr(event, "kind", "") == "measure")
    qubit_of = {event.clbits[0]: event.qubits[0] for event in measures}
    order = [qubit_of[1], qubit_of[0]]
    state = whole.transpose(*order, *np.add(order, 2)).reshape(4, 4)
    phases = np.exp(1j * np.outer(np.linspace(0, 2 * np.pi, 720), [0, 1]))
    turned = np.einsum("ai,bj->abij", phases, phases).reshape(-1, 4) * ideal.data
    return np.einsum("ki,ij,kj->k", turned.conj(), state, turned).real.max()


def measure(name, seed):
    source = QuantumCircuit(2)
    source.unitary(random_unitary(4, seed=seed), [0, 1])
    ideal, platform = Statevector(source), EMULATORS[name]()
    lab = Qibolab(platform)
    backend = EpocBackend(lab.device(), lab=lab)
    seconds, compiled = cpu_timed(compile_epoc, source.measure_all(inplace=False), backend)
    schedule = backend.schedule(compiled)
    with tempfile.TemporaryDirectory() as scratch:
        folder, settings = Path(scratch) / "run", dict(platform.instruments["emulator"])
        platform.instruments["emulator"] = EmulatorController(**settings | {"save_dir": folder})
        counts = backend.run(schedule, shots=SHOTS, memory=False).result().get_counts()
        fidelity = emulated_fidelity(folder, schedule, ideal)
    gates_ns, state = gate_by_gate(source, backend.device, CALIBRATED_NS[name])
    chances = ideal.probabilities_dict()
    return (
        schedule.duration_ns - backend.device.measure_ns,
        1 - hellinger_fidelity(counts, chances),
        1 - fidelity,
        gates_ns,
        1 - hellinger_fidelity(state.probabilities_dict(), chances),
        1 - state_fidelity(state, ideal),
        seconds,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=12, help="unitaries on each platform")
    count = parser.parse_args().count
    np.random.seed(0)  # noqa: NPY002  The emulator draws its shots from the global generator.
    print_machine()
    print_header("Platform", "Played as", "Length (ns)", "Hellinger", "Worst", "State", "CPU (s)")
    for name in CALIBRATED_NS:
        rows = np.array([measure(name, seed) for seed in range(count)])
        for label, (ns, hellinger, state), seconds in (
            ("Pulses, emulated", rows.T[:3], f"{np.median(rows[:, 6]):.1f}"),
            ("Perfect gates, modelled", rows.T[3:6], ""),
        ):
            errors = (f"{error:.1e}" for error in (hellinger.mean(), hellinger.max(), state.mean()))
            print_row(name, label, round(ns.mean()), *errors, seconds)


if __name__ == "__main__":
    main()
