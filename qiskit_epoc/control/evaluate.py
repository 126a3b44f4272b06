"""What samples really do, in float64."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from qiskit_epoc.control.chips.review import review
from qiskit_epoc.control.kernels.layout import basis_order, system_of
from qiskit_epoc.control.kernels.residual import free_phases, verdict
from qiskit_epoc.control.kernels.sweep import play
from qiskit_epoc.control.leeway import Leeway
from qiskit_epoc.device.model import LocalModel
from qiskit_epoc.device.patch import ChipModel
from qiskit_epoc.device.space import bits_of
from qiskit_epoc.pickling import stable
from qiskit_epoc.support.linalg import frozen


@stable
@dataclass(frozen=True, eq=False)
class Solution:
    """``amplitudes[sample, control]`` for a model, and what they were found to do.

    Where the model has frames, each qubit's phase of |1⟩ then advances by its ``virtual_z``.
    Where it has spreads, ``infidelity`` is the worst over them.
    """

    amplitudes: np.ndarray
    infidelity: float
    steps: int = 0
    stop_reason: str = ""
    leakage: float = 0.0
    virtual_z: tuple[float, ...] = ()
    _samples: list[np.ndarray] = field(default_factory=list, init=False, repr=False)

    def samples(self, model: LocalModel) -> np.ndarray:
        """As ``[channel, sample]``. Every placement shares the one array."""
        if not self._samples:
            self._samples.append(frozen(model.to_channels(self.amplitudes)))
        return self._samples[0]


def _sweep(model: LocalModel, amplitudes: np.ndarray, variants: int) -> np.ndarray:
    """The propagators of the first ``variants``, in the kernels' basis order."""
    if not len(amplitudes):
        return np.array([np.eye(len(model.drift), dtype=complex)] * variants)
    system, result = system_of(model), np.empty((variants, *model.drift.shape), complex)
    samples = np.array(amplitudes, float, order="C")  # Read-only ones would need another kernel.
    play(system.double, samples, float(model.dt_ns), system.rough_step_ns, result)
    return result


def propagator(model: LocalModel, amplitudes: np.ndarray) -> np.ndarray:
    """The unitary of ``amplitudes[sample, control]`` on all levels, up to global phase."""
    back = np.argsort(basis_order(model))
    return _sweep(model, amplitudes, 1)[0][back][:, back]


def judge(
    model: LocalModel,
    target: np.ndarray,
    amplitudes: np.ndarray,
    propagators: np.ndarray,
    steps: int,
    reason: str,
) -> Solution:
    """The solution for ``amplitudes``, whose ``propagators`` are known. Leakage counts as error."""
    turns = np.empty(len(model.levels) * model.limits.has_frames)
    reached, leakage = verdict(propagators, target, turns)
    return Solution(frozen(amplitudes), reached, steps, reason, leakage, tuple(turns.tolist()))


def _on_qubit_states(model: LocalModel, target: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    """What each variant does, before the final Z rotations."""
    if isinstance(model, ChipModel):
        return review(model, target, amplitudes).operator[None]
    return _sweep(model, amplitudes, len(model.variants))[:, : len(target), : len(target)]


def _turned(operators: np.ndarray, turns: Sequence[float]) -> np.ndarray:
    return np.exp(1j * bits_of(len(turns)) @ turns)[:, None] * operators if turns else operators


def stand_in(
    model: LocalModel, target: np.ndarray, leeway: Leeway, solution: Solution
) -> np.ndarray:
    """Of the unitaries that ``leeway`` allows for ``target``, that which ``solution`` performs."""
    actual = _on_qubit_states(model, target, solution.amplitudes)[0]
    return leeway.stand_in(target, _turned(actual, solution.virtual_z))


def _assess_within(
    leeway: Leeway, model: LocalModel, target: np.ndarray, amplitudes: np.ndarray
) -> Solution:
    """The error is that on the inputs. Over the whole stand-in it would be several times less."""
    operators, qubits = _on_qubit_states(model, target, amplitudes), len(model.levels)
    reached, turns = np.ascontiguousarray(operators @ leeway.inputs), []
    if model.limits.has_frames:
        phases = free_phases(reached, target @ leeway.inputs, qubits, leeway.unseen)[0]
        turns = np.angle(phases[0] / phases[1 << np.arange(qubits)]).tolist()
    worst = max(leeway.infidelity(target, actual) for actual in _turned(operators, turns))
    leakage = max(0.0, 1 - float(np.vdot(reached[0], reached[0]).real) / leeway.rank)
    return Solution(frozen(amplitudes), worst, leakage=leakage, virtual_z=tuple(turns))


def assess(
    model: LocalModel,
    target: np.ndarray,
    amplitudes: np.ndarray,
    steps: int = 0,
    reason: str = "",
    leeway: Leeway | None = None,
) -> Solution:
    if leeway is not None:
        within = _assess_within(leeway, model, target, amplitudes)
        return replace(within, steps=steps, stop_reason=reason)
    if isinstance(model, ChipModel):
        found = review(model, target, amplitudes)
        about = found.leakage, tuple(found.turns.tolist())
        return Solution(frozen(amplitudes), found.infidelity, steps, reason, *about)
    propagators = _sweep(model, amplitudes, len(model.variants))
    return judge(
        model, np.array(target, complex, order="C"), amplitudes, propagators, steps, reason
    )
