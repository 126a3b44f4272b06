"""A whole chip under a schedule's waveforms, by a method and code that the package does not share.

Every level of every mode is kept. The diagonal of the Hamiltonian is exact, and the drives and
couplings are integrated on top of it by Runge–Kutta.
"""

from functools import reduce

import numba
import numpy as np
from qiskit.quantum_info import Operator
from scipy import sparse
from scipy.optimize import minimize

TAU = 2 * np.pi
MOST_TURN = 0.45  # In rad per step, of the widest detuning that a coupling or a drive spans.

# Three of Manila's qubits as IBM publishes them, at a quarter of its sample rate.
FIXED = {
    "num_qubits": 3,
    "frequency_ghz": [4.8379, 5.0373, 4.951],
    "anharmonicity_ghz": [-0.3453, -0.3426, -0.3436],
    "coupling_ghz": {(0, 1): 0.0019, (1, 2): 0.00197},
    "rabi_ghz": {0: 0.129, 1: 0.165, 2: 0.142},
    "dt_ns": 0.888,
}
# Figures near those of Sung et al., PRX 11, 021058.
TUNABLE = {
    "num_qubits": 3,
    "frequency_ghz": [4.16, 4.00, 4.11, 5.45, 5.40],
    "anharmonicity_ghz": [-0.22, -0.21, -0.215, -0.09, -0.09],
    "coupling_ghz": {(0, 1): 0.005, (1, 2): 0.005}
    | {(0, 3): 0.0725, (1, 3): 0.0715, (1, 4): 0.0715, (2, 4): 0.0725},
    "rabi_ghz": dict.fromkeys(range(3), 0.05),
    "flux_ghz": {0: 0.3, 1: 0.3, 2: 0.3, 3: 1.3, 4: 1.3},
    "dt_ns": 0.5,
}


@numba.njit(cache=True, fastmath=True)
def _slope(entries, weights, factors, states):
    result = np.zeros_like(states)
    for k in range(len(weights)):
        row, column, factor = entries[k, 0], entries[k, 1], factors[entries[k, 2]]
        if factor:
            for index in range(states.shape[1]):
                result[row, index] += -1j * weights[k] * factor * states[column, index]
    return result


@numba.njit(cache=True)
def _evolve(energies, counts, entries, weights, drives, beats, shifts, dt_ns, steps, states):
    h = dt_ns / steps
    for sample in range(len(drives)):
        half = np.exp(-0.5j * h * (energies + counts @ shifts[sample])).reshape(-1, 1)
        for step in range(steps):
            factors = np.ones((3, 1 + 2 * len(beats)), np.complex128)
            for part in range(3):
                now = drives[sample] * np.exp(1j * beats * (sample * dt_ns + (step + part / 2) * h))
                factors[part, 1::2], factors[part, 2::2] = now, now.conj()
            a = _slope(entries, weights, factors[0], states)
            b = _slope(entries, weights, factors[1], half * (states + h / 2 * a))
            c = _slope(entries, weights, factors[1], half * states + h / 2 * b)
            d = _slope(entries, weights, factors[2], half * (half * states + h * c))
            states = half * (half * (states + h / 6 * a) + h / 3 * (b + c)) + h / 6 * d
    return states


