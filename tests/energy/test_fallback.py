import pytest
from qiskit.circuit.library import HGate

from qiskit_epoc import optimize_pulse
from qiskit_epoc.control import weighted
from qiskit_epoc.control.attempt import Attempt
from qiskit_epoc.energy import eo_grape

from reference import line


def test_eo_grape_says_when_it_returns_plain_grapes_pulse(monkeypatch):
    class Stuck(Attempt):
        def improve(self, *arguments):
            return False

    def descend(start, **weights):
        return Stuck(start.problem, 0 * start.knots, start.grid), ""

    monkeypatch.setattr(weighted, "descend_weighted", descend)
    with pytest.warns(UserWarning, match="fell back from 'eo-grape' to plain GRAPE"):
        assert optimize_pulse(HGate(), line(1), [0], optimizer="eo-grape").infidelity <= 1e-4


def test_a_descent_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(weighted, "_ITERATIONS", 2)
    pulse = eo_grape(HGate(), line(1), [0], duration_ns=3, w_f=0.8, w_e=0.2)
    assert "still falling" in pulse.stop_reason
