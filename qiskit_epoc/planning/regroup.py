"""From gates to blocks on the device, by the predicted critical path."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qiskit_epoc.circuit.ops import Op, fuse
from qiskit_epoc.library.workers import map_all
from qiskit_epoc.planning.flow import MEETING, with_meetings
from qiskit_epoc.planning.forecast import Forecast
from qiskit_epoc.planning.frames import choose_frames
from qiskit_epoc.planning.kernels.outlook import Taste
from qiskit_epoc.planning.merge import merge_neighbours
from qiskit_epoc.planning.program import Step
from qiskit_epoc.planning.regions import Region, annealed_sites, compact_regions
from qiskit_epoc.planning.router import SWAP_STEP, Course, Freedom, Plan, Router
from qiskit_epoc.planning.unroute import SWAP
from qiskit_epoc.rewriting.normal_form import commutes_with_x, normal_form
from qiskit_epoc.support.cores import core_count

# Searches take these in turn, since no one of them suits every circuit.
_TASTES = (
    Taste(),
    Taste(softness_ns=8.0, crowding=0.6, distance_ns=2.0, urgency=0.1),
    Taste(softness_ns=3.0, distance_ns=4.0, decay=0.5, urgency=0.6),
)
_HORIZONS_NS = (25.0, 1e9, 10.0)  # How far into the circuit a first layout looks.
# Gates times wires that a search may cost before its effort is cut.
_FULL_EFFORT_SIZE = 20_000
_SMALL = 0.15  # Of that size.


class Effort(NamedTuple):
    starts: int  # Independent searches, each from its own layout.
    passes: int  # Alternately forward and backward, each from where the last one ended.
    beam: int
    spare_starts: int = 0  # For a circuit so small that they take no time to speak of.


QUICK = Effort(starts=1, passes=1, beam=2)  # Enough to tell which of two circuits is shorter.


class Routed(NamedTuple):
    ops: list[Op]
    starts: dict[int, int]  # The device qubit on which each wire starts,
    ends: dict[int, int]  # and that on which it ends.


class _Start(NamedTuple):
    number: int
    wires: tuple[int, ...]
    region: Region
    sites: Sequence[int] | None


class Planner:
    """Plans a circuit's own operations, and leaves the bodies of its control flow as they are."""

    def __init__(self, ops: list[Op], forecast: Forecast, freedom: Freedom, seed: int) -> None:
        self._ops = [op for op in with_meetings(normal_form(ops)) if op.wires]
        self._forecast, self._freedom, self._seed = forecast, freedom, seed
        self._active = tuple(sorted({qubit for op in self._ops for qubit in op.qubits}))
        self._courses: dict[tuple[int, ...], Course] = {}
        self._begun: dict[tuple[Effort, int], Future[Plan]] = {}
        self._best: tuple[Plan, tuple[int, ...]] | None = None

    @cached_property
    def _steps(self) -> list[Step]:
        steps = []
        for op in self._ops:
            if op.matrix is None or not 0 < len(op.qubits) <= 2:
                steps.append(Step(op.wires, length_ns=self._forecast.ns(op)))
            elif op.matrix is MEETING:
                steps.append(Step(op.qubits, op.matrix))
            else:
                steps.append(
                    Step(op.qubits, op.matrix, commutes_with_x(op) if op.qubits[1:] else ())
                )
        return steps

    def _course(self, wires: tuple[int, ...]) -> Course:
        if wires not in self._courses:
            number = {wire: index for index, wire in enumerate(wires)}
            steps = [
                step._replace(wires=tuple(number.setdefault(w, len(number)) for w in step.wires))
                for step in self._steps
            ]
            self._courses[wires] = Course(steps, len(wires), len(number), self._forecast.tariff)
        return self._courses[wires]

    def _starts(self, count: int) -> list[_Start]:
        device, freedom = self._forecast.device, self._freedom
        given = tuple(sorted({*self._active, *freedom.given})) if freedom.may_move else self._active
        as_given = _Start(0, given, Region(device, given), range(len(given)))
        regions = compact_regions(device, len(self._active))[:2] if freedom.may_place else []
        if not regions:
            return [as_given._replace(number=number) for number in range(count)]
        # Spare wires only slow the search, so the given layout counts only if it needs none.
        starts = [as_given] if given == self._active else []
        return starts + [
            _Start(number, self._active, regions[number // 2 % len(regions)], None)
            for number in range(len(starts), max(count, 2))
        ]

    def _jobs(self, effort: Effort) -> tuple[Effort, list[_Start]]:
        excess = len(self._ops) * len(self._active) / _FULL_EFFORT_SIZE
        if excess > 1:
            beam = max(1, round(effort.beam / excess**0.5))
            effort = Effort(starts=min(effort.starts, 2), passes=min(effort.passes, 2), beam=beam)
        starts = self._starts(effort.starts + effort.spare_starts * (excess < _SMALL))
        for start in starts:
            self._course(start.wires)
        return effort, starts

    def _plan(self, effort: Effort, start: _Start, cancelled: np.ndarray) -> Plan:
        course, freedom = self._course(start.wires), self._freedom
        rng = np.random.default_rng([self._seed, start.number])
        router = Router(course, start.region, freedom)
        horizon_ns = _HORIZONS_NS[start.number % len(_HORIZONS_NS)]
        sites = start.sites or annealed_sites(course.forward.program, start.region, horizon_ns, rng)
        plans = []
        for turn in range(effort.passes):
            # A backward pass ends where it likes, so it cannot keep a user's layout.
            backward = turn % 2 == 1 and (freedom.may_place or not freedom.may_move)
            taste = _TASTES[(start.number + turn) % len(_TASTES)]
            plans.append(router.run(sites, backward, effort.beam, taste, cancelled))
            sites = plans[-1].last if freedom.may_place else sites
        return min(plans, key=lambda plan: plan.duration_ns)

    @contextmanager
    def head_start(self, effort: Effort) -> Iterator[None]:
        """Spare cores begin this search while the caller does other work. No result changes."""
        if not self._active or core_count() < 2:
            yield
            return
        effort, starts = self._jobs(effort)
        pool, cancelled = ThreadPoolExecutor(core_count() - 1, "qiskit-epoc"), np.zeros(1, bool)
        try:
            for start in starts:
                self._begun[effort, start.number] = pool.submit(
                    self._plan, effort, start, cancelled
                )
            yield
        except BaseException:
            cancelled[0] = True
            self._begun.clear()
            raise
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def search(self, effort: Effort) -> float:
        """Look for a plan. Returns the predicted duration of the best so far."""
        if not self._active:
            return 0.0
        effort, starts = self._jobs(effort)

        def work(start: _Start, cancelled: np.ndarray) -> Plan:
            begun = self._begun.pop((effort, start.number), None)
            if begun is None or begun.cancel():
                return self._plan(effort, start, cancelled)
            return begun.result()

        for start, plan in zip(starts, map_all(work, starts, title="Planning"), strict=True):
            if self._best is None or plan.duration_ns < self._best[0].duration_ns:
                self._best = plan, start.wires
        assert self._best is not None
        return self._best[0].duration_ns

    def result(self) -> Routed:
        """The best plan, with neighbouring blocks merged and their frames chosen."""
        if self._best is None:
            return Routed(self._ops, {}, {})
        plan, wires = self._best
        blocks, leads = [], {}
        for qubits, steps in plan.blocks():
            parts = [
                Op(on, SWAP)
                if step == SWAP_STEP
                else self._ops[step].on(dict(zip(self._ops[step].qubits, on, strict=True)))
                for step, on in steps
                if step == SWAP_STEP or self._ops[step].matrix is not MEETING
            ]
            if not parts:
                continue
            blocks.append(fuse(parts, qubits) if qubits else parts[0])
            for qubit in qubits:
                first = next((part for part in parts if qubit in part.qubits), None)
                if first is not None and first.matrix is not None and len(first.qubits) == 1:
                    leads[blocks[-1], qubit] = first.matrix
        merged = merge_neighbours(blocks, self._forecast, self._freedom.max_qubits)
        is_chip = self._forecast.device.figures is not None  # Its blocks hide one-qubit gates.
        framed = merged if is_chip else choose_frames(merged, self._forecast, leads)
        starts, ends = (dict(zip(wires, qubits, strict=True)) for qubits in plan.ends())
        return Routed(min(framed, merged, key=self._forecast.expected_ns), starts, ends)