class WholeChip:
    def __init__(self, figures, levels=4):
        self.figures, modes = figures, len(figures.frequency_ghz)
        one, ladder = sparse.identity(levels), sparse.diags(np.sqrt(np.arange(1.0, levels)), 1)
        lower = [
            reduce(sparse.kron, [ladder if k == m else one for k in reversed(range(modes))], 1)
            for m in range(modes)
        ]
        self.counts = np.array([(a.T @ a).diagonal() for a in lower]).round().T
        self.frame = TAU * figures.frequency_ghz[0]
        ladders = self.counts * (self.counts - 1) / 2 @ figures.anharmonicity_ghz
        self.energies = TAU * (self.counts @ figures.frequency_ghz + ladders)
        self.energies -= self.frame * self.counts.sum(axis=1)
        hopping = 0 * lower[0]
        for (p, q), ghz in figures.coupling_ghz.items():
            hopping = hopping + TAU * ghz * (lower[p].T @ lower[q] + lower[q].T @ lower[p])
        terms = [sparse.coo_matrix(t) for t in (hopping, *(x for a in lower for x in (a, a.T)))]
        for term in terms:
            term.eliminate_zeros()
        self.entries = np.concatenate(
            [np.column_stack([t.row, t.col, np.full(t.nnz, k)]) for k, t in enumerate(terms)]
        )
        self.weights = np.concatenate([term.data for term in terms])
        self.bits = np.arange(2**figures.num_qubits)[:, None] >> np.arange(figures.num_qubits) & 1
        self.basis = self._eigenstates(hopping.tocsr(), levels)

    def _eigenstates(self, hopping, levels):
        basis = np.zeros((len(self.energies), len(self.bits)))
        for quanta in range(self.figures.num_qubits + 1):
            inside = np.flatnonzero(self.counts.sum(axis=1) == quanta)
            block = hopping[inside][:, inside].toarray() + np.diag(self.energies[inside])
            vectors = np.linalg.eigh(block)[1]
            for label in np.flatnonzero(self.bits.sum(axis=1) == quanta):
                bare = self.bits[label] @ levels ** np.arange(self.bits.shape[1])
                row = vectors[list(inside).index(bare)]
                basis[inside, label] = vectors[:, abs(row).argmax()] * np.sign(max(row, key=abs))
        return basis

    def play(self, waveforms, carriers_ghz, dt_ns, inputs):
        """Columns of qubit states after the waveforms, in the frame of the carriers."""
        figures, modes = self.figures, range(self.counts.shape[1])
        silence = np.zeros(max(map(len, waveforms.values())))
        drives = [
            np.pi * figures.rabi_ghz.get(m, 0) * waveforms.get(f"d{m}", silence) for m in modes
        ]
        shifts = [TAU * figures.flux_ghz.get(m, 0) * waveforms.get(f"z{m}", silence) for m in modes]
        assert max(abs(row).max() for row in waveforms.values()) <= 1
        beats = np.array([TAU * carriers_ghz.get(f"d{m}", 0) - self.frame for m in modes])
        widest = TAU * (np.ptp(figures.frequency_ghz) + max(map(abs, figures.anharmonicity_ghz)))
        states = _evolve(
            self.energies,
            np.ascontiguousarray(self.counts),
            self.entries,
            self.weights,
            np.array(drives, complex).T.copy(),
            beats,
            np.real(shifts).T.copy(),
            dt_ns,
            int(np.ceil(dt_ns * widest / MOST_TURN)),
            (self.basis @ inputs).astype(complex),
        )
        states /= np.linalg.norm(states, axis=0)  # Runge–Kutta lets the norm drift by 1e-4.
        turns = self.bits @ beats[: figures.num_qubits] * len(silence) * dt_ns
        return np.exp(1j * turns)[:, None] * (self.basis.T @ states)

    def placed(self, columns, qubits):
        whole = np.zeros((len(self.bits), columns.shape[1]), complex)
        whole[self.bits[: len(columns), : len(qubits)] @ 2 ** np.array(qubits)] = columns
        return whole

    def error(self, source, compiled, schedule, inputs=None, free_z=False):
        """The infidelity on the whole operator, or on some columns. Other qubits start in |0⟩.

        The final frames are the schedule's, or with ``free_z`` the best ones.
        """
        inputs = np.eye(2**source.num_qubits) if inputs is None else inputs
        first = last = range(source.num_qubits)
        if compiled.layout is not None:
            first = compiled.layout.initial_index_layout(filter_ancillas=True)
            last = compiled.layout.final_index_layout()
        lines = schedule.waveforms(), schedule.carriers_ghz, schedule.device.dt_ns
        actual = self.play(*lines, self.placed(inputs, first))
        overlaps = np.mean(self.placed(Operator(source).data @ inputs, last).conj() * actual, 1)

        def infidelity(angles):
            return 1 - abs(np.exp(1j * self.bits @ angles) @ overlaps) ** 2

        frames = [schedule.final_frames.get(q, 0.0) for q in range(self.figures.num_qubits)]
        return minimize(infidelity, frames).fun if free_z else infidelity(np.array(frames))
