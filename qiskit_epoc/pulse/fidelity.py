"""A schedule's estimated fidelity. Errors that repeat add in amplitude, and others multiply."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping
from itertools import combinations
from typing import TYPE_CHECKING

from qiskit_epoc.pulse.couplings import Coupling, Disturbance, couplings_of
from qiskit_epoc.pulse.events import Branch, Marker, Play
from qiskit_epoc.pulse.render import longest_path

if TYPE_CHECKING:
    from qiskit_epoc.pulse.schedule import Schedule

IDLE = "idle"  # The label of a pulse that only holds qubits still.


def _repeats(schedule: Schedule) -> Counter[tuple[Hashable, float]]:
    """How often each pulse plays on each place, with its infidelity, through the worst arms."""
    repeats: Counter[tuple[Hashable, float]] = Counter()
    for event, count in schedule.tally():
        if isinstance(event, Play) and event.pulse.infidelity:
            repeats[frozenset(event.pulse.qubits), event.pulse.infidelity] += count
        elif isinstance(event, Branch):
            arms = list(map(_repeats, event.bodies))
            for arm in arms if event.kind == "for" else [min(arms, key=_in_step)]:
                repeats.update({same: count * times for same, times in arm.items()})
    return repeats


def _in_step(repeats: Mapping[tuple[Hashable, float], int]) -> float:
    """A pulse makes the same error each time, so m plays can cost m² times its infidelity."""
    return math.prod((1 - infidelity) ** times**2 for (_, infidelity), times in repeats.items())


def _pulses(schedule: Schedule) -> float:
    joint = schedule.compilation.joint_infidelity
    if not joint or any(isinstance(event, Branch) for event in schedule.templates):
        return min(1 - joint, _in_step(_repeats(schedule)))
    # Errors that cancel get no credit. The joint figure leaves out the pulses that hold qubits.
    gates = holds = 1.0
    for event, count in schedule.tally():
        if isinstance(event, Play) and event.label == IDLE:
            holds *= (1 - event.pulse.infidelity) ** count**2
        elif isinstance(event, Play):
            gates *= (1 - event.pulse.infidelity) ** count
    return min(gates, 1 - joint) * holds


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


def _stray_angle(
    schedule: Schedule, couplings: Mapping[tuple[int, ...], Coupling], stops: Mapping[int, int]
) -> float:
    """The integral of the rate of the couplings that no pulse holds, up to their qubits' stops."""
    changes: list[tuple[int, int, tuple[int, ...]]] = []
    held: list[tuple[int, ...]]
    angle, end = 0.0, schedule.num_samples
    for event in schedule.events:
        if isinstance(event, Play):
            length = event.pulse.num_samples
            held = [p for p in combinations(sorted(event.pulse.qubits), 2) if p in couplings]
        elif isinstance(event, Branch):
            arms = [_stray_angle(body, couplings, {}) for body in event.bodies]
            angle += sum(arms) if event.kind == "for" else max(arms)
            length, held = event.length, list(couplings)
        else:
            continue
        for pair in held if length else ():
            changes += (event.start, 1, pair), (event.start + length, -1, pair)
    changes += ((max(stops.get(qubit, end) for qubit in pair), 1, pair) for pair in couplings)
    loose, holders, now = Disturbance(couplings.values()), dict.fromkeys(couplings, 0), 0
    for time, change, pair in sorted(changes):
        angle += loose.rate * (time - now) * schedule.device.dt_ns
        if 0 in (holders[pair], holders[pair] + change):
            loose.add(couplings[pair], -change)
        holders[pair], now = holders[pair] + change, time
    return angle


def _static_couplings(schedule: Schedule) -> float:
    """The worst case, in which what the couplings do between blocks never cancels."""
    hamiltonian, used = schedule.device.hamiltonian, set(schedule.qubits)
    touching = [each for each in couplings_of(hamiltonian) if used.intersection(each.qubits)]
    played = {q for e in schedule.leaves() if isinstance(e, Play) for q in e.pulse.qubits}
    others = {qubit for each in touching for qubit in each.qubits} - played
    resting = {q for q in others if not hamiltonian.local((q,))[0].drift[1:, 0].any()}
    couplings = {each.qubits: each.at_rest(resting) for each in touching}
    return math.exp(-(_stray_angle(schedule, couplings, _last_needed(schedule)) ** 2))


def _last_needed(schedule: Schedule) -> dict[int, int]:
    """When each qubit stops mattering: at its final measurement, or else when all is done."""
    measured: dict[int, int] = {}
    done = 0
    for event in schedule.events:
        if isinstance(event, Marker):
            if event.kind == "measure":
                measured[event.qubits[0]], done = event.start, max(done, event.start)
        elif isinstance(event, Branch):
            measured, done = {}, max(done, event.start + event.length)
        elif isinstance(event, Play) and event.label != IDLE:
            done = max(done, event.start + event.pulse.num_samples)
            for qubit in event.pulse.qubits:
                measured.pop(qubit, None)
    return dict.fromkeys(range(schedule.device.num_qubits), done) | measured if measured else {}


def _decay(schedule: Schedule, timeline: _Timeline) -> float:
    device, fidelity = schedule.device, 1.0
    for qubit in timeline.plays:
        start, stop = timeline.span(qubit)
        time_ns = (stop - start) * device.dt_ns
        t1 = device.t1_ns[qubit] if device.t1_ns else math.inf
        t2 = device.t2_ns[qubit] if device.t2_ns else 2 * t1
        fidelity *= (1 + math.exp(-time_ns / t1) + 2 * math.exp(-time_ns / t2)) / 4
    return fidelity


def decay(schedule: Schedule) -> float:
    """What T1 and T2 leave of the fidelity."""
    return _decay(schedule, _Timeline(schedule))


def factors(schedule: Schedule) -> dict[str, float]:
    errors, device = schedule.compilation.errors, schedule.device
    found = {name: 1 - error for name, error in errors.items() if name != "decay"}
    found = found or {"pulses": _pulses(schedule)}
    if device.hamiltonian.static_couplings:
        found["static couplings"] = _static_couplings(schedule)
    if schedule.noise:
        timeline = _Timeline(schedule)
        found["decay"] = _decay(schedule, timeline)
        flips = device.misreadings
        found["readout"] = math.prod(1 - sum(flips[q]) / 2 for q in timeline.measured)
    return found
