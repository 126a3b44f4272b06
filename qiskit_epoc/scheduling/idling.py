"""Keeping qubits still that would drift while they idle.

With frames, the drift is a virtual Z rotation. Otherwise the gap gets a pulse: a flat one that
cancels the drift if the channels can, or else a solved one, for which a short gap is lengthened.
A cluster of strongly coupled qubits is held as one.
"""

from __future__ import annotations

import math
from collections import defaultdict
from contextlib import suppress
from functools import lru_cache

import numpy as np

from qiskit_epoc.circuit.gates import PulseGate
from qiskit_epoc.circuit.ops import Op
from qiskit_epoc.circuit.tape import Tape
from qiskit_epoc.control.attempt import Problem
from qiskit_epoc.control.evaluate import Solution
from qiskit_epoc.control.search import EVERY_START, first_guess_ns, from_noise, most_samples
from qiskit_epoc.device.model import Limits, LocalModel
from qiskit_epoc.library.supply import TIGHTEST, Design, Request
from qiskit_epoc.pulse.fidelity import IDLE
from qiskit_epoc.pulse.report import Ledger
from qiskit_epoc.scheduling.clusters import Group, clusters_of, used_qubits
from qiskit_epoc.scheduling.context import Context
from qiskit_epoc.scheduling.timing import length_of, start_times
from qiskit_epoc.support.errors import EpocError, UnreachableTargetError

_MAX_PIECES = 100_000
_IDLE_TIGHTENING = 1000  # Of block_infidelity, since a long gap repeats one pulse many times.
_ROOM_TO_HOLD = 3  # Times a usual one-qubit pulse's length, where the search for a hold starts.
_GROWTH = 1.4  # From one length of a hold to the next that is tried.
# A long gap's pieces grow, up to this many times the shortest, so that few errors add up.
_FEW_PIECES, _LONGEST_PIECE = 8, 16
# Some lengths have no hold though shorter ones do. The gap then grows by this share of the least.
_NUDGE, _MOST_NUDGES = 0.1, 20


def drifting_qubits(tape: Tape, context: Context) -> frozenset[Group]:
    """The circuit's clusters, and each of its other qubits that drifts."""
    clusters = clusters_of(tape, context)
    if not (drifting := context.device.hamiltonian.drifting):
        return frozenset(clusters)
    alone = (drifting & used_qubits(tape.ops())).difference(*clusters)
    return frozenset([*clusters, *((qubit,) for qubit in alone)])


@lru_cache(maxsize=1024)
def _cancelling(model: LocalModel) -> np.ndarray | None:
    """Steady amplitudes under which the qubit states do not move."""
    terms = np.concatenate([model.controls, [np.eye(len(model.drift))]])[:, :, model.qubit_states]
    drift = model.drift[:, model.qubit_states]
    columns, wanted = (np.stack([m.real, m.imag], axis=-1) for m in (terms, -drift))
    columns = columns.reshape(len(terms), -1).T
    values = np.linalg.lstsq(columns, wanted.ravel(), rcond=None)[0]
    exact = np.abs(columns @ values - wanted.ravel()).max() < 1e-12
    playable = model.limits == Limits() and model.allows(values[None, :-1])
    return values[:-1] if exact and playable else None


def _turns_frame(model: LocalModel) -> bool:
    return model.limits.has_frames and len(model.levels) == 1


@lru_cache(maxsize=1024)
def _shortest_hold(model: LocalModel, first_ns: float, goal: float) -> int | None:
    """A length from which on a solved identity is found reliably: the second in a row to work."""
    problem = Problem(model, np.eye(len(model.qubit_states)), goal)
    samples, worked = model.playable_length(first_ns / model.dt_ns), False
    most = max(most_samples(model), _LONGEST_PIECE * samples)
    while samples <= most:
        works = isinstance(from_noise(problem, samples, 0, EVERY_START), Solution)
        if works and worked:
            return samples
        samples, worked = model.playable_length(_GROWTH * samples), works
    return None


