"""An experiment for LabOne Q.

Its lines play Re[w(t)·exp(−i(ωt + phase))], so w is the conjugate of a line's samples, and a
stored pulse is turned by the oscillator's phase.
"""

from __future__ import annotations

import inspect
import math
from collections import Counter
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from qiskit_epoc.device.instruments import INSTRUMENTS, Instrument
from qiskit_epoc.export import limits
from qiskit_epoc.export.score import Part, Run, Score, Stretch, parts_of
from qiskit_epoc.pulse import conditions
from qiskit_epoc.pulse.events import Branch, Marker
from qiskit_epoc.pulse.memory import Memory
from qiskit_epoc.support import checks
from qiskit_epoc.support.errors import EpocError, require

if TYPE_CHECKING:
    from qiskit_epoc.pulse.schedule import Schedule

Readout = Mapping[int, Mapping[str, Any]]
_CENTRE_STEP_GHZ = 0.2  # An SHFSG's centre frequencies are multiples of this,
_HALF_BAND_GHZ = 0.5  # and it plays this far to each side of one.
# In one turn. LabOne Q rounds each increment to a finer step, and those errors would add up.
_PHASE_STEPS = 2**20
_OUR_ARGUMENTS = {"self", "acquire_signal", "measure_signal", "handle"}


def _instruments(score: Score, name: str | None) -> dict[str, Instrument]:
    """Each channel's. An SHFSG has no real lines, so beside one they are on an HDAWG."""
    device = score.schedule.device
    if name is None:
        name = "hdawg" if INSTRUMENTS["hdawg"].plays_at(device.dt_ns) else "shfsg"
    main = INSTRUMENTS[checks.choice("instrument", name, ("shfsg", "hdawg", "hdawg-shf"))]
    limits.check_rate(device.dt_ns, score.channels, main)
    for_real = INSTRUMENTS["hdawg-shf"] if name == "shfsg" else main
    return {c.name: for_real if c.quadrature is None else main for c in device.channels}


def _centres_ghz(carriers: Mapping[str, float], given: Any) -> dict[str, float]:
    """Each drive's local oscillator. By default all share one, if it reaches them."""
    if given is not None and not carriers:
        raise EpocError(
            "local_oscillator_ghz needs carriers, which only a chip's drives have. "
            "Leave it out, and set the oscillators in your setup's calibration."
        )
    if given is None:
        middle = (max(carriers.values(), default=0) + min(carriers.values(), default=0)) / 2
        shared = _CENTRE_STEP_GHZ * round(middle / _CENTRE_STEP_GHZ)
        own = {n: _CENTRE_STEP_GHZ * round(ghz / _CENTRE_STEP_GHZ) for n, ghz in carriers.items()}
        reaches = all(abs(ghz - shared) < _HALF_BAND_GHZ for ghz in carriers.values())
        given = shared if reaches else own
    centres = {}
    for name, ghz in carriers.items():
        centre = given.get(name) if isinstance(given, Mapping) else given
        centre = centres[name] = checks.number(f"local_oscillator_ghz of {name!r}", centre, 0, 30)
        if abs(ghz - centre) > _HALF_BAND_GHZ:
            raise EpocError(
                f"Channel {name!r} needs a carrier of {ghz:g} GHz, and a local oscillator at "
                f"{centre:g} GHz reaches {_HALF_BAND_GHZ:g} GHz to each side. Give a nearer "
                "local_oscillator_ghz, which may be one for each channel's name."
            )
    return centres


def _calibration(laboneq: Any, score: Score, local_oscillator_ghz: Any) -> Any:
    carriers = {n: ghz for n, ghz in score.schedule.carriers_ghz.items() if n in score.channels}
    signals = {}
    for name, centre in _centres_ghz(carriers, local_oscillator_ghz).items():
        signals[name] = laboneq.SignalCalibration(
            local_oscillator=laboneq.Oscillator(f"{name}_centre", frequency=round(centre * 1e9, 3)),
            oscillator=laboneq.Oscillator(
                f"{name}_offset",
                frequency=round((carriers[name] - centre) * 1e9, 3),
                modulation_type=laboneq.ModulationType.HARDWARE,
            ),
        )
    return laboneq.Calibration(signals)


def _increment(phase: float, wanted: float) -> float | None:
    before, after = (round(angle / math.tau * _PHASE_STEPS) for angle in (phase, wanted))
    return (after - before) % _PHASE_STEPS * math.tau / _PHASE_STEPS or None


def _measurements(parts: list[Part]) -> list[Marker]:
    runs = (part for part in parts if isinstance(part, Run))
    return [marker for run in runs for marker in run.markers if marker.kind == "measure"]


def _check_readout(laboneq: Any, score: Score, readout: Readout) -> None:
    checks.instance("readout", readout, Mapping)
    known = inspect.signature(laboneq.Experiment.measure).parameters.keys() - _OUR_ARGUMENTS
    for marker in _measurements(score.parts):
        arguments = readout.get(marker.qubits[0])
        if not isinstance(arguments, Mapping) or not arguments or arguments.keys() - known:
            raise EpocError(
                f"readout must give the measured qubit {marker.qubits[0]} a dict of arguments of "
                f"Experiment.measure; got {arguments!r:.200}. They are {', '.join(sorted(known))}."
            )
        if not marker.length:
            raise EpocError(
                "The schedule leaves no time for readout. Set the device's measure_ns, and compile."
            )


