"""Pulses for unitaries: from a table, in closed form, from the library, or else the solver."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from qiskit_epoc.control import search
from qiskit_epoc.control.attempt import Problem
from qiskit_epoc.control.chips import search as chip_search
from qiskit_epoc.control.evaluate import Solution, stand_in
from qiskit_epoc.control.leeway import Leeway
from qiskit_epoc.control.optimize import check_block, place
from qiskit_epoc.control.optimizers import DEFAULT
from qiskit_epoc.control.rotations import closed_form, rotation
from qiskit_epoc.control.tables import RotationTable, tabulate
from qiskit_epoc.device.device import Device
from qiskit_epoc.device.model import LocalModel
from qiskit_epoc.library.batch import Need, solve_all
from qiskit_epoc.library.keys import Key, pack, standard_orders, standardise, standardise_within
from qiskit_epoc.library.store import Entry, Store
from qiskit_epoc.library.workers import map_all
from qiskit_epoc.pickling import stable
from qiskit_epoc.pulse.pulse import Pulse
from qiskit_epoc.pulse.report import Ledger  # noqa: F401 - Pickles of version 1 look here.
from qiskit_epoc.support.errors import UnreachableTargetError
from qiskit_epoc.support.linalg import reorder

DEFAULT_EFFORT = 2
TIGHTEST = 1e-8
# A circuit's pulses may add up to this many times block_infidelity.
_ERROR_BUDGET = 50


@stable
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


class Request(NamedTuple):
    """A pulse for ``unitary`` on ``qubits``: by default, the shortest."""

    unitary: np.ndarray
    qubits: tuple[int, ...]
    effort: int = DEFAULT_EFFORT
    uses: int = 1
    goal: float | None = None  # By default, its share of the budget of all the requests.
    table: str = ""  # "rx" or "rz", if that rotation's table may serve it.
    samples: int | None = None  # Exactly this length.
    leaner_than: Design | None = None  # With ``samples``: as accurate as this, on less energy.
    near: Design | None = None  # On a chip: about as long as this, whose tones turn by ``turns``.
    turns: tuple[float, ...] = ()
    name: str = ""  # The gate's, for errors.
    leeway: Leeway | None = None  # The shortest for any stand-in that this allows.


class Delivery(NamedTuple):
    designs: list[Design]  # One for each request.
    solver_runs: int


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

    def key_of(
        self, unitary: np.ndarray, qubits: tuple[int, ...], leeway: Leeway | None = None
    ) -> tuple[Key, tuple[int, ...]]:
        if qubits not in self._orders:
            check_block(self.device, qubits)
            self._orders[qubits] = standard_orders(self.device, qubits)
        if leeway is not None:
            return standardise_within(leeway, unitary, self.device, qubits, self._orders[qubits])
        return standardise(unitary, self.device, qubits, self._orders[qubits])

    def key_in(self, order: tuple[int, ...], unitary: np.ndarray, qubits: tuple[int, ...]) -> Key:
        model, _ = self.device.hamiltonian.local(tuple(qubits[index] for index in order))
        return Key.of(model, pack(reorder(unitary, order)))

    def obtain(self, requests: Sequence[Request]) -> Delivery:
        """A design for each request. Equal requests share a solution, and so a single search."""
        needs: dict[tuple[str, str], Need] = {}
        answers = [self._ready_made(request) or self._need(request, needs) for request in requests]
        solutions, runs = self._solutions(list(needs.values()))

        def design(need: Need, order: tuple[int, ...]) -> Design:
            goal = need.goal if need.samples is None else 0.0
            return Design(solutions[need], need.key.model.fingerprint, order, goal)

        return Delivery([a if isinstance(a, Design) else design(*a) for a in answers], runs)

    def lengths(self, requests: Sequence[Request]) -> list[int | None]:
        """The samples of each request's pulse, or ``None`` where no pulse is found."""
        try:
            return [len(design.solution.amplitudes) for design in self.obtain(requests).designs]
        except UnreachableTargetError:
            return [self.lengths([each])[0] for each in requests] if len(requests) > 1 else [None]

    def _ready_made(self, request: Request) -> Design | None:
        if len(request.qubits) > 1 or request.samples is not None or request.leeway:
            return None
        table = self.table(request.table, request.qubits) if request.table else None
        model, _ = self.device.hamiltonian.local(request.qubits)
        found = table.look_up(request.unitary, self.block_infidelity) if table else None
        found = found or closed_form(model, request.unitary)
        return Design(found, model.fingerprint, (0,)) if found else None

    def _need(
        self, request: Request, needs: dict[tuple[str, str], Need]
    ) -> tuple[Need, tuple[int, ...]]:
        """The request's entry in ``needs``, and the order in which its qubits meet the model's."""
        if fastest := request.leaner_than:
            order, start = fastest.order, fastest.solution.amplitudes
            key = self.key_in(order, request.unitary, request.qubits)
            need = Need(key, goal=fastest.goal, start=start, samples=request.samples)
        elif similar := request.near:
            order, start = similar.order, similar.solution.amplitudes
            key = self.key_in(order, request.unitary, request.qubits)
            need = Need(key, start=start, turns=request.turns)
        else:
            key, order = self.key_of(request.unitary, request.qubits, request.leeway)
            need = Need(key, optimizer=self.optimizer, samples=request.samples)
        need.gate = request.name, request.qubits
        need = needs.setdefault((key.digest, need.purpose), need)
        need.uses, need.goal = need.uses + request.uses, request.goal or need.goal
        if request.samples is None:
            need.effort = max(need.effort, request.effort)
        return need, order

    def _solutions(self, needs: list[Need]) -> tuple[dict[Need, Solution], int]:
        solutions, pulses = {}, sum(need.uses for need in needs)
        for need in needs:
            need.goal = need.goal or self.goal(need.uses, pulses, len(need.key.model.levels))
            if stored := self.store.find(need.key, need.goal, need.effort, need.purpose):
                solutions[need] = stored

        def keep(done: list[tuple[Need, Solution]]) -> None:
            self.store.add(
                Entry(need.key, need.purpose, need.effort, pulse) for need, pulse in done
            )
            solutions.update(done)

        missing = [need for need in needs if need not in solutions]
        keep([])
        solve_all(missing, self.store, self.executor, keep)
        return solutions, len(missing)

    def goal(self, uses: int, pulses: int, qubits: int) -> float:
        """``block_infidelity``, tightened by powers of ten until the circuit is within its budget.

        The errors of one pulse played m times can add in amplitude, to m² times its infidelity.
        """
        goal, tightest = self.block_infidelity, TIGHTEST
        if self.device.figures is not None:  # Each play of a wider block gets a pulse of its own.
            tightest = chip_search.MIN_INFIDELITY if qubits == 1 else goal
        while goal * uses * pulses > _ERROR_BUDGET * self.block_infidelity and goal > tightest:
            goal = max(goal / 10, tightest)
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

    def table(self, gate: str, qubits: tuple[int, ...]) -> RotationTable | None:
        """A qubit's table of "rx" or "rz" pulses; ``None`` if they need none, and on a chip."""
        check_block(self.device, qubits)
        model, about_x = self.device.hamiltonian.local(qubits)[0], gate == "rx"
        if (model, about_x) not in self._tables:
            table = None
            if self.device.figures is None and closed_form(model, rotation(about_x, 1.0)) is None:
                name = f"table {model.fingerprint} {about_x} {self.block_infidelity!r}"
                if (stored := self.store.notes.get(name)) is None:
                    stored = self.store.notes[name] = tabulate(
                        model, about_x, self.block_infidelity
                    )
                table = RotationTable(model, about_x, stored)
            self._tables[model, about_x] = table
        return self._tables[model, about_x]

    def stand_in(self, request: Request, design: Design) -> np.ndarray:
        """What the design for a request with leeway performs, in the gate's order of qubits."""
        key, order = self.key_of(request.unitary, request.qubits, request.leeway)
        assert key.leeway is not None
        performed = stand_in(key.model, key.target, key.leeway, design.solution)
        return reorder(performed, np.argsort(order).tolist())

    def fits(self, design: Design, qubits: tuple[int, ...]) -> bool:
        """Whether ``design`` was made for a Hamiltonian equal to that of ``qubits``."""
        model, _ = self.device.hamiltonian.local(tuple([qubits[index] for index in design.order]))
        return model.fingerprint == design.fingerprint

    def place(self, design: Design, qubits: tuple[int, ...]) -> Pulse:
        return place(design.solution, self.device, tuple([qubits[index] for index in design.order]))
