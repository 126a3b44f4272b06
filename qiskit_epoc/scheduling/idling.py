"""Keeping qubits still that would drift while they idle.

With frames, the drift is a virtual Z rotation. Otherwise the gap gets a pulse: a flat one that
cancels the drift if the channels can, or else a solved one, for which a short gap is lengthened.
"""

from __future__ import annotations

from collections import defaultdict
from functools import lru_cache

import numpy as np

from qiskit_epoc.circuit.gates import PulseGate
from qiskit_epoc.circuit.ops import Op, walk
from qiskit_epoc.circuit.tape import Tape
from qiskit_epoc.control.evaluate import Solution
from qiskit_epoc.control.search import first_guess_ns
from qiskit_epoc.device.model import Limits, LocalModel
from qiskit_epoc.library.supply import TIGHTEST, Design, Request
from qiskit_epoc.pulse.report import Ledger
from qiskit_epoc.scheduling.context import Context
from qiskit_epoc.scheduling.timing import length_of, start_times
from qiskit_epoc.support.errors import EpocError

_MAX_PIECES = 100_000
_IDLE_TIGHTENING = 1000  # Of block_infidelity, since a long gap repeats one pulse many times.
_ROOM_TO_HOLD = 3  # Times a usual pulse's length, in which a solved identity is found reliably.
_IDENTITY = np.eye(2, dtype=complex)


def drifting_qubits(tape: Tape, context: Context) -> frozenset[int]:
    if not (drifting := context.device.hamiltonian.drifting):
        return drifting
    used = (op for op in walk(tape.ops()) if op.scope is None and op.name != "barrier")
    return drifting & {qubit for op in used for qubit in op.qubits}


@lru_cache(maxsize=1024)
def _cancelling(model: LocalModel) -> np.ndarray | None:
    """Steady amplitudes under which the qubit states do not move."""
    terms = np.concatenate([model.controls, [np.eye(len(model.drift))]])[:, :, :2]
    columns, wanted = (np.stack([m.real, m.imag], axis=-1) for m in (terms, -model.drift[:, :2]))
    columns = columns.reshape(len(terms), -1).T
    values = np.linalg.lstsq(columns, wanted.ravel(), rcond=None)[0]
    exact = np.abs(columns @ values - wanted.ravel()).max() < 1e-12
    playable = model.limits == Limits() and model.allows(values[None, :-1])
    return values[:-1] if exact and playable else None


class _Filler:
    def __init__(self, context: Context, active: frozenset[int]) -> None:
        self._context, self._active = context, active
        self._models = {q: context.device.hamiltonian.local((q,))[0] for q in active}
        self._gates: dict[tuple[LocalModel, int], PulseGate] = {}
        self._covered = dict.fromkeys(active, 0)
        self.ops: list[Op] = []
        self.starts: list[int] = []
        self.own_starts: list[int] = []

    def _least(self, qubit: int) -> int:
        """The shortest gap that can be filled, or 0 if any can."""
        model = self._models[qubit]
        if model.limits.has_frames or _cancelling(model) is not None:
            return 0
        return model.playable_length(_ROOM_TO_HOLD * first_guess_ns(model) / model.dt_ns)

    def _gate(self, qubit: int, samples: int) -> PulseGate:
        model = self._models[qubit]
        if (model, samples) not in self._gates:
            if self._least(qubit):
                supply = self._context.supply
                tight = max(supply.block_infidelity / _IDLE_TIGHTENING, TIGHTEST)
                goal = supply.block_infidelity if len(model.variants) > 1 else tight
                request = Request(_IDENTITY, (qubit,), goal=goal, samples=samples)
                (design,), _ = supply.obtain([request])
            elif model.limits.has_frames:
                angle = (model.drift[1, 1] - model.drift[0, 0]).real * samples * model.dt_ns
                nothing = np.zeros((0, len(model.controls)))
                design = Design(Solution(nothing, 0.0, virtual_z=(angle,)), model.fingerprint, (0,))
            else:
                steady = np.broadcast_to(_cancelling(model), (samples, len(model.controls)))  # type: ignore[arg-type]
                design = Design(Solution(steady, 0.0), model.fingerprint, (0,))
            self._gates[model, samples] = PulseGate(_IDENTITY, design, Ledger(), "idle")
        return self._gates[model, samples]

    def _fill(self, qubits: frozenset[int], time: int) -> int:
        """Keep ``qubits`` still until ``time``, or as little later as they need. Returns when."""
        while late := [q for q in qubits if 0 < time - self._covered[q] < self._least(q)]:
            time = max(self._covered[qubit] + self._least(qubit) for qubit in late)
        for qubit in sorted(qubits):
            gap, least = time - self._covered[qubit], self._least(qubit)
            count = gap // least if least else min(gap, 1)
            if count > _MAX_PIECES:
                raise EpocError(
                    f"Qubit {qubit} drifts, and cannot be held still for {gap:,} samples."
                )
            for piece in range(count):
                samples = least if piece < count - 1 else gap - piece * least
                self.ops.append(Op((qubit,), _IDENTITY, self._gate(qubit, samples)))
                self.starts.append(self._covered[qubit] + piece * least)
            self._covered[qubit] = time
        return time

    def run(self, ops: list[Op]) -> int:
        free: defaultdict[int, int] = defaultdict(int)
        held = end = 0
        for op in ops:
            start = end if op.scope is not None else max([held, *(free[wire] for wire in op.wires)])
            waits = op.name in ("barrier", "delay")
            touched = self._active if op.scope is not None else self._active.intersection(op.qubits)
            start = start if waits else self._fill(touched, start)
            lengths = [_Filler(self._context, self._active).run(body) for body in op.bodies]
            combined = sum if op.name == "for_loop" else max
            length = combined(lengths) if lengths else length_of(op, self._context)
            free.update(dict.fromkeys(op.wires, start + length))
            self._covered.update(dict.fromkeys(() if waits else touched, start + length))
            end = max(end, start + length)
            held = end if op.scope is not None else held
            self.ops.append(op)
            self.starts.append(start)
            self.own_starts.append(start)
        return self._fill(self._active, end)


def fill_idles(
    tape: Tape, context: Context, active: frozenset[int]
) -> tuple[Tape, np.ndarray, int]:
    """``tape`` with pulses in the gaps of the qubits ``active``, all start times, and the end."""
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