def _cannot_decide(what: str) -> EpocError:
    return EpocError(
        f"The schedule has {what}, and LabOne Q only chooses between pulses by one measured bit. "
        "Write the circuit with if_test on single bits and only gates inside, or use to_openpulse."
    )


def _joins_qubits(part: Part) -> bool:
    """Whether a part has a pulse of several qubits."""
    if isinstance(part, Branch):
        return any(_joins_qubits(inner) for body in part.bodies for inner in parts_of(body))
    return isinstance(part, Run) and part.widest > 1


def _feels_waits(schedule: Schedule, later: list[Part]) -> bool:
    """Whether an unplanned wait before the parts ``later`` spoils the circuit."""
    if schedule.device.figures is None:
        return not schedule.device.hamiltonian.drifting.isdisjoint(schedule.qubits)
    return any(map(_joins_qubits, later))


class _Writer:
    """Fills an experiment with a score, section after section."""

    def __init__(self, laboneq: Any, score: Score, readout: Readout | None) -> None:
        self._laboneq, self._score, self._readout = laboneq, score, readout
        self._device = score.schedule.device
        measurements = _measurements(score.parts) if readout is not None else []
        qubits = sorted({marker.qubits[0] for marker in measurements})
        for_readout = [f"{kind}{qubit}" for qubit in qubits for kind in ("measure", "acquire")]
        for name in sorted(set(for_readout).intersection(score.channels)):
            raise EpocError(f"Channel {name!r} has the name of a readout signal. Rename it.")
        self.experiment = laboneq.Experiment(signals=[*score.channels, *for_readout])
        self.memories = {name: Memory() for name in score.channels}
        self._pulses: dict[tuple[str, int], Any] = {}
        self._writes = Counter(marker.clbits[0] for marker in measurements)
        self._written: Counter[int] = Counter()
        self._handles: dict[int, str] = {}
        self._sections = self._clock = 0
        self._last: str | None = None

    def _seconds(self, samples: int) -> float:
        return samples * self._device.dt_ns * 1e-9

    def _uid(self) -> str:
        self._sections += 1
        return f"section_{self._sections}"

    def _check_grid(self, what: str, samples: int) -> None:
        instrument = next(i for i in INSTRUMENTS.values() if i.plays_at(self._device.dt_ns))
        if samples % instrument.granularity:
            raise EpocError(
                f"{what} falls {samples % instrument.granularity} samples off the instrument's "
                f"grid of {instrument.granularity}. {limits.fit_remedy(instrument)}"
            )

    def _pulse(self, name: str, index: int) -> Any:
        if (name, index) not in self._pulses:
            samples = limits.within_range(name, self.memories[name].waveforms[index]).conj()
            self._pulses[name, index] = self._laboneq.pulse_library.sampled_pulse(
                samples.copy(), uid=f"samples_{len(self._pulses)}"
            )
        return self._pulses[name, index]

    def _play(self, run: Run, length: int, *, is_last: bool = False, is_case: bool = False) -> None:
        """Every signal gets ``length`` samples, and its oscillator ends turned as the run says."""
        for name in self._score.channels:
            stretches, turn = run.stretches.get(name, []), 0 if is_last else run.turns.get(name, 0)
            if turn and not stretches and is_case:
                # A case's turn rides on its waveform, and is lost without one.
                stretches = [Stretch(0, np.zeros(length, complex))]
            clock, phase = 0, 0.0
            for stretch in stretches:
                if stretch.start > clock:
                    self.experiment.delay(name, self._seconds(stretch.start - clock))
                index, angle = self.memories[name].store(stretch.samples)
                pulse, increment = self._pulse(name, index), _increment(phase, angle)
                self.experiment.play(name, pulse, increment_oscillator_phase=increment)
                clock, phase = stretch.end, angle
            if not is_last and (increment := _increment(phase, turn)):
                self.experiment.play(name, None, increment_oscillator_phase=increment)
            if length > clock:
                self.experiment.delay(name, self._seconds(length - clock))

    def _measure(self, marker: Marker, readout: Readout) -> None:
        (qubit,), (bit,) = marker.qubits, marker.clbits
        for edge in (marker.start, marker.start + marker.length):
            self._check_grid(f"A measurement of qubit {qubit}", edge)
        self._written[bit] += 1
        is_final = self._written[bit] == self._writes[bit]
        self._handles[bit] = f"bit{bit}" if is_final else f"bit{bit}_{self._written[bit] - 1}"
        # With a fixed length, a readout that is too long is an error, and moves nothing.
        with self.experiment.section(uid=self._uid(), length=self._seconds(marker.length)):
            self.experiment.measure(
                measure_signal=f"measure{qubit}",
                acquire_signal=f"acquire{qubit}",
                handle=self._handles[bit],
                **readout[qubit],
            )

    def _run(self, run: Run, *, is_last: bool) -> None:
        with self.experiment.section(uid=self._uid()):
            self._play(run, run.length, is_last=is_last)
        clocks: Counter[int] = Counter()
        for marker in _measurements([run]) if self._readout is not None else ():
            (qubit,) = marker.qubits
            if marker.start > clocks[qubit]:
                with self.experiment.section(uid=self._uid()):
                    wait = self._seconds(marker.start - clocks[qubit])
                    for kind in ("measure", "acquire"):
                        self.experiment.delay(f"{kind}{qubit}", wait)
            self._measure(marker, self._readout or {})
            clocks[qubit] = marker.start + marker.length

    def _arm(self, branch: Branch, clbits: int) -> Run:
        value = conditions.evaluate(branch.condition, clbits, {})
        for values, body in zip(branch.cases, branch.bodies, strict=True):
            if values is None or value in values:
                run, *more = parts_of(body)
                assert isinstance(run, Run)
                if more or run.markers:
                    raise _cannot_decide("a measurement or a decision inside a branch")
                return run
        return Run(0, {}, [], {}, 0)

    def _next(self, opening: Any, length: int, **options: Any) -> Any:
        """The section of a part, which takes ``length`` samples after the last part's."""
        before, self._last = self._last, self._uid()
        self._clock += length
        return opening(uid=self._last, play_after=before, **options)

    def _branch(self, branch: Part, later: list[Part]) -> None:
        if not isinstance(branch, Branch):
            raise _cannot_decide("a store")
        if branch.kind != "switch":
            raise _cannot_decide("a loop that depends on measurements")
        if self._readout is None:
            raise EpocError(
                "The schedule has a branch, so the experiment must measure. Give readout, as in "
                "{0: {'measure_pulse': pulse, 'integration_kernel': kernel}}."
            )
        bits = sorted(conditions.bits_in(branch.condition) & self._handles.keys())
        if len(bits) > 1:
            raise _cannot_decide(f"a branch on {len(bits)} measured bits")
        if not bits:  # Bits are 0 until they are measured.
            arm = self._arm(branch, 0)
            with self._next(self.experiment.section, arm.length):
                self._play(arm, arm.length)
            return
        arms = [self._arm(branch, state << bits[0]) for state in (0, 1)]
        # LabOne Q gives every case the time of the longest.
        length = max(arms[0].length, arms[1].length, INSTRUMENTS["shfsg"].min_samples)
        self._check_grid("The end of a branch", length)
        shortest = min(arm.length for arm in arms)
        if shortest < length and _feels_waits(self._score.schedule, later):
            raise EpocError(
                f"A branch has an arm of {shortest} samples, which LabOne Q stretches to {length}. "
                "On this device that wait spoils later pulses. Use to_openpulse, or on a chip put "
                "only one-qubit gates after the branch."
            )
        with self._next(self.experiment.match, length, handle=self._handles[bits[0]]):
            for state, arm in enumerate(arms):
                with self.experiment.case(state, uid=self._uid()):
                    self._play(arm, length, is_case=True)

    def write(self) -> None:
        parts = self._score.parts
        with self.experiment.section(uid="schedule") as whole:
            for index, part in enumerate(parts, 1):
                if not isinstance(part, Run):
                    self._branch(part, parts[index:])
                elif part.length or part.turns:
                    if index < len(parts):
                        self._check_grid("The start of a branch", part.length)
                    with self._next(self.experiment.section, part.length):
                        self._run(part, is_last=index == len(parts))
        # LabOne Q delays a branch until its bit arrives, unless a fixed length makes that an error.
        if len(parts) > 1 and _feels_waits(self._score.schedule, parts[1:]):
            whole.length = self._seconds(self._clock)


