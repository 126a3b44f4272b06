"""Tiny jobs that make a helper process compile one stage's kernels, and no others."""

from __future__ import annotations

import numpy as np
from qiskit.circuit.library import CXGate, XGate
from qiskit.transpiler import CouplingMap

from qiskit_epoc.circuit.ops import Op
from qiskit_epoc.control.estimate import GMON
from qiskit_epoc.control.optimize import optimize_pulse
from qiskit_epoc.device.device import Device
from qiskit_epoc.planning.kernels.outlook import Taste
from qiskit_epoc.planning.program import Step
from qiskit_epoc.planning.regions import Region, annealed_sites
from qiskit_epoc.planning.router import Course, Freedom, Router
from qiskit_epoc.rewriting.resynthesis import FOR_PULSES, Resynthesiser

_PAIRS = ((0, 1), (1, 2), (2, 3), (0, 3), (1, 3), (0, 2), (3, 0), (2, 1)) * 2


def _line() -> Region:
    return Region(Device.gmon(CouplingMap.from_line(4)), (0, 1, 2, 3))


def planning() -> None:
    region = _line()
    course = Course([Step(pair, CXGate().to_matrix()) for pair in _PAIRS], 4, 4, GMON)
    sites = annealed_sites(course.forward.program, region, 25.0, np.random.default_rng(0))
    router = Router(course, region, Freedom(3, frozenset(), may_move=True, may_place=True))
    router.run(sites, False, 1, Taste(), np.zeros(1, bool)).blocks()


def rewriting() -> None:
    gates = [Op(pair, CXGate().to_matrix(), CXGate()) for pair in _PAIRS]
    list(Resynthesiser(lambda: None, FOR_PULSES, thorough=False, may_move=True).candidates(gates))


def chip_solving() -> None:
    qubit = Device.chip(
        num_qubits=1, frequency_ghz=[5.0], anharmonicity_ghz=[-0.3], coupling_ghz={},
        rabi_ghz={0: 0.1}, flux_ghz={}, dt_ns=0.5,
    )  # fmt: skip
    optimize_pulse(XGate(), qubit, [0], duration_ns=20, infidelity=1e-3)
