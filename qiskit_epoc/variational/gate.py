"""The gate that waits for its angles."""

from __future__ import annotations

from typing import Any

import numpy as np
from qiskit.circuit import Gate, QuantumCircuit
from qiskit.circuit.library import RXGate, RZGate, UnitaryGate

from qiskit_epoc.circuit.formula import Formula
from qiskit_epoc.circuit.gates import CompiledGate
from qiskit_epoc.pickling import stable
from qiskit_epoc.support import checks
from qiskit_epoc.variational.tracker import Family


@stable
class ParametricGate(CompiledGate):
    """A block whose ``params`` are its rotations' angles. It gets a pulse once they are bound."""

    def __init__(self, formula: Formula, family: Family) -> None:
        self.num_samples = max(map(len, family.pulses))
        name = f"pulse_{self.num_samples}_{formula.digest[:12]}"
        distinct = dict.fromkeys(formula.angles)
        super().__init__(name, len(family.model.levels), list(distinct), label="block")
        self.formula, self.family = formula, family
        self._slots = [list(distinct).index(angle) for angle in formula.angles]
        self.track = f"{formula.digest} {family.model.fingerprint} {family.goal}"

    def bound_matrix(self) -> np.ndarray | None:
        params = self.params
        if any(getattr(value, "parameters", None) for value in params):
            return None
        values = [checks.number("A rotation angle", float(value)) for value in params]
        return self.formula.at([values[slot] for slot in self._slots])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if (matrix := self.bound_matrix()) is None:
            raise TypeError("A block with unbound parameters has no matrix. Assign them first.")
        return np.asarray(matrix, dtype=dtype)

    @property
    def definition(self) -> QuantumCircuit:
        """Built on demand: one that was kept would be copied and bound along with the gate."""
        circuit, formula = QuantumCircuit(self.num_qubits), self.formula
        for index, constant in enumerate(formula.constants):
            if index:
                rotation = RXGate if formula.about_x[index - 1] else RZGate
                angle = self.params[self._slots[index - 1]]
                circuit.append(rotation(angle), [formula.positions[index - 1]])
            circuit.append(UnitaryGate(constant, check_input=False), circuit.qubits)
        return circuit

    @definition.setter
    def definition(self, circuit: QuantumCircuit | None) -> None:
        if circuit is not None:
            raise AttributeError(
                "A block's definition follows from its formula, and cannot be set."
            )

    def inverse(self, annotated: bool = False) -> Any:
        """A plain gate, since the pulses that this one holds do not serve its inverse."""
        if annotated:
            return super().inverse(annotated=True)
        return self._plain(f"{self.name}_dg", self.definition.inverse())

    def reverse_ops(self) -> Gate:
        return self._plain(f"{self.name}_reverse", self.definition.reverse_ops())

    def _plain(self, name: str, definition: QuantumCircuit) -> Gate:
        gate = Gate(name, self.num_qubits, list(self.params))
        gate.definition = definition
        return gate

    def __deepcopy__(self, memo: Any = None) -> ParametricGate:
        twin = object.__new__(ParametricGate)
        twin.__dict__.update(self.__dict__, _params=list(self._params))
        return twin
