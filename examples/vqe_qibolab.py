"""VQE for the hydrogen molecule, with every energy measured in Qibolab's emulator."""

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.primitives import BackendEstimatorV2
from qiskit.quantum_info import SparsePauliOp

from qiskit_epoc import EpocBackend
from qiskit_epoc.labs import Qibolab

from emulators import flux_tuned

# H2 at 0.735 Å in the STO-3G basis, reduced to two qubits by parity. In hartree, electrons only.
HAMILTONIAN = SparsePauliOp(
    ["II", "IZ", "ZI", "ZZ", "XX"], [-1.052373, 0.397937, -0.397937, -0.011280, 0.180931]
)

ansatz = QuantumCircuit(2)
ansatz.x(0)
ansatz.append(PauliEvolutionGate(SparsePauliOp("XY"), Parameter("angle")), [0, 1])

lab = Qibolab(flux_tuned())
backend = EpocBackend(lab.device(), lab=lab)
compiled = transpile(ansatz, backend, optimization_method="epoc")
observable = HAMILTONIAN.apply_layout(compiled.layout)
estimator = BackendEstimatorV2(backend=backend)


def energies(angles):
    job = estimator.run([(compiled, observable, np.reshape(angles, (-1, 1)))], precision=4e-3)
    return job.result()[0].data.evs


# A lab is slow, so use few points. The energy is a sinusoid in twice the angle: three fix it.
angles = np.array([-1, 0, 1]) * np.pi / 3
best = np.angle(-energies(angles) @ np.exp(2j * angles)) / 2
found, exact = energies([best])[0], np.linalg.eigvalsh(HAMILTONIAN.to_matrix())[0]
duration_ns = backend.schedule(compiled.assign_parameters([best])).duration_ns
print(f"Energy {found:.4f} Ha, exact {exact:.4f} Ha, at {best:.3f} rad and in {duration_ns} ns")
