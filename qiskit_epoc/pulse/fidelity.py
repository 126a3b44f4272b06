"""A schedule's estimated fidelity, as a product of independent errors."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np

from qiskit_epoc.pulse.events import Branch, Marker, Play
from qiskit_epoc.pulse.render import longest_path

if TYPE_CHECKING:
    from qiskit_epoc.pulse.schedule import Schedule


def _pulses(schedule: Schedule) -> float:
    fidelity = 1.0
    for event, count in schedule.tally():
        if isinstance(event, Play):
            fidelity *= (1 - event.pulse.infidelity) ** count
        elif isinstance(event, Branch):
            arms = list(map(_pulses, event.bodies))
            fidelity *= (math.prod(arms) if event.kind == "for" else min(arms)) ** count
    return fidelity


class _Timeline:
    """Each qubit's pulses, and the span from its first to its last measurement or the end."""

    def __init__(self, schedule: Schedule) -> None:
        self.plays: dict[int, list[Play]] = defaultdict(list)
        self.measured: list[int] = []
        self._stops: dict[int, int] = {}
        self._end = schedule.num_samples
        for event in longest_path(schedule):
            if isinstance(event, Play) and event.pulse.num_samples:
                for qubit in event.pulse.qubits:
                    self.plays[qubit].append(event)
                    self._stops.pop(qubit, None)
            elif isinstance(event, Marker) and event.kind == "measure":
                self.measured += event.qubits
                self._stops[event.qubits[0]] = event.start
        self._end = max(self._stops.values(), default=self._end)

    def span(self, qubit: int) -> tuple[int, int]:
        last = self.plays[qubit][-1]
        end = self._stops.get(qubit, max(self._end, last.start + last.pulse.num_samples))
        return self.plays[qubit][0].start, end


def _static_couplings(schedule: Schedule, timeline: _Timeline) -> float:
    """Each stretch in which no pulse holds both of a term's qubits turns them by the term alone."""
    hamiltonian, fidelity = schedule.device.hamiltonian, 1.0
    for term in hamiltonian.static_couplings:
        used = [qubit for qubit in term.qubits if qubit in timeline.plays]
        if not used or not all(
            q in used or hamiltonian.disturbs_ground(term, q) for q in term.qubits
        ):
            continue
        starts, stops = zip(*map(timeline.span, used), strict=True)
        edges = [min(starts)]
        for play in timeline.plays[used[0]]:
            if set(term.qubits) <= set(play.pulse.qubits):
                edges += play.start, play.start + play.pulse.num_samples
        times_ns = np.diff([*edges, max(stops)])[::2] * schedule.device.dt_ns
        variance = np.var(np.linalg.eigvalsh(hamiltonian.on_qubit_states(term)))
        fidelity *= math.exp(-variance * float(np.sum(times_ns**2)))
    return fidelity


def _decay(schedule: Schedule, timeline: _Timeline) -> float:
    device, fidelity = schedule.device, 1.0
    for qubit in timeline.plays:
        start, stop = timeline.span(qubit)
        time_ns = (stop - start) * device.dt_ns
        t1 = device.t1_ns[qubit] if device.t1_ns else math.inf
        t2 = device.t2_ns[qubit] if device.t2_ns else 2 * t1
        fidelity *= (1 + math.exp(-time_ns / t1) + 2 * math.exp(-time_ns / t2)) / 4
    return fidelity


def factors(schedule: Schedule) -> dict[str, float]:
    found, device = {"pulses": _pulses(schedule)}, schedule.device
    if schedule.noise or device.hamiltonian.static_couplings:
        timeline = _Timeline(schedule)
        found["static couplings"] = _static_couplings(schedule, timeline)
        if schedule.noise:
            found["decay"] = _decay(schedule, timeline)
            found["readout"] = math.prod(1 - device.readout_error[q] for q in timeline.measured)
    return found
