"""VQE for the hydrogen molecule, with every energy measured on simulated pulses."""

import numpy as np
from matplotlib.figure import Figure
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.primitives import BackendEstimatorV2
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import CouplingMap
from scipy.optimize import minimize

from qiskit_epoc import Device, EpocBackend

# H2 at 0.735 Å in the STO-3G basis, reduced to two qubits by parity. In hartree, electrons only.
HAMILTONIAN = SparsePauliOp(
    ["II", "IZ", "ZI", "ZZ", "XX"], [-1.052373, 0.397937, -0.397937, -0.011280, 0.180931]
)
CHEMICAL_ACCURACY = 1.6e-3

ansatz = QuantumCircuit(2)
ansatz.x(0)
ansatz.append(PauliEvolutionGate(SparsePauliOp("XY"), Parameter("angle")), [0, 1])

backend = EpocBackend(Device.gmon(CouplingMap.from_line(2)))
compiled = transpile(ansatz, backend, optimization_method="epoc")
observable = HAMILTONIAN.apply_layout(compiled.layout)
estimator = BackendEstimatorV2(backend=backend, options={"seed_simulator": 1})
energies = []


def energy(values, precision=4e-3):
    job = estimator.run([(compiled, observable, values)], precision=precision)
    energies.append(float(job.result()[0].data.evs))
    return energies[-1]


best = minimize(energy, [0.6], method="COBYLA", options={"rhobeg": 0.4, "tol": 5e-3})
found, exact = energy(best.x, precision=1e-3), np.linalg.eigvalsh(HAMILTONIAN.to_matrix())[0]
duration_ns = backend.schedule(compiled.assign_parameters(best.x)).duration_ns
print(f"Energy {found:.5f} Ha, exact {exact:.5f} Ha, with a {duration_ns} ns pulse")

axes = Figure(layout="constrained").subplots()
axes.semilogy(np.abs(np.array(energies) - exact), "o-", label="simulated pulses")
axes.axhline(CHEMICAL_ACCURACY, color="gray", linestyle="--", label="chemical accuracy")
axes.set(xlabel="Evaluation", ylabel="Energy error (Ha)")
axes.legend()
axes.figure.savefig("vqe_h2.png")
