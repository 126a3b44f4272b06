"""Equivalent circuits side by side, each with the length of a quick plan."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

from qiskit_epoc.circuit.ops import Op
from qiskit_epoc.planning.forecast import depth
from qiskit_epoc.planning.regroup import Effort, Planner
from qiskit_epoc.planning.unroute import remove_swaps

Rewrite = Callable[[list[Op]], Iterable[list[Op]]]
# Ratios of quick plans' lengths. They differ by a few percent from one search to the next.
_A_GAIN = 0.97
_WITHIN_REACH = 1.08  # A full search can make up this much between two rewrites,
_NO_RISK = 0.75  # and the input gets one too, unless a rewrite is this short beside it.
_OUT_OF_SIGHT = 0.4  # After such a gain, no later stage catches up from the input.


def _is_slight(source: list[Op], rewritten: list[Op]) -> bool:
    """Whether so little has changed that a plan could show a gain only by chance."""
    gates = {op for op in source if len(op.qubits) > 1}
    is_mostly_kept = len(gates.intersection(rewritten)) > _A_GAIN * len(gates)
    return is_mostly_kept and depth(rewritten) > _A_GAIN * depth(source)


class Draft(NamedTuple):
    ops: list[Op]
    planner: Planner
    wires: list[int]  # The wire that ends with what each wire of the first draft ends with.


class Drafts:
    """A circuit and its rewrites. Where wires ``may_move``, a rewrite's swaps only rename them."""

    def __init__(
        self,
        ops: list[Op],
        planner_for: Callable[[list[Op]], Planner],
        trial: Effort,
        *,
        num_qubits: int,
        may_move: bool,
    ) -> None:
        self._planner_for, self._trial, self._may_move = planner_for, trial, may_move
        self._first = Draft(ops, planner_for(ops), list(range(num_qubits)))
        self._first_ns = 0.0
        self._gains: list[tuple[float, Draft]] = []  # Lengths beside the first, the least first.

    @property
    def best(self) -> Draft:
        return self._gains[0][1] if self._gains else self._first

    @property
    def _least(self) -> float:
        return self._gains[0][0] if self._gains else 1.0

    def rewrite(self, stage: Rewrite) -> None:
        """A stage works on the input as well as on the best draft, which may hide its chances."""
        sources = [self._first] * (self._least > _OUT_OF_SIGHT)
        for source in sources + [self.best] * (self._least < _NO_RISK):
            for ops in stage(source.ops):
                if _is_slight(source.ops, ops):
                    continue
                wires = source.wires
                if self._may_move:
                    ops, renamed = remove_swaps(ops, len(wires))
                    wires = [renamed[wire] for wire in wires]
                self._judge(Draft(ops, self._planner_for(ops), wires))

    def _judge(self, draft: Draft) -> None:
        self._first_ns = self._first_ns or self._first.planner.search(self._trial)
        length_ns = draft.planner.search(self._trial)
        if length_ns < _A_GAIN * self._first_ns:
            self._gains.append((length_ns / self._first_ns, draft))
            self._gains.sort(key=lambda gain: gain[0])

    def finalists(self, most: int) -> list[Draft]:
        """The drafts that deserve a full search. Short ones are quick, so more of them get it."""
        near = [draft for ratio, draft in self._gains if ratio <= _WITHIN_REACH * self._least]
        return ([self._first] * (self._least > _NO_RISK) + near)[
            : int(most / max(self._least, 0.5))
        ]
