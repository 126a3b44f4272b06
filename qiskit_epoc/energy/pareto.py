"""EO-GRAPE at one pair of weights, and over a sweep of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from qiskit_epoc.control import weighted
from qiskit_epoc.control.optimize import check_length, place, problem_for
from qiskit_epoc.device.device import Device
from qiskit_epoc.pulse.pulse import Pulse
from qiskit_epoc.support import checks
from qiskit_epoc.support.errors import EpocError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TENTHS = tuple(np.arange(10) / 10)


def eo_grape(
    unitary: Any,
    device: Device,
    qubits: Sequence[int],
    *,
    duration_ns: float,
    w_f: float,
    w_e: float,
    drift: bool = False,
    seed: int = 0,
) -> Pulse:
    """The pulse that minimises w_f·infidelity + w_e·``energy(drift=drift, normalized=True)``.

    No infidelity is promised: read it from the result.
    """
    problem, qubits = problem_for(unitary, device, qubits, 1e-6)
    if not checks.number("w_f", w_f, 0) + checks.number("w_e", w_e, 0):
        raise EpocError("w_f and w_e are both 0. Give one of them a weight.")
    checks.positive("duration_ns", duration_ns)
    attempt = weighted.first_attempt(
        problem, check_length(problem.model, duration_ns), checks.integer("seed", seed)
    )
    reason = "plain GRAPE, since energy has no weight"
    if w_e:
        attempt, reason = weighted.descend_weighted(attempt, w_f, w_e, drift)
    return place(problem.assess(attempt.samples(), reason), device, qubits)


@dataclass(frozen=True)
class ParetoFront:
    """One pulse for each of ``weights`` w_e, with w_f = 1 − w_e."""

    weights: tuple[float, ...]
    pulses: tuple[Pulse, ...]
    drift: bool

    @property
    def energies(self) -> list[float]:
        return [pulse.energy(drift=self.drift) for pulse in self.pulses]

    @property
    def infidelities(self) -> list[float]:
        return [pulse.infidelity for pulse in self.pulses]

    def draw(self) -> Figure:
        from qiskit_epoc.visualization.energy import draw_front

        return draw_front(self.energies, self.infidelities, self.weights, drift=self.drift)


def pareto_front(
    unitary: Any,
    device: Device,
    qubits: Sequence[int],
    *,
    duration_ns: float,
    weights: Sequence[float] = _TENTHS,
    drift: bool = False,
    seed: int = 0,
) -> ParetoFront:
    weights = tuple(checks.number("Each weight", weight, 0, 1) for weight in weights)
    options: dict[str, Any] = {"duration_ns": duration_ns, "drift": drift, "seed": seed}
    pulses = (eo_grape(unitary, device, qubits, w_f=1 - w_e, w_e=w_e, **options) for w_e in weights)
    return ParetoFront(weights, tuple(pulses), drift)
