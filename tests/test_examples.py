import re
import subprocess
import sys

import pytest

from reference import EXAMPLES


def run_example(name, folder):
    command = [sys.executable, str(EXAMPLES / name)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=folder, timeout=900)
    assert done.returncode == 0, done.stderr
    return [float(number) for number in re.findall(r"-?\d+\.?\d*", done.stdout)]


def test_vqe_reaches_chemical_accuracy(tmp_path):
    found, exact, _ = run_example("vqe_h2.py", tmp_path)
    assert exact == pytest.approx(-1.857275, abs=1e-5)
    assert abs(found - exact) < 1.6e-3
    assert (tmp_path / "vqe_h2.png").exists()


def test_vqe_in_qibolab_finds_the_ground_state(tmp_path):
    pytest.importorskip("qibolab")
    found, exact, angle, _ = run_example("vqe_qibolab.py", tmp_path)
    assert abs(found - exact) < 0.012  # Shots and decay. Without entanglement the error is 0.02.
    assert abs(angle) == pytest.approx(0.112, abs=0.03)


def test_qaoa_finds_the_maximum_cut(tmp_path):
    mean, commonest, best = run_example("qaoa_maxcut.py", tmp_path)
    assert commonest == best == 5
    assert mean > 4  # A random cut gives 3.
    assert (tmp_path / "qaoa_maxcut.png").exists()


def test_learning_a_chip_mends_its_pulses(tmp_path):
    before, after, *_ = run_example("learn_chip.py", tmp_path)
    assert after < 0.001 < 0.005 < before
    assert (tmp_path / "learn_chip.png").exists()


def test_batch_cluster(tmp_path):
    pytest.importorskip("distributed")
    assert run_example("batch_cluster.py", tmp_path)[0] == 9
    assert (tmp_path / "pulses.sqlite").exists()
