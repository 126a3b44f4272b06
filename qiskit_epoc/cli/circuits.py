"""Reading a user's circuit file."""

from __future__ import annotations

from pathlib import Path

from qiskit import QuantumCircuit, qasm2

from qiskit_epoc import files
from qiskit_epoc.errors import EpocError

MAX_CIRCUIT_BYTES = 256 * 2**20


def load_circuit(name: str) -> QuantumCircuit:
    text = files.decode(files.read_bytes(name, MAX_CIRCUIT_BYTES))
    try:
        return qasm2.loads(
            text,
            include_path=(Path(name).parent,),
            custom_instructions=qasm2.LEGACY_CUSTOM_INSTRUCTIONS,
        )
    except qasm2.QASM2ParseError as error:
        raise EpocError(error.message.replace("<input>", name)) from error