def experiment(
    score: Score,
    *,
    shots: int,
    rest_ns: float,
    readout: Readout | None,
    local_oscillator_ghz: float | Mapping[str, float] | None,
    instrument: str | None,
) -> Any:
    laboneq, schedule = require("laboneq.simple", extra="laboneq"), score.schedule
    shots = checks.integer("shots", shots, 1, 2**31 - 1)
    period_ns = limits.period_ns(schedule.duration_ns, rest_ns)
    instruments = _instruments(score, instrument)
    limits.check_resets(schedule, next(iter(instruments.values()), INSTRUMENTS["shfsg"]))
    options: dict[str, Any] = {"reset_oscillator_phase": True}
    if shots > 1:
        options |= {"repetition_mode": laboneq.RepetitionMode.CONSTANT}
        options |= {"repetition_time": period_ns * 1e-9}
    if readout is not None:
        _check_readout(laboneq, score, readout)
        options |= {"acquisition_type": laboneq.AcquisitionType.DISCRIMINATION}
        options |= {"averaging_mode": laboneq.AveragingMode.SINGLE_SHOT}
    writer = _Writer(laboneq, score, readout)
    result = writer.experiment
    result.set_calibration(_calibration(laboneq, score, local_oscillator_ghz))
    with result.acquire_loop_rt(shots, uid="shots", **options):
        writer.write()
    for name, memory in writer.memories.items():
        limits.check_memory(score, name, memory, instruments[name])
    return result
