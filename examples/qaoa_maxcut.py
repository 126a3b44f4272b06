"""QAOA for MaxCut on five nodes, with every cut sampled from simulated pulses."""

import numpy as np
from matplotlib.figure import Figure
from qiskit import transpile
from qiskit.circuit.library import qaoa_ansatz
from qiskit.primitives import BackendSamplerV2
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import CouplingMap
from scipy.optimize import minimize

from qiskit_epoc import Device, EpocBackend

NODES, EDGES = 5, [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (0, 2)]
CUTS = np.array([sum((k >> a ^ k >> b) & 1 for a, b in EDGES) for k in range(2**NODES)])

cost = SparsePauliOp.from_sparse_list([("ZZ", edge, 0.5) for edge in EDGES], NODES)
ansatz = qaoa_ansatz(cost, reps=2)
ansatz.measure_all()

backend = EpocBackend(Device.gmon(CouplingMap.from_grid(3, 2)))
compiled = transpile(ansatz, backend, optimization_method="epoc", seed_transpiler=1)
sampler = BackendSamplerV2(backend=backend, options={"seed_simulator": 1})
means = []


def sample(values):
    counts = sampler.run([(compiled, values)], shots=4000).result()[0].data.meas.get_int_counts()
    means.append(np.average(CUTS[list(counts)], weights=list(counts.values())))
    return counts


def loss(values):
    sample(values)
    return -means[-1]


best = minimize(loss, [-0.2, -0.1, 0.2, 0.3], method="COBYLA", options={"rhobeg": 0.2, "tol": 0.01})
counts = sample(best.x)
commonest = max(counts, key=counts.get)
print(f"Mean cut {means[-1]:.2f}, commonest cut {CUTS[commonest]}, best possible {CUTS.max()}")

axes = Figure(layout="constrained").subplots()
axes.plot(means, "o-", label="simulated pulses")
axes.axhline(CUTS.max(), color="gray", linestyle="--", label="maximum cut")
axes.set(xlabel="Evaluation", ylabel="Mean cut")
axes.legend()
axes.figure.savefig("qaoa_maxcut.png")
