import json

import pytest
from qiskit import QuantumCircuit, qpy, transpile
from qiskit.quantum_info import Operator
from qiskit.transpiler import CouplingMap

from qiskit_epoc import Schedule
from qiskit_epoc.cli import main

from reference import gmon_unitary, infidelity

pytest.importorskip("qiskit_qasm3_import")


@pytest.fixture
def command(tmp_path, capsys):
    def call(action, body, *flags):
        (path := tmp_path / "a.qasm").write_text(f'OPENQASM 3; include "stdgates.inc"; {body}')
        status = main([action, str(path), "--json", *map(str, flags)])
        printed = capsys.readouterr()
        return printed.err if status else json.loads(printed.out)

    return call


def assert_plays(path, qubits, circuit):
    schedule = Schedule.load(path)
    assert list(schedule.qubits) == sorted(qubits)
    assert infidelity(Operator(circuit).data, gmon_unitary(schedule.waveforms(), qubits)) < 1e-3


@pytest.mark.parametrize("level", range(4))
@pytest.mark.parametrize("tail", ["", "swap $4, $5;", "cx $5, $4;"])
def test_physical_qubits_start_and_end_where_they_are(command, tmp_path, level, tail):
    flags = "--level", level, "--save", tmp_path / "a.zip"
    figures = command("compile", f"x $4; cx $4, $5; {tail}", *flags)
    expected = QuantumCircuit(2)
    expected.x(0)
    expected.cx(0, 1)
    if tail:
        getattr(expected, tail.split()[0])(1, 0)
    assert_plays(tmp_path / "a.zip", [4, 5], expected)
    assert figures["initial_layout"] == figures["final_layout"] == list(range(6))


def test_a_transpiled_qpy_file_stays_where_it_is(tmp_path):
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cx(0, 1)
    placed = transpile(circuit, coupling_map=CouplingMap.from_grid(3, 2), initial_layout=[5, 3])
    with (tmp_path / "a.qpy").open("wb") as file:
        qpy.dump(placed, file)
    assert main(["compile", str(tmp_path / "a.qpy"), "--save", str(tmp_path / "a.zip")]) == 0
    assert_plays(tmp_path / "a.zip", [5, 3], circuit)


def test_uncoupled_physical_qubits_are_routed_with_a_warning(command):
    with pytest.warns(UserWarning, match="was routed"):
        assert command("run", "x $0; cx $0, $3;", "--shots", 5)["counts"] == {"1001": 5}


def test_the_flag_places_qubits_on_a_grid_that_fits(command, tmp_path):
    flags = "--layout", "7, 4", "--save", tmp_path / "a.zip"
    figures = command("compile", "qubit[2] q; h q[0]; cx q[0], q[1];", *flags)
    expected = QuantumCircuit(2)
    expected.h(0)
    expected.cx(0, 1)
    assert figures["initial_layout"] == figures["final_layout"] == [7, 4]
    assert_plays(tmp_path / "a.zip", [7, 4], expected)


def test_layouts_that_cannot_be(command):
    assert "names 3 qubits" in command("compile", "qubit[2] q;", "--layout", "0,1,2")
    assert "needs 10 qubits" in command("run", "qubit[2] q;", "--layout", "0,9", "--grid", "2x2")
    for text in ("1,1", "a", "-1,0", ""):
        with pytest.raises(SystemExit, match="2"):
            command("compile", "qubit[2] q;", f"--layout={text}")
