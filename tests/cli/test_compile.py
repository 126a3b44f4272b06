import json
import sqlite3
from contextlib import closing

import pytest

from qiskit_epoc.cli import main

from reference import EXAMPLES

ADDER = str(EXAMPLES / "adder.qasm")


def test_json_and_plot(capsys, tmp_path):
    assert main(["compile", ADDER, "--json", "--plot", str(tmp_path / "a.png")]) == 0
    figures = json.loads(capsys.readouterr().out)
    assert 0 < figures["duration_ns"] < figures["gate_based_ns"] / 1.5
    assert 0.999 < figures["estimated_fidelity"] < 1
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_text_names_the_smallest_grid(capsys):
    assert main(["compile", ADDER]) == 0
    assert "gmon, 4 qubits" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "message"),
    [(["--grid", "1x2"], "device has 2"), (["--plot", "a.txt"], ".png"), (["--seed=-1"], "--seed")],
)
def test_bad_flags(capsys, flags, message):
    assert main(["compile", ADDER, *flags]) == 1
    assert message in capsys.readouterr().err


def test_missing_file(capsys):
    assert main(["compile", "nowhere.qasm"]) == 1
    assert "nowhere.qasm: No such file" in capsys.readouterr().err


def run_json(capsys, *arguments):
    assert main([*map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_the_default_library_makes_a_second_compile_free(capsys):
    first, second = (run_json(capsys, "compile", ADDER)["report"] for _ in range(2))
    assert (first["solver_runs"] > 0, second["solver_runs"]) == (True, 0)
    assert run_json(capsys, "compile", ADDER, "--library", "none")["report"]["solver_runs"] > 0
    assert run_json(capsys, "library", "show")["pulses"] >= first["solver_runs"]


def test_library_build_merge_and_prune(capsys, tmp_path):
    built, merged = tmp_path / "built.sqlite", tmp_path / "merged.sqlite"
    count = run_json(capsys, "library", "build", ADDER, "--library", built)["pulses"]
    for _ in range(2):
        assert run_json(capsys, "library", "merge", built, "--library", merged)["pulses"] == count
    assert run_json(capsys, "library", "prune", "--library", merged)["pulses"] == count
    assert run_json(capsys, "compile", ADDER, "--library", merged)["report"]["solver_runs"] == 0
    with closing(sqlite3.connect(built)) as connection, connection:
        connection.execute("UPDATE pulses SET used = 0 WHERE rowid > 2")
    pruned = run_json(capsys, "library", "prune", "--unused-days", 30, "--library", built)
    assert pruned["pulses"] == 2
