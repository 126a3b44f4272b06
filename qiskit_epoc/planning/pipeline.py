"""EPOC's stages in turn, for a device that plays pulses."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import Any

from qiskit_epoc.circuit.greedy import greedy_blocks
from qiskit_epoc.circuit.ops import Op, transform, walk
from qiskit_epoc.circuit.parameters import PLANNING_CENTRES, unbound_names, with_formulas
from qiskit_epoc.control.optimize import check_block
from qiskit_epoc.planning.drafts import Drafts, Rewrite
from qiskit_epoc.planning.flow import couples_in_bodies, swaps_back
from qiskit_epoc.planning.forecast import Forecast, depth
from qiskit_epoc.planning.merge import merge_neighbours, merge_wide
from qiskit_epoc.planning.overlap import Overlap, overlap_for
from qiskit_epoc.planning.regions import Region
from qiskit_epoc.planning.regroup import QUICK, Effort, Planner, Routed
from qiskit_epoc.planning.router import Freedom
from qiskit_epoc.planning.sections import plan_in_sections
from qiskit_epoc.planning.unroute import Moves, Result, complete, remove_swaps, split_ending
from qiskit_epoc.pulse.report import Stage
from qiskit_epoc.rewriting.normal_form import normal_form
from qiskit_epoc.rewriting.resynthesis import FOR_PULSES, Resynthesiser
from qiskit_epoc.rewriting.stages import if_changed, optimize_zx, synthesise
from qiskit_epoc.rewriting.synthesis import Budget, Synthesiser
from qiskit_epoc.scheduling.branches import narrowed, spanning
from qiskit_epoc.scheduling.clusters import planned_width
from qiskit_epoc.scheduling.context import Context, widest_block

_CRITICAL_SLACK_NS = 1.5  # With less, an error of prediction can put a block on the critical path.
_WIDE_BLOCK_EFFORT = 2  # Restarts on four qubits are too slow for more.
# With leakage levels no window shortens a block later, and beside its pulse any search is quick.
_LEAKY_EFFORT = 3
_GATE_WEIGHT = 0.3  # In a region's cost, a gate off the critical path counts this much.
# A search costs about the product of the three, which each level raises more than fivefold.
_NARROW = Effort(starts=2, passes=1, beam=2)
_USUAL = Effort(starts=4, passes=2, beam=4, spare_starts=4)
_WIDEST = Effort(starts=12, passes=4, beam=12)
_FINALISTS = 2  # Rewrites of a circuit that get the full search. Level 3 has one more.
# By default only pieces that are sure to gain are searched, which is quick, so more of them are.
_SURE_SYNTHESIS = Budget(nodes_per_piece=12, searches=200)
_THOROUGH_SYNTHESIS = Budget(nodes_per_piece=16, searches=60)


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """Which stages run, and how hard they try."""

    resynthesis: bool = False
    zx: bool = False
    synthesis: bool = False
    thorough: bool = False
    search: Effort | None = None  # Without a search, blocks are greedy.
    search_ahead: Effort | None = None  # A plan that serves every bind is worth a longer search.
    may_move: bool = False
    may_place: bool = False
    max_qubits: int = 3
    critical_effort: int = 1
    flexible: bool = False
    overlap: Overlap | None = None


LEVELS = (
    Recipe(),
    Recipe(search=_NARROW),
    Recipe(
        resynthesis=True,
        zx=True,
        synthesis=True,
        search=_USUAL,
        search_ahead=_WIDEST,
        critical_effort=2,
    ),
    Recipe(
        resynthesis=True,
        zx=True,
        synthesis=True,
        thorough=True,
        search=_WIDEST,
        max_qubits=4,
        critical_effort=6,
    ),
)


class Pipeline:
    """One compilation. ``stages`` records each step."""

    def __init__(self, context: Context, recipe: Recipe, seed: int) -> None:
        self.context, self.recipe, self.seed = context, recipe, seed
        self.forecast = Forecast(context)
        self._clock = time.perf_counter()
        self.stages: list[Stage] = []

    def anew(self, **changes: Any) -> Pipeline:
        """A pipeline with no stages yet, and these changes to its recipe."""
        return Pipeline(self.context, replace(self.recipe, **changes), self.seed)

    def record(self, name: str, ops: list[Op], duration_ns: float | None = None) -> None:
        if duration_ns is None:
            duration_ns = self.forecast.total_ns(ops) * self.forecast.scale
        levels, now = depth(ops), time.perf_counter()
        self.stages.append(Stage(name, levels, round(duration_ns, 2), now - self._clock))
        self._clock = now

    def adopt(self, stages: list[Stage]) -> None:
        """Record what other pipelines did for this one."""
        self.stages += stages
        self._clock = time.perf_counter()

    def _rewriters(self, *, on_device: bool) -> dict[str, Rewrite]:
        recipe, device = self.recipe, self.context.device
        stages: dict[str, Rewrite] = {}
        if recipe.resynthesis:
            whole = Region(device, tuple(range(device.num_qubits)))
            stages["resynthesis"] = Resynthesiser(
                lambda: whole.distances,
                FOR_PULSES,
                thorough=recipe.thorough,
                may_move=not on_device,
            ).candidates
        allows = self.context.device.hamiltonian.couples if on_device else lambda a, b: True
        if recipe.zx:
            stages["zx"] = if_changed(
                optimize_zx, allows=allows, cost=self._cost, thorough=recipe.thorough
            )
        if recipe.synthesis:
            budget = _THOROUGH_SYNTHESIS if recipe.thorough else _SURE_SYNTHESIS
            notes = self.context.supply.store.notes
            synthesiser = Synthesiser(allows, budget, only_if_sure=not recipe.thorough, notes=notes)
            stages["synthesis"] = if_changed(
                synthesise, synthesiser=synthesiser, max_qubits=3 + recipe.thorough
            )
        return stages

    def _cost(self, region: list[Op]) -> float:
        """Mostly depth in time. All gates count too, since each may need routing."""
        gates = [op for op in normal_form(region) if len(op.qubits) > 1]
        return self.forecast.total_ns(gates) + _GATE_WEIGHT * sum(map(self.forecast.ns, gates))

    def _with_formulas(self, ops: list[Op], centre: float = PLANNING_CENTRES[0]) -> list[Op]:
        """In flexible compilation, rotations by unbound angles join blocks like other gates."""
        return with_formulas(ops, centre) if self.recipe.flexible else ops

    def _planner(self, ops: list[Op], freedom: Freedom) -> Planner:
        return Planner(self._with_formulas(ops), self.forecast, freedom, self.seed)

    def reroutes(self, ops: list[Op]) -> bool:
        """Whether the circuit is routed afresh."""
        allowed = (
            self.recipe.search and self.recipe.may_move and self.context.device.hamiltonian.edges
        )
        movable = (len(op.qubits) < 2 or _is_routable(op) for op in walk(ops))
        return bool(allowed) and all(movable)

    def run(self, ops: list[Op]) -> Result:
        """Blocks for a circuit that fits the coupling map."""
        for qubits in dict.fromkeys(op.qubits for op in walk(ops) if op.matrix is not None):
            if len(qubits) > 1:
                check_block(self.context.device, qubits)
        self.record("input", ops)
        reroutes = self.reroutes(ops)
        if in_sections := plan_in_sections(self, ops, reroutes=reroutes):
            return in_sections
        if not reroutes:
            return self.keep_routing(ops)
        rerouted = self.reroute(ops)
        if not any(map(couples_in_bodies, ops)):
            return rerouted
        # The search places wires with little regard for bodies, which may be most of the circuit.
        rival = self.anew()
        kept = rival.keep_routing(ops)
        if self.forecast.expected_ns(rerouted.ops) <= self.forecast.expected_ns(kept.ops):
            return rerouted
        self.stages[1:] = rival.stages
        return kept

    def keep_routing(self, ops: list[Op]) -> Result:
        """Blocks on the qubits where the gates are."""
        freedom = Freedom(min(self.recipe.max_qubits, 3), frozenset())
        if stages := self._rewriters(on_device=True):
            ops = self._rewrite_runs(ops, stages, freedom)
        return Result(self._widen(_by_runs(ops, partial(self._regroup, freedom=freedom))))

    def _drafts(self, ops: list[Op], freedom: Freedom, trial: Effort) -> Drafts:
        planner_for, count = partial(self._planner, freedom=freedom), self.context.device.num_qubits
        return Drafts(ops, planner_for, trial, num_qubits=count, may_move=freedom.may_move)

    def _rewrite_runs(
        self, ops: list[Op], stages: dict[str, Rewrite], freedom: Freedom
    ) -> list[Op]:
        """The best draft of each run between control flow, on the qubits where it is."""
        runs: list[Drafts] = []

        def collect(run: list[Op]) -> list[Op]:
            runs.append(self._drafts(run, freedom, QUICK))
            return run

        best = _by_runs(ops, collect)
        for name, stage in stages.items():
            for drafts in runs:
                drafts.rewrite(stage)
            best = _by_runs(ops, partial(lambda each, _: next(each).best.ops, iter(runs)))
            self.record(name, best)
        return best

    def _regroup(self, run: list[Op], freedom: Freedom) -> list[Op]:
        if self.recipe.search is None:
            return greedy_blocks(self._with_formulas(run), self.recipe.max_qubits)
        return self._best(self._planner(run, freedom), run, freedom, self.recipe.search).ops

    def _effort_for(self, ops: list[Op], usual: Effort) -> Effort:
        is_ahead = self.recipe.flexible and unbound_names(ops)
        return (self.recipe.search_ahead if is_ahead else None) or usual

    def _best(self, planner: Planner, ops: list[Op], freedom: Freedom, effort: Effort) -> Routed:
        planners, effort = [planner], self._effort_for(ops, effort)
        if self.recipe.flexible and unbound_names(ops):
            planners += [
                Planner(self._with_formulas(ops, centre), self.forecast, freedom, self.seed)
                for centre in PLANNING_CENTRES[1:]
            ]
        for each in planners:
            each.search(effort)
        results = [each.result() for each in planners]
        return min(results, key=lambda routed: self.forecast.expected_ns(routed.ops))

    def _widen(self, ops: list[Op]) -> list[Op]:
        self.record("regrouping", ops)
        if self.recipe.max_qubits == 4 and self.recipe.search:
            ops = _by_runs(ops, partial(merge_wide, forecast=self.forecast))
            self.record("four-qubit blocks", ops)
        return ops

    def _route_bodies(self, op: Op, region: frozenset[int]) -> Op:
        """``op`` with blocks in its bodies, which may swap within ``region`` and swap back."""
        if not op.bodies:
            return op
        width = min(self.recipe.max_qubits, 3)
        inner = self.anew(may_place=False, max_qubits=width)

        def route(run: list[Op]) -> list[Op]:
            if all(len(each.qubits) < 2 or each.matrix is None for each in run):
                return normal_form(self._with_formulas(run))
            blocks, moves = inner.reroute(run, region)
            assert moves is not None
            blocks += swaps_back(moves, region, self.context.device)
            return merge_neighbours(blocks, self.forecast, width)

        op = replace(op, bodies=tuple(_by_runs(body, route) for body in op.bodies))
        return spanning(op, (qubit for each in walk([op]) for qubit in each.qubits))

    def reroute(self, ops: list[Op], given: frozenset[int] = frozenset()) -> Result:
        """Blocks for a circuit that need not fit. It may also use the qubits ``given``."""
        count, recipe, effort = self.context.device.num_qubits, self.recipe, self.recipe.search
        assert effort is not None
        given |= {qubit for op in walk(ops) if op.matrix is not None for qubit in op.qubits}
        freedom = Freedom(
            min(recipe.max_qubits, 3), given, may_move=True, may_place=recipe.may_place
        )
        logical, last_wires = remove_swaps(list(map(narrowed, ops)), count)
        body, ending = split_ending(logical)
        drafts = self._drafts(body, freedom, _NARROW._replace(passes=1 + recipe.thorough))
        stages = self._rewriters(on_device=False)
        # Rewriting is Python on one core, and most often the input is what gets the full search.
        with drafts.best.planner.head_start(self._effort_for(body, effort)):
            for name, stage in stages.items():
                drafts.rewrite(stage)
                self.record(name, drafts.best.ops + [op.on(drafts.best.wires) for op in ending])
        plans = [
            (self._best(draft.planner, draft.ops, freedom, effort), draft.wires)
            for draft in drafts.finalists(_FINALISTS + recipe.thorough)
        ]
        (blocks, starts, ends), wires = min(
            plans, key=lambda p: self.forecast.expected_ns(p[0].ops)
        )
        ending, last_wires = [op.on(wires) for op in ending], [wires[w] for w in last_wires]
        # Wires outside the plan rest on the qubits that it leaves free.
        first = complete(starts, count)
        last = [ends.get(wire, qubit) for wire, qubit in enumerate(first)]
        blocks = [self._route_bodies(op, frozenset(starts.values())) for op in blocks]
        blocks += [op.on(last) for op in ending]
        return Result(self._widen(blocks), Moves(last_wires, first, last))

    def efforts(self, ops: list[Op]) -> dict[int, int]:
        """Restarts go to the blocks on the critical path. The keys are their matrices' ids."""
        efforts: dict[int, int] = {}
        for run in (ops, *(body for op in walk(ops) for body in op.bodies)):
            for op, slack in zip(run, self.forecast.slacks(run), strict=True):
                most = self.recipe.critical_effort
                most = min(most, _WIDE_BLOCK_EFFORT) if len(op.qubits) == 4 else most
                wanted = most if slack < _CRITICAL_SLACK_NS else 1
                efforts[id(op.matrix)] = max(wanted, efforts.get(id(op.matrix), 1))
        return efforts


