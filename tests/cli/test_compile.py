import json
from pathlib import Path

import pytest

from qiskit_epoc.cli import main

ADDER = str(Path(__file__).parents[2] / "examples" / "adder.qasm")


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