class _Filler:
    def __init__(self, context: Context, active: frozenset[Group]) -> None:
        self._context, self._active = context, active
        self._groups = {qubit: group for group in active for qubit in group}
        self._models = {group: context.device.hamiltonian.local(group)[0] for group in active}
        self._gates: dict[tuple[LocalModel, int, float], PulseGate] = {}
        self._covered = dict.fromkeys(active, 0)
        self._filled = dict.fromkeys(active, 0)
        self.ops: list[Op] = []
        self.starts: list[int] = []
        self.own_starts: list[int] = []

    def _goal(self, model: LocalModel, pieces: int) -> float:
        goal = self._context.supply.block_infidelity
        if len(model.variants) > 1:
            return goal
        return TIGHTEST if pieces**2 > _IDLE_TIGHTENING else max(goal / _IDLE_TIGHTENING, TIGHTEST)

    def _least(self, group: Group) -> int:
        """The shortest gap that can be filled, or 0 if any can."""
        model, local = self._models[group], self._context.device.hamiltonian.local
        if _turns_frame(model) or _cancelling(model) is not None:
            return 0
        driven = [alone for qubit in group if len((alone := local((qubit,))[0]).controls)]
        first_ns = _ROOM_TO_HOLD * max(map(first_guess_ns, driven or [model]))
        if (least := _shortest_hold(model, first_ns, self._goal(model, 1))) is None:
            raise UnreachableTargetError(
                f"The qubits {list(group)} drift while they idle, and no pulse was found that "
                "holds them still. Add a channel that can undo the drift."
            )
        return least

    def _gate(self, group: Group, samples: int, pieces: int) -> PulseGate:
        model = self._models[group]
        if (same := (model, samples, goal := self._goal(model, pieces))) not in self._gates:
            identity, order = np.eye(2 ** len(group), dtype=complex), tuple(range(len(group)))
            if self._least(group):
                request = Request(identity, group, goal=goal, samples=samples, name=IDLE)
                (design,), _ = self._context.supply.obtain([request])
            elif _turns_frame(model):
                angle = (model.drift[1, 1] - model.drift[0, 0]).real * samples * model.dt_ns
                nothing = np.zeros((0, len(model.controls)))
                turn = Solution(nothing, 0.0, virtual_z=(angle,))
                design = Design(turn, model.fingerprint, order)
            else:
                steady = np.broadcast_to(_cancelling(model), (samples, len(model.controls)))  # type: ignore[arg-type]
                design = Design(Solution(steady, 0.0), model.fingerprint, order)
            self._gates[same] = PulseGate(identity, design, Ledger(), IDLE)
        return self._gates[same]

    def _cut(self, group: Group, gap: int, piece: int) -> list[PulseGate]:
        if (count := gap // piece) > _MAX_PIECES:
            raise EpocError(
                f"The qubits {list(group)} drift, and cannot be held still for {gap:,} samples."
            )
        last = self._gate(group, gap - (count - 1) * piece, count)
        return [self._gate(group, piece, count)] * (count - 1) + [last] if count > 1 else [last]

    def _pieces(self, group: Group, gap: int) -> list[PulseGate]:
        least = self._least(group)
        lengths = [least or gap]
        while gap > _FEW_PIECES * lengths[0] and lengths[0] < _LONGEST_PIECE * least:
            lengths.insert(0, 2 * lengths[0])
        for piece in lengths:
            with suppress(UnreachableTargetError):
                return self._cut(group, gap, piece)
        return self._cut(group, gap, min(gap, 2 * lengths[0]))

    def _holds(
        self, groups: frozenset[Group], time: int
    ) -> tuple[dict[Group, list[PulseGate]], int]:
        """Pulses that end at ``time``, or as little later as they need, and when that is."""
        covered, step = self._covered, self._context.device.granularity
        for nudges_left in reversed(range(_MOST_NUDGES)):
            while late := [g for g in groups if 0 < time - covered[g] < self._least(g)]:
                time = max(covered[group] + self._least(group) for group in late)
            waiting = sorted(group for group in groups if time > covered[group])
            longest = max(map(self._least, waiting), default=0)
            try:
                holds = {group: self._pieces(group, time - covered[group]) for group in waiting}
                break
            except UnreachableTargetError:
                if not nudges_left:
                    raise
                time += math.ceil(_NUDGE * longest / step) * step
        return holds, time

    def _fill(self, groups: frozenset[Group], time: int) -> int:
        """Keep ``groups`` still until ``time`` at least. Returns until when."""
        holds, time = self._holds(groups, max([time, *(self._filled[group] for group in groups)]))
        for group, gates in holds.items():
            for gate in gates:
                self.ops.append(Op(group, gate.unitary, gate))
                self.starts.append(self._covered[group])
                self._covered[group] += gate.num_samples
            self._covered[group] = self._filled[group] = time
        return time

    def run(self, ops: list[Op]) -> int:
        free: defaultdict[int, int] = defaultdict(int)
        held = end = 0
        for op in ops:
            start = end if op.scope is not None else max([held, *(free[wire] for wire in op.wires)])
            own = frozenset(self._groups[qubit] for qubit in op.qubits if qubit in self._groups)
            touched = self._active if op.scope is not None else own
            touched = frozenset() if op.name in ("barrier", "delay") else touched
            start = self._fill(touched, start)
            lengths = [_Filler(self._context, self._active).run(body) for body in op.bodies]
            combined = sum if op.name == "for_loop" else max
            length = combined(lengths) if lengths else length_of(op, self._context)
            free.update(dict.fromkeys(op.wires, start + length))
            # No pulse can hold a cluster while one of its qubits is measured or reset.
            self._covered.update({g: max(self._covered[g], start + length) for g in touched})
            end = max(end, start + length)
            held = end if op.scope is not None else held
            self.ops.append(op)
            self.starts.append(start)
            self.own_starts.append(start)
        return self._fill(self._active, end)


def fill_idles(
    tape: Tape, context: Context, active: frozenset[Group]
) -> tuple[Tape, np.ndarray, int]:
    """``tape`` with pulses in the gaps of the groups ``active``, all start times, and the end."""
    filler = _Filler(context, active)
    end = filler.run(tape.ops())
    return Tape.of(filler.ops), np.array(filler.starts, np.int64), end


def own_start_times(tape: Tape, context: Context) -> tuple[np.ndarray, int]:
    """The start times of the circuit's own operations, once its gaps are filled."""
    if not (active := drifting_qubits(tape, context)):
        return start_times(tape, context)
    filler = _Filler(context, active)
    end = filler.run(tape.ops())
    return np.array(filler.own_starts, np.int64), end