def _is_routable(op: Op) -> bool:
    is_pair = op.matrix is not None and len(op.qubits) == 2
    return is_pair or op.name == "barrier" or op.scope is not None


def _by_runs(ops: list[Op], change: Callable[[list[Op]], list[Op]]) -> list[Op]:
    """Apply ``change`` to every run of operations between control flow, and within it."""

    def each_run(body: list[Op]) -> list[Op]:
        runs = groupby(body, lambda op: op.scope is None)
        return [op for plain, run in runs for op in (change(list(run)) if plain else run)]

    return transform(ops, each_run)


def recipe_for(context: Context, level: int, *, may_move: bool, may_place: bool) -> Recipe:
    recipe = LEVELS[level]
    if context.device.figures is not None and not recipe.synthesis:
        recipe = replace(recipe, max_qubits=2)  # On a chip, three qubits take ten times as long.
    if (
        context.device.figures is None
        and recipe.search == _USUAL
        and max(context.device.levels) > 2
    ):
        recipe = replace(recipe, search=_WIDEST, critical_effort=_LEAKY_EFFORT)
    return replace(
        recipe,
        may_move=may_move,
        may_place=may_move and may_place,
        max_qubits=planned_width(context, widest_block(context, recipe.max_qubits)),
        flexible=context.settings.partial == "flexible",
        overlap=overlap_for(context, level),
    )
