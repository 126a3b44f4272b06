import json
from dataclasses import replace

import pytest

from qiskit_epoc import Device
from qiskit_epoc.cli import main

from reference import line

LAB = """
from qiskit_epoc import Device, EpocBackend
lab = EpocBackend(Device.load("true.toml"))
lab.set_options(seed_simulator=0)
"""
COMMAND = ["learn", "sheet.toml", "--max-shots", "100000", "--save", "learned.toml"]


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    line(1).save("sheet.toml")
    x, z = line(1).channels
    replace(line(1), channels=[replace(x, strength_ghz=0.104), z]).save("true.toml")
    (tmp_path / "my_lab.py").write_text(LAB)


@pytest.mark.parametrize("lab", ["true.toml", "my_lab.py:lab"])
def test_it_saves_the_learned_device(lab, capsys, tmp_path):
    assert main([*COMMAND, "--lab", lab, "--counts", "counts.json", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    strength = Device.load("learned.toml").channels[0].strength_ghz
    assert strength == report["figures"]["channel x0"]["value"] == pytest.approx(0.104, rel=1e-3)
    assert (tmp_path / "counts.json").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--lab", "my_lab.py"], "as in my_lab.py:lab"),
        (["--lab", "my_lab.py:fridge"], "defines no 'fridge'"),
        (["--lab", "no_such_module:lab"], "cannot load no_such_module"),
        (["--lab", "true.toml", "--plot", "nowhere/fit.png"], "Cannot write"),
        (["--lab", "true.toml", "--counts", "learned.toml"], "must be different files"),
    ],
)
def test_mistakes_are_named_before_any_shot(flags, message, capsys, tmp_path):
    assert main([*COMMAND, *flags]) == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "learned.toml").exists()
