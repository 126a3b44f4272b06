"""The stage plugins named ``epoc``.

Qiskit loads this module on every user's transpile, so it imports the rest only when chosen.
"""

from __future__ import annotations

from typing import Any

from qiskit.transpiler import PassManager
from qiskit.transpiler.preset_passmanagers.plugin import PassManagerStagePlugin


class OptimizationPlugin(PassManagerStagePlugin):
    def pass_manager(
        self, pass_manager_config: Any, optimization_level: int | None = None
    ) -> PassManager:
        from qiskit_epoc.transpiler.passes import GreedyBlocks, SchedulePulses
        from qiskit_epoc.transpiler.target import epoc_target

        target = epoc_target(pass_manager_config.target, "The epoc optimization")
        return PassManager([GreedyBlocks(target.settings.max_block_qubits), SchedulePulses(target)])


class SchedulingPlugin(PassManagerStagePlugin):
    def pass_manager(
        self, pass_manager_config: Any, optimization_level: int | None = None
    ) -> PassManager:
        from qiskit_epoc.transpiler.passes import SchedulePulses

        return PassManager([SchedulePulses(pass_manager_config.target)])
