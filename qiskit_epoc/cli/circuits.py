"""Reading a user's circuit: OpenQASM 2 or 3, or QPY, told apart by their contents."""

from __future__ import annotations

import io
import re
import sys
from contextlib import redirect_stderr
from pathlib import Path

from qiskit import QuantumCircuit, qasm2, qpy

from qiskit_epoc.device.device import MAX_QUBITS
from qiskit_epoc.support import files
from qiskit_epoc.support.errors import EpocError, require
from qiskit_epoc.transpiler.screening import MAX_GATES, Screen

MAX_CIRCUIT_BYTES = 256 * 2**20
MAX_CLBITS = 1_000_000
_COMMENT = re.compile(r'("[^"\n]*")|//[^\n]*|/\*.*?(?:\*/|\Z)', re.DOTALL)
_REGISTER = re.compile(r"\b(?:([qc])reg\s+\w+|(q)ubit|bit)\s*\[\s*(\d+)")
_VERSION_3 = re.compile(r'\s*OPENQASM\s+3|(?!\s*OPENQASM).*?("stdgates.inc"|\bqubit\b)', re.DOTALL)


def _without_comments(text: str, name: str) -> str:
    """Line numbers stay as they are."""
    code = _COMMENT.sub(lambda found: found[1] or " " + "\n" * found[0].count("\n"), text)
    if found := re.search("[\ufffd\0]", code):
        line = code.count("\n", 0, found.start()) + 1
        raise EpocError(f"{name}:{line}: this is not UTF-8 text. Save it as UTF-8.")
    if not code.strip():
        raise EpocError(f"{name} holds no circuit. Give OpenQASM 2, OpenQASM 3 or QPY.")
    return code


def _check_registers(code: str, name: str) -> None:
    """Before the parser allocates them."""
    totals = {True: 0.0, False: 0.0}
    for kind, qubit, size in _REGISTER.findall(code):
        totals["q" in (kind, qubit)] += float(size)
    if totals[True] > MAX_QUBITS or totals[False] > MAX_CLBITS:
        raise EpocError(
            f"{name} declares over {MAX_QUBITS:,} qubits or {MAX_CLBITS:,} bits. Use fewer."
        )


def _check_unfolding(code: str, name: str) -> None:
    """A few nested definitions can stand for more gates than any memory holds."""
    sizes: dict[str, int] = {}

    def size_of(statements: str) -> int:
        return sum(sizes.get(word, 0) for word in re.findall(r"\w+", statements))

    def define(found: re.Match[str]) -> str:
        sizes[found[1]] = size_of(found[2]) + found[2].count(";")
        return ""

    if size_of(re.sub(r"\bgate\s+(\w+)[^{};]*\{([^{}]*)\}", define, code)) > MAX_GATES:
        raise EpocError(f"{name} unfolds to over {MAX_GATES:,} gates. Split it.")


def _from_qasm2(code: str, name: str, folder: Path) -> QuantumCircuit:
    own = set(re.findall(r"\bgate\s+(\w+)", code))
    legacy = [each for each in qasm2.LEGACY_CUSTOM_INSTRUCTIONS if each.name not in own]
    try:
        return qasm2.loads(
            code,
            include_path=(folder,),
            custom_instructions=legacy,
            custom_classical=qasm2.LEGACY_CUSTOM_CLASSICAL,
        )
    except qasm2.QASM2ParseError as error:
        message = error.message.replace("<input>", name)
        raise EpocError(message if message.startswith(name) else f"{name}: {message}") from error


def _from_qasm3(code: str, name: str) -> QuantumCircuit:
    importer = require("qiskit_qasm3_import", extra="qasm3")
    with redirect_stderr(io.StringIO()) as printed:
        try:
            return importer.parse(code)
        except Exception as error:  # Its parser has no one type for a bad program.
            cause = printed.getvalue().strip() or getattr(error, "message", None) or str(error)
            reason = error.__cause__.args[0] if error.__cause__ and error.__cause__.args else None
            if not cause and (token := getattr(reason, "offendingToken", None)):
                cause = f"{token.line},{token.column}: unexpected {token.text!r}"
            cause = re.sub(r"^(?:line |L)?(\d+)[:,]C?(\d+):?", r"\1,\2:", cause or "not OpenQASM 3")
            raise EpocError(f"{name}:{cause}") from error


def _from_qpy(data: bytes, name: str) -> QuantumCircuit:
    try:
        circuits = qpy.load(io.BytesIO(data))
    except Exception as error:  # Damage shows as any error of the binary reader.
        raise EpocError(f"{name} cannot be read as QPY: {error}. Save it again.") from error
    if len(circuits) != 1 or not isinstance(circuits[0], QuantumCircuit):
        raise EpocError(f"{name} holds {len(circuits)} programs. Save one circuit to a file.")
    return circuits[0]


def _parse(data: bytes, name: str, folder: Path) -> QuantumCircuit:
    if data.startswith(b"QISKIT"):
        return _from_qpy(data, name)
    code = _without_comments(files.decode(data), name)
    _check_registers(code, name)
    _check_unfolding(code, name)
    return _from_qasm3(code, name) if _VERSION_3.match(code) else _from_qasm2(code, name, folder)


def load_circuit(path: str) -> QuantumCircuit:
    """``-`` is standard input."""
    name = "<stdin>" if path == "-" else path
    data = files.read_bytes(sys.stdin.buffer if path == "-" else path, MAX_CIRCUIT_BYTES)
    try:
        return Screen().circuit(_parse(data, name, Path(path).parent))
    except RecursionError as error:
        raise EpocError(f"{name} nests too deeply. Flatten it.") from error
    except (ArithmeticError, qasm2.QASM2ParseError) as error:  # Definitions are evaluated late.
        raise EpocError(f"{name}: an angle cannot be computed ({error}). Correct it.") from error
