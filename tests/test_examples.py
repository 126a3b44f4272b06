import re
import runpy
import sys

import pytest

from reference import EXAMPLES, run_python


@pytest.fixture
def run_example(tmp_path, monkeypatch, capsys):
    """Gives the numbers that an example prints. A new process would take seconds to start."""

    def run(name):
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(EXAMPLES)
        monkeypatch.setattr(sys, "argv", [name])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return [float(number) for number in re.findall(r"-?\d+\.?\d*", capsys.readouterr().out)]

    return run


def test_vqe_reaches_chemical_accuracy(run_example, tmp_path):
    found, exact, _ = run_example("vqe_h2.py")
    assert exact == pytest.approx(-1.857275, abs=1e-5)
    assert abs(found - exact) < 1.6e-3
    assert (tmp_path / "vqe_h2.png").exists()


def test_vqe_in_qibolab_finds_the_ground_state(run_example):
    pytest.importorskip("qibolab")
    found, exact, angle, _ = run_example("vqe_qibolab.py")
    assert abs(found - exact) < 0.012  # Shots and decay. Without entanglement the error is 0.02.
    assert abs(angle) == pytest.approx(0.112, abs=0.03)


def test_qaoa_finds_the_maximum_cut(run_example, tmp_path):
    mean, commonest, best = run_example("qaoa_maxcut.py")
    assert commonest == best == 5
    assert mean > 4  # A random cut gives 3.
    assert (tmp_path / "qaoa_maxcut.png").exists()


def test_learning_a_chip_mends_its_pulses(run_example, tmp_path):
    before, after, *_ = run_example("learn_chip.py")
    assert after < 0.001 < 0.005 < before
    assert (tmp_path / "learn_chip.png").exists()


def test_batch_cluster(tmp_path):
    pytest.importorskip("distributed")
    printed = run_python(tmp_path, (EXAMPLES / "batch_cluster.py").read_text("utf-8")).stdout
    assert re.search(r"\d+", printed)[0] == "9"
    assert (tmp_path / "pulses.sqlite").exists()
