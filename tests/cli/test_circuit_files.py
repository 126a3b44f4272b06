import io
import json
import os
import re
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, suppress

import pytest
from qiskit import QuantumCircuit, qasm2, qpy
from qiskit.quantum_info import Operator

from qiskit_epoc import EpocError
from qiskit_epoc.cli import main
from qiskit_epoc.cli.circuits import load_circuit

from reference import random_gates

HEAD = 'OPENQASM 2.0;\ninclude "qelib1.inc";\n'
QASM2 = HEAD + "// café\nqreg q[2];\nsx q[0];\ncp(0.5) q[0], q[1];\n"
QASM3 = (
    'OPENQASM 3;\ninclude "stdgates.inc";\n/* café */ qubit[2] q;\nsx q[0];\ncp(0.5) q[0], q[1];'
)


def expected():
    circuit = QuantumCircuit(2)
    circuit.sx(0)
    circuit.cp(0.5, 0, 1)
    return circuit


def load(folder, data):
    path = folder / "my circuit.QASM"
    path.write_bytes(data.encode() if isinstance(data, str) else data)
    return load_circuit(str(path))


def as_qpy(*circuits):
    qpy.dump(list(circuits), stream := io.BytesIO())
    return stream.getvalue()


@pytest.mark.parametrize("text", [QASM2, QASM3], ids=["2", "3"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_as_people_save_them(tmp_path, text, ending, encoding):
    assert load(tmp_path, text.replace("\n", ending).encode(encoding)) == expected()


@pytest.mark.parametrize("data", [QASM2.encode(), QASM3.encode(), None], ids=["2", "3", "qpy"])
def test_standard_input(monkeypatch, data):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(data or as_qpy(expected()))))
    assert load_circuit("-") == expected()


def test_a_files_own_gate_wins_over_a_legacy_one(tmp_path, capsys):
    text = HEAD + "gate swap a, b { x a; }\nqreg q[2];\nswap q[0], q[1];"
    assert Operator(load(tmp_path, text)) == Operator.from_label("IX")
    assert main(["run", str(tmp_path / "my circuit.QASM"), "--json", "--shots", "5"]) == 0
    assert json.loads(capsys.readouterr().out)["counts"] == {"01": 5}


DOUBLING = "".join(f"gate g{k + 1} a {{ g{k} a; g{k} a; }}\n" for k in range(60))
NESTED = "".join(f"gate g{k + 1} a {{ g{k} a; }}\n" for k in range(150))
BROKEN = {
    "undefined": (HEAD + "qreg q[1];\nh r[0];", r"QASM:4,\d+: 'r' is not defined"),
    "syntax 3": (QASM3 + "\nh q[0] q;", r"QASM:6,\d+: "),
    "undefined 3": (QASM3 + "\nfoo q[0];", r"QASM:6,\d+: .*foo"),
    "code page": (HEAD.encode() + b"qreg \xe9[1];", "QASM:3: .*UTF-8"),
    "empty": ("// nothing", "holds no circuit"),
    "wide": (HEAD + "qreg q[4000000000];", "5,000 qubits"),
    "doubling": (HEAD + "gate g0 a { x a; }" + DOUBLING + "qreg q[1]; g60 q;", "unfolds to over"),
    "nested": (HEAD + "gate g0 a { x a; }" + NESTED + "qreg q[1]; g150 q;", "nested over 100"),
    "division": (HEAD + "gate g(t) a { rx(1/t) a; } qreg q[1]; g(0) q;", "cannot be computed"),
    "cut qpy": (b"QISKIT\x0d\x01", "as QPY"),
}


@pytest.mark.parametrize("kind", BROKEN)
def test_a_broken_file_gets_its_cause(tmp_path, capsys, kind):
    data, message = BROKEN[kind]
    with pytest.raises(EpocError):
        load(tmp_path, data)
    saved = tmp_path / "schedule.zip"
    saved.write_text("earlier")
    assert main(["compile", str(tmp_path / "my circuit.QASM"), "--save", str(saved)]) == 1
    assert re.search(message, capsys.readouterr().err)
    assert saved.read_text() == "earlier"


def test_qpy_with_two_circuits(tmp_path):
    with pytest.raises(EpocError, match="holds 2 programs"):
        load(tmp_path, as_qpy(expected(), expected()))


def stored_pulses(path):
    with suppress(sqlite3.Error), closing(sqlite3.connect(f"file:{path}?mode=ro", uri=True)) as db:
        return db.execute("SELECT count(*) FROM pulses").fetchone()[0]
    return 0


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
def test_ctrl_c_leaves_no_worker_and_keeps_finished_pulses(tmp_path):
    library, path = tmp_path / "pulses.sqlite", tmp_path / "long.qasm"
    path.write_text(qasm2.dumps(random_gates(9, 600, 1)))
    command = [sys.executable, "-m", "qiskit_epoc.cli", "compile", path, "--library", library]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        start_new_session=True,
        # A shell's background job ignores Ctrl-C, and its children inherit that.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while (finished := stored_pulses(library)) < 12 and process.poll() is None:
            time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        errors = process.communicate()[1].decode()
    assert (process.returncode, "Traceback" in errors) == (130, False)
    assert stored_pulses(library) >= finished
    with pytest.raises(ProcessLookupError):
        os.killpg(process.pid, 0)


@pytest.mark.skipif(os.name != "posix", reason="other systems report a closed pipe differently")
@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_a_closed_pipe_ends_quietly_and_loses_no_file(tmp_path, unbuffered):
    path, picture = tmp_path / "circuit.qasm", tmp_path / "pulses.png"
    path.write_text(QASM2, encoding="utf-8")
    command = [sys.executable, "-m", "qiskit_epoc.cli", "compile", path, "--library", "none"]
    with subprocess.Popen(
        [*command, "--plot", picture],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        env=os.environ | {"PYTHONUNBUFFERED": unbuffered},
    ) as process:
        process.stdout.close()
        errors = process.stderr.read().decode()
    assert (process.returncode, "BrokenPipe" in errors, picture.exists()) == (141, False, True)
