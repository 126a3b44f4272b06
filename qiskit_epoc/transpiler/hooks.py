"""The two places where Qiskit offers a backend no hook, so its own methods are wrapped.

Each wrapper passes a call straight on unless it has our target, or asks for our method.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.transpiler import PassManager
from qiskit.transpiler.preset_passmanagers.builtin_plugins import DefaultInitPassManager

from qiskit_epoc.scheduling.assemble import build_schedule
from qiskit_epoc.scheduling.idling import own_start_times
from qiskit_epoc.transpiler.convert import read_bound, read_tape
from qiskit_epoc.transpiler.exits import LabelOwnSwaps
from qiskit_epoc.transpiler.layout import input_qubits
from qiskit_epoc.transpiler.screening import LOSES_CIRCUITS, ScreenGates


def _screening_first(stock: Callable[..., Any], ours: type) -> Callable[..., Any]:
    """The first stage decomposes matrices, and a backend can name only later stages."""

    @wraps(stock)
    def pass_manager(self: Any, pass_manager_config: Any, optimization_level: Any = None) -> Any:
        config = pass_manager_config
        stage = stock(self, config, optimization_level)
        if isinstance(config.target, ours) or config.optimization_method == "epoc":
            is_at_risk = LOSES_CIRCUITS and config.unitary_synthesis_method == "default"
            screen = ScreenGates(rename=False, define_wide=is_at_risk)
            stage = PassManager([screen]) + (stage or PassManager())
            stage.append(LabelOwnSwaps())
        return stage

    return pass_manager


def _timing_pulses(stock: Callable[..., Any], ours: type) -> Callable[..., Any]:
    """Qiskit looks each gate up in the target's native table, where no pulse gate can be.

    Listed there, a block would be kept whole by the next ``transpile``, which cannot route it.
    """

    @wraps(stock)
    def estimate_duration(self: QuantumCircuit, target: Any, *args: Any, **kwargs: Any) -> Any:
        if not isinstance(target, ours):
            return stock(self, target, *args, **kwargs)
        context: Any = target
        if self.num_parameters:
            samples = own_start_times(read_tape(self), context)[1]
        else:
            samples = build_schedule(read_bound(self), context, input_qubits(self)).num_samples
        as_long = QuantumCircuit(1)
        as_long.delay(samples, 0)
        return stock(as_long, target, *args, **kwargs)

    return estimate_duration


def install(target_class: type) -> None:
    first_stage = DefaultInitPassManager.pass_manager
    DefaultInitPassManager.pass_manager = _screening_first(first_stage, target_class)
    if hasattr(QuantumCircuit, "estimate_duration"):  # Qiskit 1.3 has none.
        estimate = QuantumCircuit.estimate_duration
        QuantumCircuit.estimate_duration = _timing_pulses(estimate, target_class)
