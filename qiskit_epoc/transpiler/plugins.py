"""The stage plugins named ``epoc``.

Qiskit loads this module on every user's transpile, so it imports the rest only when chosen.
"""

from __future__ import annotations

import warnings
from typing import Any

from qiskit.transpiler import PassManager
from qiskit.transpiler.preset_passmanagers.plugin import (
    PassManagerStagePlugin,
    PassManagerStagePluginManager,
)


class TranslationPlugin(PassManagerStagePlugin):
    """Qiskit's translator, after a check of what it would take on trust."""

    def pass_manager(
        self, pass_manager_config: Any, optimization_level: int | None = None
    ) -> PassManager:
        from qiskit_epoc.transpiler.exits import RestoreAtExits
        from qiskit_epoc.transpiler.screening import ScreenGates, guard_wide_gates

        stock = PassManagerStagePluginManager().get_passmanager_stage(
            "translation", "translator", pass_manager_config, optimization_level
        )
        guard_wide_gates(pass_manager_config)
        return PassManager([ScreenGates(), RestoreAtExits()]) + stock


class OptimizationPlugin(PassManagerStagePlugin):
    def pass_manager(
        self, pass_manager_config: Any, optimization_level: int | None = None
    ) -> PassManager:
        from qiskit_epoc.planning.pipeline import recipe_for
        from qiskit_epoc.transpiler.gate_pipeline import gate_optimization
        from qiskit_epoc.transpiler.passes import RunPipeline, SchedulePulses
        from qiskit_epoc.transpiler.target import EpocTarget

        config, level = pass_manager_config, 2 if optimization_level is None else optimization_level
        # A layout or a routing that the user chose is theirs to keep.
        may_move = config.routing_method in (None, "default")
        may_place = config.layout_method in (None, "default") and config.initial_layout is None
        if not isinstance(config.target, EpocTarget):
            return gate_optimization(config, level, may_place=may_move and may_place)
        if config.target.settings.patterns is not None:
            warnings.warn(
                "The epoc optimization forms its own blocks, so it matches no patterns. "
                "To use them, leave optimization_method out.",
                stacklevel=2,
            )
        recipe = recipe_for(config.target, level, may_move=may_move, may_place=may_place)
        pipeline = RunPipeline(config.target, recipe, config.seed_transpiler or 0)
        # With a bare target, Qiskit does not ask the backend for its scheduling stage.
        scheduled = config.scheduling_method == "epoc"
        return PassManager([pipeline] if scheduled else [pipeline, SchedulePulses(config.target)])


class SchedulingPlugin(PassManagerStagePlugin):
    def pass_manager(
        self, pass_manager_config: Any, optimization_level: int | None = None
    ) -> PassManager:
        from qiskit_epoc.transpiler.passes import SchedulePulses

        return PassManager([SchedulePulses(pass_manager_config.target)])
