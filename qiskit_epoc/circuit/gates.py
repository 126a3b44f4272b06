"""The gate that carries a pulse."""

from __future__ import annotations

import hashlib
import re
from typing import Any

import numpy as np
from qiskit.circuit import Gate, QuantumCircuit
from qiskit.circuit.library import UnitaryGate

from qiskit_epoc.control.leeway import Leeway
from qiskit_epoc.library.supply import Design
from qiskit_epoc.pickling import stable
from qiskit_epoc.pulse.report import Ledger

_NAME = re.compile(r"pulse_(\d+)_[0-9a-f]{12}")


def samples_in_name(name: str) -> int | None:
    """The length of a pulse gate. Qiskit looks up durations by name, so the name holds it."""
    match = _NAME.fullmatch(name)
    return int(match[1]) if match else None


class CompiledGate(Gate):
    """A gate that the compiler made. A schedule keeps ``num_samples`` free for it."""

    # The last three are Qiskit 1's.
    ALSO_PICKLED = ("name", "label", "params", "_condition", "_duration", "_unit")
    num_samples: int

    def __copy__(self) -> CompiledGate:
        """Qiskit copies gates often, which by default would go the slow way of a pickle."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin


class MatrixGate(CompiledGate):
    """To Qiskit, it is exactly ``unitary``."""

    unitary: np.ndarray

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.unitary, dtype=dtype)

    def _define(self) -> None:
        circuit = QuantumCircuit(self.num_qubits)
        circuit.append(UnitaryGate(self.unitary, check_input=False), circuit.qubits)
        self.definition = circuit


@stable
class PulseGate(MatrixGate):
    """An exact unitary, global phase included, and a pulse that performs it."""

    def __init__(self, unitary: np.ndarray, design: Design, ledger: Ledger, label: str) -> None:
        # Qiskit takes gates of one name to be equal, so the name covers phase and qubit order.
        mark = hashlib.sha256(unitary.tobytes()).hexdigest()[:12]
        self.num_samples = len(design.solution.amplitudes)
        super().__init__(f"pulse_{self.num_samples}_{mark}", len(design.order), [], label=label)
        self.unitary, self.design, self.ledger = unitary, design, ledger


@stable
class RelaxedGate(MatrixGate):
    """An exact unitary, and a stand-in that may play for it in a circuit that leaves ``leeway``."""

    def __init__(self, unitary: np.ndarray, leeway: Leeway, stand_in: PulseGate) -> None:
        mark = hashlib.sha256(unitary.tobytes() + stand_in.unitary.tobytes()).hexdigest()[:12]
        self.num_samples = stand_in.num_samples
        name = f"pulse_{self.num_samples}_{mark}"
        super().__init__(name, stand_in.num_qubits, [], label=stand_in.label)
        self.unitary, self.leeway, self.stand_in = unitary, leeway, stand_in
