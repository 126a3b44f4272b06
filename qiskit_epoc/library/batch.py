"""Solving the pulses that a library lacks."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qiskit_epoc.control import search
from qiskit_epoc.control.attempt import Problem
from qiskit_epoc.control.chips import search as chip_search
from qiskit_epoc.control.estimate import is_predictable, predicted_ns
from qiskit_epoc.control.evaluate import Solution
from qiskit_epoc.control.lean import lower_energy
from qiskit_epoc.control.optimizers import DEFAULT, solve_with
from qiskit_epoc.device.patch import ChipModel
from qiskit_epoc.library.keys import Key, unpack
from qiskit_epoc.library.similarity import MAX_DISTANCE, ROOT, distances, spanning_parents
from qiskit_epoc.library.store import SHORTEST, Store
from qiskit_epoc.library.workers import run_all
from qiskit_epoc.support.errors import UnreachableTargetError

# A pulse this much longer than predicted has probably found the wrong valley.
_DISAPPOINTING = 1.3
_DISAPPOINTING_FROM_NEIGHBOUR = 1.12
_SECOND_GUESS = 1.15  # The search after a disappointment starts this much longer.
# Stretched this far, a small block may have a leaner pulse that is unlike its fastest.
_ROOM_TO_RESTART = 1.3
# Similarity is compared within groups of this many, which keeps its cost linear.
_GROUP = 512


@dataclass(eq=False)
class Need:
    """A pulse that a circuit needs. ``start`` is a similar pulse to begin from."""

    key: Key
    effort: int = 0
    uses: int = 0
    goal: float = 0.0
    start: np.ndarray | None = None
    optimizer: str = DEFAULT
    samples: int | None = None  # A fixed length. With a ``start``, that pulse is made lean.
    turns: tuple[float, ...] = ()  # On a chip: the frames for which ``start`` is solved again.
    gate: tuple[str, tuple[int, ...]] = ("", ())  # The name and qubits of one gate that needs it.

    @property
    def purpose(self) -> str:
        """Under which the library keeps it."""
        if self.key.leeway:
            return "relaxed"
        if self.turns:
            return "retuned"
        if self.samples is not None:
            return f"{'lasts' if self.start is None else 'lean'} {self.samples}"
        return SHORTEST if self.optimizer == DEFAULT else f"by {self.optimizer}"


def solve_from(problem: Problem, start: np.ndarray | None, seed: int, effort: int) -> Solution:
    """The shortest pulse, from ``start`` if that gives one as short as predicted."""
    guess_ns, trusted = predicted_ns(problem.model, problem.target), is_predictable(problem.model)
    expected = problem.model.playable_length(guess_ns / problem.model.dt_ns + 1)
    found = []
    if start is not None and (warm := search.from_neighbour(problem, start, effort)):
        if len(warm.amplitudes) <= _DISAPPOINTING_FROM_NEIGHBOUR * (
            expected if trusted else len(start)
        ):
            return warm
        found.append(warm)
    if problem.model.limits.ramp_ns and len(problem.target) > 4:
        # A race ranks wide smooth pulses poorly, so separate searches gain more than a larger one.
        found += [search.shortest(problem, seed + k, 1, guess_ns) for k in range(max(effort, 1))]
    else:
        found.append(search.shortest(problem, seed, effort, guess_ns))
    if (
        trusted
        and len(problem.target) > 2
        and len(found[-1].amplitudes) > _DISAPPOINTING * expected
    ):
        found.append(search.shortest(problem, seed + 1, max(effort, 2), _SECOND_GUESS * guess_ns))
    return min(found, key=lambda solution: len(solution.amplitudes))


def solve(need: Need, cancelled: np.ndarray) -> Solution:
    with search.naming(*need.gate):
        key = need.key
        problem = Problem(key.model, key.target, need.goal, cancelled, leeway=key.leeway)
        try:
            return _solve(need, problem)
        except UnreachableTargetError:
            if key.leeway is None:
                raise
        exact = _solve(need, replace(problem, leeway=None))
        return problem.assess(exact.amplitudes, "fell back to the exact pulse: no other was found")


def _solve(need: Need, problem: Problem) -> Solution:
    if isinstance(problem.model, ChipModel):
        about: dict[str, Any] = {"samples": need.samples, "start": need.start, "turns": need.turns}
        return chip_search.solve(problem, need.key.seed, max(need.effort, 1), **about)
    if problem.leeway:
        guess_ns = problem.time_share * predicted_ns(problem.model, problem.target)
        return search.shortest(problem, need.key.seed, need.effort, guess_ns)
    if need.samples is None and need.optimizer != DEFAULT:
        return solve_with(need.optimizer, problem, None, need.key.seed)
    if need.samples is None:
        return solve_from(problem, need.start, need.key.seed, need.effort)
    if need.start is None:
        return search.at_duration(problem, need.samples, need.key.seed)
    restarts = int(need.samples > _ROOM_TO_RESTART * len(need.start) and len(problem.target) <= 4)
    found = lower_energy(problem, need.start, need.samples, restarts, need.key.seed)
    return found or problem.assess(need.start, "fell back to the fastest pulse: none was leaner")


def _parents(needs: list[Need], store: Store) -> Iterator[tuple[Need, Need | None]]:
    """Each need with the one that it starts from. A root gets its start from the library."""
    families = defaultdict(list)
    for need in needs:
        if need.samples is None and not need.turns and not need.key.leeway:
            families[need.key.model.family].append(need)
        else:
            yield need, None
    for family in families.values():
        rows, stored = store.neighbours(family[0].key)
        for group in (family[k : k + _GROUP] for k in range(0, len(family), _GROUP)):
            targets = np.array([unpack(need.key.rounded).ravel() for need in group])
            apart = np.column_stack([distances(targets, stored), np.ones(len(group))])
            parents = spanning_parents(targets, apart.min(axis=1))
            for need, parent, row in zip(group, parents, apart, strict=True):
                if parent == ROOT and row.min() < MAX_DISTANCE:
                    need.start = store.amplitudes(rows[int(row.argmin())], need.key.model)
                yield need, None if parent == ROOT else group[parent]


def solve_all(
    needs: list[Need],
    store: Store,
    executor: Executor | None,
    keep: Callable[[list[tuple[Need, Solution]]], None],
) -> None:
    """Solve along the tree of similarity, so the result does not depend on the workers."""
    children = defaultdict(list)
    for need, parent in _parents(needs, store):
        children[parent].append(need)

    def finished(done: list[tuple[Need, Solution]]) -> list[Need]:
        keep(done)
        for need, solution in done:
            for child in children[need]:
                child.start = solution.amplitudes
        return [child for need, _ in done for child in children[need]]

    roots = sorted(children[None], key=lambda need: (-len(need.key.rounded), -need.effort))
    run_all(solve, roots, finished, title="Solving pulses", executor=executor, total=len(needs))
