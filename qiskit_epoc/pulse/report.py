"""What went into a schedule."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

from qiskit_epoc.pickling import stable


@stable
class Stage(NamedTuple):
    """The circuit after one stage, and the time that the stage took.

    ``duration_ns`` is predicted, for the circuit played as it then stood. After the stage
    ``pulses`` it is the real one.
    """

    name: str
    depth: int
    duration_ns: float
    seconds: float


@stable
@dataclass(eq=False)
class Ledger:
    """What one compilation spent and found."""

    solver_runs: int = 0
    stages: list[Stage] = field(default_factory=list)
    gates: int = 0
    gates_in_patterns: int = 0
    is_ahead: bool = False  # Spent before parameters were bound, and so not reported after.
    is_late: bool = False  # Spent after transpile, where rotations come from tables.


class _OnDemand:
    """A figure that may be given as a function, which runs when the figure is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, report: object, value: float | Callable[[], float]) -> None:
        vars(report)[self._name] = value

    def __get__(self, report: object, owner: type) -> float:
        value = 0.0 if report is None else vars(report)[self._name]
        if callable(value):
            value = vars(report)[self._name] = value()
        return value


@stable
@dataclass(frozen=True, kw_only=True)
class Report(Mapping[str, Any]):
    """Figures of a compilation, as attributes or by key.

    Attributes:
        pulses: How many pulses play.
        distinct_pulses: How many of them differ in their samples.
        solver_runs: Pulses that were solved for this circuit, in ``transpile`` or since its
            parameters were bound.
        reuse_rate: The share of the pulses that needed no solver run of their own.
        pattern_rate: QPulseLib's reuse rate, the share of gates that mined patterns cover.
        esp: EPOC's equation 3, Π(1 − ‖U − V‖), with the Frobenius norm over √d at the best phase.
        energy_rad: ``Schedule.energy()``, that of the controls alone.
        energy_with_drift_rad: The same with the drift.
        stages: What each stage of the compilation did.
        joint_infidelity: That of all the pulses multiplied together, outside branches. It is 0
            where that is too much work: beyond 16 qubits, or in a very long circuit.
        waveform_memory: Channel name → the samples of its distinct pulses. Pulses that differ only
            in phase count once, and so do a sample's I and Q.
        errors: On a chip, the estimated infidelity by cause: solver, leakage, neighbours, idling
            and decay. The estimated fidelity counts the last only with ``noise``.
        sensitivity: On a chip, what would be added with each line's gain 1% off, and with each
            qubit's detuning at 100 kHz.
    """

    pulses: int = 0
    distinct_pulses: int = 0
    solver_runs: int = 0
    reuse_rate: float = 0.0
    pattern_rate: float = 0.0
    esp: float = 1.0
    energy_rad: float = 0.0
    energy_with_drift_rad: float = 0.0
    stages: tuple[Stage, ...] = ()
    joint_infidelity: _OnDemand = _OnDemand()
    waveform_memory: dict[str, int] = field(default_factory=dict, hash=False)
    errors: dict[str, float] = field(default_factory=dict, hash=False)
    sensitivity: dict[str, float] = field(default_factory=dict, hash=False)

    def __getitem__(self, key: str) -> Any:
        if key not in list(self):
            raise KeyError(f"The report has no {key!r}; it has {', '.join(self)}.")
        return getattr(self, key)

    def __iter__(self) -> Iterator[str]:
        return (each.name for each in fields(self))

    def __len__(self) -> int:
        return len(fields(self))

    def __str__(self) -> str:
        lines = [
            f"{self.pulses} pulses, {self.distinct_pulses} distinct; "
            f"{self.solver_runs} solver runs, {self.reuse_rate:.0%} reused; ESP {self.esp:.4f}"
        ]
        lines.append(
            f"Energy {self.energy_rad:.2f} rad, {self.energy_with_drift_rad:.2f} with drift"
        )
        if self.errors:
            lines.append("Errors: " + ", ".join(f"{k} {v:.1e}" for k, v in self.errors.items()))
            gain, detuning = self.sensitivity["gain"], self.sensitivity["detuning"]
            lines.append(f"Gains 1% off would add {gain:.1e}, and 100 kHz {detuning:.1e}")
        if memory := self.waveform_memory:
            fullest = max(memory, key=memory.__getitem__)
            lines.append(f"Waveform memory: {memory[fullest]:,} samples on {fullest}, the fullest")
        if self.pattern_rate:
            lines.append(f"Patterns cover {self.pattern_rate:.0%} of the gates")
        if self.stages:
            lines.append(f"{'After stage':18}{'depth':>8}{'ns':>10}{'seconds':>10}")
        lines += ["{:18}{:8}{:10.2f}{:10.3f}".format(*stage) for stage in self.stages]
        return "\n".join(lines)
