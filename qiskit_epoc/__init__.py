"""Compile Qiskit circuits to short, verified control pulses.

Conventions: Qiskit's qubit order, times in ns, frequencies in GHz, and infidelity
1 − |Tr(V†U)|²/d². Only the names in ``__all__`` are public.
"""

from __future__ import annotations

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from qiskit_epoc.pickling import FormerModules

if TYPE_CHECKING:
    from qiskit_epoc.backend.backend import EpocBackend
    from qiskit_epoc.calibration.learn import learn_device
    from qiskit_epoc.control.optimize import optimize_pulse
    from qiskit_epoc.control.optimizers import PulseTask
    from qiskit_epoc.device.device import Device
    from qiskit_epoc.device.terms import Channel, Term
    from qiskit_epoc.fpga.controller import Controller
    from qiskit_epoc.fpga.wiring import Wire, Wiring
    from qiskit_epoc.patterns.library import PatternLibrary
    from qiskit_epoc.pulse.pulse import Pulse
    from qiskit_epoc.pulse.schedule import Schedule
    from qiskit_epoc.support.errors import EpocError, LabError, UnreachableTargetError

__all__ = [
    "Channel",
    "Controller",
    "Device",
    "EpocBackend",
    "EpocError",
    "LabError",
    "PatternLibrary",
    "Pulse",
    "PulseTask",
    "Schedule",
    "Term",
    "UnreachableTargetError",
    "Wire",
    "Wiring",
    "learn_device",
    "optimize_pulse",
]

# Qiskit imports this package on every user's transpile, so names load on first use.
_HOMES = {
    "Channel": "device.terms",
    "Controller": "fpga.controller",
    "Device": "device.device",
    "EpocBackend": "backend.backend",
    "EpocError": "support.errors",
    "LabError": "support.errors",
    "PatternLibrary": "patterns.library",
    "Pulse": "pulse.pulse",
    "PulseTask": "control.optimizers",
    "Schedule": "pulse.schedule",
    "Term": "device.terms",
    "UnreachableTargetError": "support.errors",
    "Wire": "fpga.wiring",
    "Wiring": "fpga.wiring",
    "learn_device": "calibration.learn",
    "optimize_pulse": "control.optimize",
}

sys.meta_path.append(FormerModules())


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
