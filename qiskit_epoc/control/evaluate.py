"""What samples really do, in float64."""

from __future__ import annotations

import numpy as np

from qiskit_epoc.control.kernels.layout import basis_order, system_of
from qiskit_epoc.control.kernels.sweep import propagate
from qiskit_epoc.device.model import LocalModel
from qiskit_epoc.linalg import infidelity

_NO_HISTORY = np.empty(0)


def _sweep(model: LocalModel, amplitudes: np.ndarray, slots_ns: np.ndarray) -> np.ndarray:
    """The propagator in the kernels' basis order."""
    if not len(amplitudes):
        return np.eye(len(model.drift), dtype=complex)
    system = system_of(model)
    substeps = int(np.ceil(slots_ns.max() / system.max_step_ns))
    steps_ns = np.repeat(slots_ns / substeps, substeps)
    amplitudes = np.array(amplitudes, order="C")
    return propagate(system.double, amplitudes, steps_ns, 1e-14, _NO_HISTORY, _NO_HISTORY)


def propagator(model: LocalModel, amplitudes: np.ndarray) -> np.ndarray:
    """The unitary of ``amplitudes[sample, control]`` on all levels, up to global phase."""
    back = np.argsort(basis_order(model))
    return _sweep(model, amplitudes, np.full(len(amplitudes), model.dt_ns))[back][:, back]


def infidelity_of(model: LocalModel, target: np.ndarray, amplitudes: np.ndarray) -> float:
    """The infidelity of ``amplitudes[sample, control]`` on the qubit states. Leakage counts."""
    # A run of equal samples is one step.
    changes = np.ones(len(amplitudes), bool)
    changes[1:] = (amplitudes[1:] != amplitudes[:-1]).any(axis=1)
    changes[:: max(1, int(system_of(model).max_step_ns / model.dt_ns))] = True
    starts = np.flatnonzero(changes)
    slots_ns = np.diff(starts, append=len(amplitudes)) * model.dt_ns
    actual = _sweep(model, amplitudes[starts], slots_ns)
    return infidelity(target, actual[: len(target), : len(target)])
