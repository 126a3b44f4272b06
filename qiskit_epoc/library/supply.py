"""Pulses for unitaries: in closed form, from the library, or else from the solver."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from qiskit_epoc.control import search
from qiskit_epoc.control.attempt import Problem
from qiskit_epoc.control.evaluate import Solution
from qiskit_epoc.control.optimize import check_block, place
from qiskit_epoc.control.optimizers import DEFAULT
from qiskit_epoc.control.rotations import closed_form, rotation
from qiskit_epoc.control.tables import RotationTable, tabulate
from qiskit_epoc.device.device import Device
from qiskit_epoc.device.model import LocalModel
from qiskit_epoc.library.batch import Need, solve_all, solve_lean
from qiskit_epoc.library.keys import Key, pack, standard_orders, standardise
from qiskit_epoc.library.store import SHORTEST, Entry, Store
from qiskit_epoc.library.workers import map_all, run_all
from qiskit_epoc.linalg import reorder
from qiskit_epoc.pulse.pulse import Pulse
from qiskit_epoc.pulse.report import Stage

DEFAULT_EFFORT = 2
TIGHTEST = 1e-8
# A circuit's pulses may add up to this many times block_infidelity.
_ERROR_BUDGET = 50


class Request(NamedTuple):
    unitary: np.ndarray
    qubits: tuple[int, ...]
    effort: int = DEFAULT_EFFORT
    uses: int = 1
    goal: float | None = None  # By default, its share of the budget of all the requests.


@dataclass(frozen=True, eq=False)
class Design:
    """A solution, and how it meets a gate: the model's qubit k is the gate's qubit ``order[k]``."""

    solution: Solution
    fingerprint: str
    order: tuple[int, ...]
    goal: float = 0.0  # Set where the solver made it for speed alone.

    @property
    def is_fastest(self) -> bool:
        return bool(self.goal)


@dataclass(eq=False)
class Ledger:
    """What one compilation spent and found."""

    solver_runs: int = 0
    stages: list[Stage] = field(default_factory=list)
    gates: int = 0
    gates_in_patterns: int = 0
    is_ahead: bool = False  # Spent before parameters were bound, and so not reported after.
    is_late: bool = False  # Spent after transpile, where rotations come from tables.


def _estimate(key: Key, cancelled: np.ndarray) -> float:
    problem = Problem(key.model, key.target, 1e-4, cancelled)
    return search.estimate_ns(problem, key.seed, search.first_guess_ns(key.model))


@dataclass(eq=False)
class PulseSupply:
    """Serves one device. Several threads may use it at once."""

    device: Device
    block_infidelity: float = 1e-4
    executor: Executor | None = None
    store: Store = field(default_factory=Store)
    optimizer: str = DEFAULT
    _tables: dict[tuple[LocalModel, bool], RotationTable | None] = field(default_factory=dict)
    _orders: dict[tuple[int, ...], list[tuple[int, ...]]] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        if self.executor is not None:
            warnings.warn(
                "An executor cannot follow its backend into another process, which will use its "
                "own cores. To transpile a list of circuits with it, pass num_processes=1.",
                stacklevel=2,
            )
        return {**self.__dict__, "executor": None}

    def key_of(self, unitary: np.ndarray, qubits: tuple[int, ...]) -> tuple[Key, tuple[int, ...]]:
        if qubits not in self._orders:
            check_block(self.device, qubits)
            self._orders[qubits] = standard_orders(self.device, qubits)
        return standardise(unitary, self.device, qubits, self._orders[qubits])

    def obtain(self, requests: Sequence[Request], ledger: Ledger) -> list[Design]:
        """One design per request. Equal unitaries share a solution, and so a single search."""
        needs: dict[str, Need] = {}
        answers: list[Design | tuple[Need, tuple[int, ...]]] = []
        for unitary, qubits, effort, uses, goal in requests:
            model = self.device._hamiltonian.local(qubits)[0] if len(qubits) == 1 else None
            if model is not None and (exact := closed_form(model, unitary)):
                answers.append(Design(exact, model.fingerprint, (0,)))
                continue
            key, order = self.key_of(unitary, qubits)
            need = needs.setdefault(key.digest, Need(key, optimizer=self.optimizer))
            need.uses, need.effort = need.uses + uses, max(need.effort, effort)
            need.goal = goal or need.goal
            answers.append((need, order))
        solutions = self._solutions(list(needs.values()), ledger)
        return [
            a
            if isinstance(a, Design)
            else Design(solutions[a[0]], a[0].key.model.fingerprint, a[1], a[0].goal)
            for a in answers
        ]

    def _solutions(self, needs: list[Need], ledger: Ledger) -> dict[Need, Solution]:
        purpose = SHORTEST if self.optimizer == DEFAULT else f"by {self.optimizer}"
        solutions, pulses = {}, sum(need.uses for need in needs)
        for need in needs:
            need.goal = need.goal or self.goal(need.uses, pulses)
            if stored := self.store.find(need.key, need.goal, need.effort, purpose):
                solutions[need] = stored

        def keep(done: list[tuple[Need, Solution]]) -> None:
            self.store.add(Entry(need.key, purpose, need.effort, found) for need, found in done)
            solutions.update(done)

        missing = [need for need in needs if need not in solutions]
        keep([])
        solve_all(missing, self.store, self.executor, keep)
        ledger.solver_runs += len(missing)
        return solutions

    def lean(
        self, jobs: Sequence[tuple[np.ndarray, tuple[int, ...], Design, int]], ledger: Ledger
    ) -> list[Design]:
        """For each unitary, its qubits, fastest design and a length: a design of low energy."""
        needs: dict[tuple[Design, int], Need] = {}
        shared: dict[tuple[str, int], Need] = {}
        for unitary, qubits, design, samples in jobs:
            if (design, samples) not in needs:
                model, _ = self.device._hamiltonian.local(tuple(qubits[k] for k in design.order))
                key = Key.of(model, pack(reorder(unitary, design.order)))
                need = Need(
                    key, goal=design.goal, start=design.solution.amplitudes, samples=samples
                )
                needs[design, samples] = shared.setdefault((key.digest, samples), need)
        stored = (
            (n, self.store.find(n.key, n.goal, 0, f"lean {n.samples}")) for n in shared.values()
        )
        solutions = {need: found for need, found in stored if found}

        def keep(done: list[tuple[Need, Solution]]) -> None:
            self.store.add(
                Entry(need.key, f"lean {need.samples}", 0, found) for need, found in done
            )
            solutions.update(done)

        missing = [need for need in shared.values() if need not in solutions]
        run_all(solve_lean, missing, keep, title="Lowering energy", executor=self.executor)
        ledger.solver_runs += len(missing)
        return [
            Design(solutions[needs[old, n]], old.fingerprint, old.order) for _, _, old, n in jobs
        ]

    def goal(self, uses: int, pulses: int) -> float:
        """``block_infidelity``, tightened by powers of ten until the circuit is within its budget.

        The errors of one pulse played m times can add in amplitude, to m² times its infidelity.
        """
        goal = self.block_infidelity
        while goal * uses * pulses > _ERROR_BUDGET * self.block_infidelity and goal > TIGHTEST:
            goal = max(goal / 10, TIGHTEST)
        return goal

    def estimate(self, blocks: Sequence[tuple[np.ndarray, tuple[int, ...]]]) -> list[float]:
        """Each block's shortest duration in ns, from a coarse solve."""
        keys, notes = [self.key_of(*block)[0] for block in blocks], self.store.notes
        known = {key.digest: notes.get(f"estimate {key.digest}") for key in keys}
        missing = list({key.digest: key for key in keys if known[key.digest] is None}.values())
        found = map_all(_estimate, missing, title="Timing wide blocks", executor=self.executor)
        for key, duration_ns in zip(missing, found, strict=True):
            known[key.digest] = notes[f"estimate {key.digest}"] = repr(duration_ns).encode()
        return [float(known[key.digest] or 0) for key in keys]

    def table(self, about_x: bool, qubits: tuple[int, ...]) -> RotationTable | None:
        """The table of RX or RZ pulses for a qubit; ``None`` if they need none."""
        check_block(self.device, qubits)
        model, _ = self.device._hamiltonian.local(qubits)
        if (model, about_x) not in self._tables:
            table = None
            if closed_form(model, rotation(about_x, 1.0)) is None:
                name = f"table {model.fingerprint} {about_x} {self.block_infidelity!r}"
                if (stored := self.store.notes.get(name)) is None:
                    stored = self.store.notes[name] = tabulate(
                        model, about_x, self.block_infidelity
                    )
                table = RotationTable(model, about_x, stored)
            self._tables[model, about_x] = table
        return self._tables[model, about_x]

    def rotation(
        self, about_x: bool, unitary: np.ndarray, qubits: tuple[int, ...]
    ) -> Design | None:
        """A rotation's pulse from its table, if it has one and the result is good enough."""
        table = self.table(about_x, qubits)
        found = table and table.look_up(unitary, self.block_infidelity)
        return Design(found, table.model.fingerprint, (0,)) if table and found else None

    def hold_still(self, qubit: int, samples: int) -> Design:
        """A pulse of ``samples`` that leaves a drifting qubit as it was."""
        key, _ = self.key_of(np.eye(2, dtype=complex), (qubit,))
        goal, purpose = max(self.block_infidelity / 1000, TIGHTEST), f"lasts {samples}"
        if len(key.model.variants) > 1:
            goal = self.block_infidelity
        if (found := self.store.find(key, goal, 0, purpose)) is None:
            found = search.at_duration(Problem(key.model, key.target, goal), samples, key.seed)
            self.store.add([Entry(key, purpose, 0, found)])
        return Design(found, key.model.fingerprint, (0,))

    def fits(self, design: Design, qubits: tuple[int, ...]) -> bool:
        """Whether ``design`` was made for a Hamiltonian equal to that of ``qubits``."""
        model, _ = self.device._hamiltonian.local(tuple([qubits[index] for index in design.order]))
        return model.fingerprint == design.fingerprint

    def place(self, design: Design, qubits: tuple[int, ...]) -> Pulse:
        return place(design.solution, self.device, tuple([qubits[index] for index in design.order]))
