"""Devices with static couplings, and their evolution as a whole, with matrices written here."""

from functools import reduce

import numpy as np

from qiskit_epoc import Channel, Device, Term

from reference import evolve, expected_unitary, infidelity

_ONE_QUBIT = {
    "X": np.array([[0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1, -1]),
    "n": np.diag([0, 1]),
}


def _term(kind, qubits, letters, ghz, **more):
    text = "*".join(f"{letter}{k}" for k, letter in zip(qubits, letters, strict=True))
    return kind(
        qubits=qubits, operator=text if len(qubits) > 1 else letters, strength_ghz=ghz, **more
    )


class Spins:
    """Two-level qubits. A control or drift is (qubits, a letter for each, GHz)."""

    def __init__(self, count, controls, drift, dt_ns=0.1, **options):
        self.count, self.drift = count, drift
        self.controls = {f"c{index}": control for index, control in enumerate(controls)}
        self.device = Device(
            levels=(2,) * count,
            dt_ns=dt_ns,
            channels=[_term(Channel, *each, name=name) for name, each in self.controls.items()],
            drift=[_term(Term, *each) for each in drift],
            **options,
        )

    def _matrix(self, qubits, letters, ghz):
        on = {qubit: _ONE_QUBIT[letter] for qubit, letter in zip(qubits, letters, strict=True)}
        factors = [on.get(qubit, np.eye(2)) for qubit in reversed(range(self.count))]
        return 2 * np.pi * ghz * reduce(np.kron, factors)

    def unitary(self, waveforms):
        terms = np.array([self._matrix(*self.controls[name]) for name in waveforms])
        drift = sum(self._matrix(*each) for each in self.drift)
        return evolve(terms, list(waveforms.values()), self.device.dt_ns, drift)

    def error(self, source, compiled, schedule):
        return infidelity(expected_unitary(source, compiled), self.unitary(schedule.waveforms()))


def drives(count, axes="XY", ghz=0.1):
    return [((qubit,), axis, ghz) for qubit in range(count) for axis in axes]


def chain(count, products, ghz):
    return [((q, q + 1), letters, ghz) for q in range(count - 1) for letters in products]
