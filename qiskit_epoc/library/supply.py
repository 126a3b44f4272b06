"""Pulses for unitaries: from the library where it has them, and from the solver otherwise."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from qiskit_epoc.control import search
from qiskit_epoc.control.attempt import Problem, Solution
from qiskit_epoc.control.optimize import check_block, place
from qiskit_epoc.device.device import Device
from qiskit_epoc.library.keys import Key, standard_orders, standardise
from qiskit_epoc.library.workers import run_all
from qiskit_epoc.planning.estimate import predicted_ns
from qiskit_epoc.pulse.pulse import Pulse
from qiskit_epoc.pulse.report import Stage

# A circuit's pulses may add up to this many times block_infidelity.
_ERROR_BUDGET = 50
_TIGHTEST = 1e-8
# A pulse this much longer than predicted has probably found the wrong valley.
_DISAPPOINTING = 1.3


class Request(NamedTuple):
    unitary: np.ndarray
    qubits: tuple[int, ...]
    effort: int = 2


@dataclass(frozen=True, eq=False)
class Design:
    """A solution, and how it meets a gate: the model's qubit k is the gate's qubit ``order[k]``."""

    solution: Solution
    fingerprint: str
    order: tuple[int, ...]
    digest: str


@dataclass(eq=False)
class Ledger:
    """What one compilation spent."""

    solver_runs: int = 0
    stages: list[Stage] = field(default_factory=list)


@dataclass(eq=False)
class _Need:
    key: Key
    effort: int = 0
    uses: int = 0
    goal: float = 0.0
    solution: Solution | None = None


def _solve(need: _Need, cancelled: np.ndarray) -> Solution:
    problem = Problem(need.key.model, need.key.target, need.goal, cancelled)
    guess_ns = predicted_ns(problem.model, problem.target)
    best = search.shortest(problem, need.key.seed, need.effort, guess_ns)
    if len(best.amplitudes) * problem.model.dt_ns > _DISAPPOINTING * guess_ns and len(
        problem.target
    ) in (4, 8):
        again = search.shortest(problem, need.key.seed + 1, max(need.effort, 2), 1.15 * guess_ns)
        return min(best, again, key=lambda solution: len(solution.amplitudes))
    return best


def _estimate(key: Key, cancelled: np.ndarray) -> float:
    problem = Problem(key.model, key.target, 1e-4, cancelled)
    return search.estimate_ns(problem, key.seed, search.first_guess_ns(key.model))


@dataclass(eq=False)
class PulseSupply:
    """Serves one device. Several threads may use it at once."""

    device: Device
    block_infidelity: float = 1e-4
    executor: Executor | None = None
    notes: dict[str, bytes] = field(default_factory=dict)
    _known: dict[str, list[tuple[int, Solution]]] = field(default_factory=dict)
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
        orders = self._orders[qubits]
        model, _ = self.device.local(tuple(qubits[index] for index in orders[0]))
        return standardise(unitary, model, orders)

    def obtain(self, requests: Sequence[Request], ledger: Ledger) -> list[Design]:
        """One design per request. Equal unitaries share a solution, and so a single search."""
        needs: dict[str, _Need] = {}
        seen: dict[tuple[bytes, tuple[int, ...]], tuple[_Need, tuple[int, ...]]] = {}
        matches = []
        for unitary, qubits, effort in requests:
            written = unitary.tobytes(), qubits
            if written not in seen:
                key, order = self.key_of(unitary, qubits)
                seen[written] = needs.setdefault(key.digest, _Need(key)), order
            need, _ = match = seen[written]
            need.uses, need.effort = need.uses + 1, max(need.effort, effort)
            matches.append(match)
        for need in needs.values():
            need.goal = self._goal(need.uses, len(requests))
            need.solution = self._find(need)

        def keep(need: _Need, solution: Solution) -> None:
            need.solution = solution
            self._known.setdefault(need.key.digest, []).append((need.effort, solution))
            ledger.solver_runs += 1

        missing = [need for need in needs.values() if need.solution is None]
        missing.sort(key=lambda need: (-len(need.key.rounded), -need.effort))
        run_all(_solve, missing, self.executor, keep, "Solving pulses")
        designs = {
            (need, order): Design(need.solution, need.key.model.fingerprint, order, need.key.digest)
            for need, order in seen.values()
            if need.solution is not None
        }
        return [designs[match] for match in matches]

    def estimate(self, blocks: Sequence[tuple[np.ndarray, tuple[int, ...]]]) -> list[float]:
        """Each block's shortest duration in ns, from a coarse solve."""
        keys = [self.key_of(*block)[0] for block in blocks]

        def keep(key: Key, duration_ns: float) -> None:
            self.notes[f"estimate {key.digest}"] = repr(duration_ns).encode()

        missing = {key.digest: key for key in keys if f"estimate {key.digest}" not in self.notes}
        run_all(_estimate, list(missing.values()), self.executor, keep, "Timing wide blocks")
        return [float(self.notes[f"estimate {key.digest}"]) for key in keys]

    def _goal(self, uses: int, pulses: int) -> float:
        """``block_infidelity``, tightened by powers of ten until the circuit is within its budget.

        The errors of one pulse played m times can add in amplitude, to m² times its infidelity.
        """
        goal = self.block_infidelity
        while goal * uses * pulses > _ERROR_BUDGET * self.block_infidelity and goal > 2 * _TIGHTEST:
            goal /= 10
        return goal

    def _find(self, need: _Need) -> Solution | None:
        fitting = [
            solution
            for effort, solution in self._known.get(need.key.digest, ())
            if effort >= need.effort and solution.infidelity <= need.goal
        ]
        return min(fitting, key=lambda solution: len(solution.amplitudes), default=None)

    def fits(self, design: Design, qubits: tuple[int, ...]) -> bool:
        """Whether ``design`` was made for a Hamiltonian equal to that of ``qubits``."""
        model, _ = self.device.local(tuple(qubits[index] for index in design.order))
        return model.fingerprint == design.fingerprint

    def place(self, design: Design, qubits: tuple[int, ...]) -> Pulse:
        return place(design.solution, self.device, tuple(qubits[index] for index in design.order))
