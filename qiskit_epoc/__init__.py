"""Compile Qiskit circuits to short, verified control pulses.

Conventions: Qiskit's qubit order, times in ns, frequencies in GHz, and infidelity
1 − |Tr(V†U)|²/d². Only the names in ``__all__`` are public.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qiskit_epoc.backend.backend import EpocBackend
    from qiskit_epoc.control.optimize import optimize_pulse
    from qiskit_epoc.control.optimizers import PulseTask
    from qiskit_epoc.controller.controller import Controller
    from qiskit_epoc.controller.wiring import Wire, Wiring
    from qiskit_epoc.device.device import Device
    from qiskit_epoc.device.terms import Channel, Term
    from qiskit_epoc.errors import EpocError, UnreachableTargetError
    from qiskit_epoc.pulse.pulse import Pulse
    from qiskit_epoc.pulse.schedule import Schedule
    from qiskit_epoc.transpiler.pattern_library import PatternLibrary

__all__ = [
    "Channel",
    "Controller",
    "Device",
    "EpocBackend",
    "EpocError",
    "PatternLibrary",
    "Pulse",
    "PulseTask",
    "Schedule",
    "Term",
    "UnreachableTargetError",
    "Wire",
    "Wiring",
    "optimize_pulse",
]

# Qiskit imports this package on every user's transpile, so names load on first use.
_HOMES = {
    "Channel": "device.terms",
    "Controller": "controller.controller",
    "Device": "device.device",
    "EpocBackend": "backend.backend",
    "EpocError": "errors",
    "PatternLibrary": "transpiler.pattern_library",
    "Pulse": "pulse.pulse",
    "PulseTask": "control.optimizers",
    "Schedule": "pulse.schedule",
    "Term": "device.terms",
    "UnreachableTargetError": "errors",
    "Wire": "controller.wiring",
    "Wiring": "controller.wiring",
    "optimize_pulse": "control.optimize",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
