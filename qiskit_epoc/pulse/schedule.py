"""A whole circuit as timed pulses."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from qiskit_epoc.device.device import Device
from qiskit_epoc.device.instruments import REST_NS
from qiskit_epoc.pickling import stable
from qiskit_epoc.pulse import fidelity, schedule_file
from qiskit_epoc.pulse.events import Branch, Event, Marker, Play, Store
from qiskit_epoc.pulse.memory import waveform_memory
from qiskit_epoc.pulse.render import render, turn_frames
from qiskit_epoc.pulse.report import Report
from qiskit_epoc.support import checks
from qiskit_epoc.support.errors import EpocError
from qiskit_epoc.support.files import StrPath

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_RENDERED_SAMPLES = 500_000_000


@stable
@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Schedule:
    """Pulses, measurements and branches in the order of their start times.

    It refers to shared pulses, and renders samples only when asked. Event k is
    ``templates[indices[k]]``, moved to the sample ``starts[k]``.
    """

    device: Device
    num_samples: int
    templates: tuple[Event, ...]
    indices: np.ndarray
    starts: np.ndarray
    compilation: Report = field(default_factory=Report)  # ``report``, but for what samples tell.
    noise: bool = False  # Whether the estimated fidelity counts decay and readout.
    may_be_retimed: bool = False  # False if it has gaps that must stay, such as delays.
    registers: tuple[tuple[str, int], ...] = ()  # The circuit's classical bits, as names and sizes.
    own_carriers: dict[str, float] = field(default_factory=dict)  # If made for another chip.

    @cached_property
    def report(self) -> Report:
        pulses = (event.pulse for event in self.leaves() if isinstance(event, Play))
        return replace(
            self.compilation,
            energy_rad=self.energy(),
            energy_with_drift_rad=self.energy(drift=True),
            waveform_memory=waveform_memory(pulses, self.channels),
        )

    @cached_property
    def events(self) -> tuple[Event, ...]:
        return tuple(self._events(slice(None)))

    def _events(self, chosen: Any) -> list[Any]:
        if self.device.virtual_z:
            return [self._framed[0][index] for index in np.arange(len(self.starts))[chosen]]
        return self._moved(chosen)

    def _moved(self, chosen: Any) -> list[Any]:
        pairs = zip(self.indices[chosen].tolist(), self.starts[chosen].tolist(), strict=True)
        return [self.templates[index]._replace(start=start) for index, start in pairs]

    @cached_property
    def _framed(self) -> tuple[list[Event], dict[int, float]]:
        events, frames = self._moved(slice(None)), dict.fromkeys(self.qubits, 0.0)
        for index, event in enumerate(events):
            if isinstance(event, Play):
                events[index] = event._replace(frames=turn_frames(frames, event.pulse))
        return events, frames

    @property
    def final_frames(self) -> dict[int, float]:
        """The virtual Z angle that each qubit ends with, outside branches.

        The samples perform the circuit up to these rotations, which no measurement sees.
        """
        return dict(self._framed[1]) if self.device.virtual_z else dict.fromkeys(self.qubits, 0.0)

    def tally(self) -> Iterator[tuple[Event, int]]:
        """Each distinct event outside branches, and how often it occurs."""
        counts = np.bincount(self.indices, minlength=len(self.templates)).tolist()
        return zip(self.templates, counts, strict=True)

    @property
    def duration_ns(self) -> float:
        """The length, counting the longest arm of each branch and one pass of a ``while``."""
        return round(self.num_samples * self.device.dt_ns, 9)

    @property
    def carriers_ghz(self) -> dict[str, float]:
        """On a chip, each drive's carrier: it plays Re[s(t)·exp(2πi·carrier·t)] from the start."""
        return self.device.hamiltonian.carriers_ghz | self.own_carriers

    @cached_property
    def estimated_fidelity(self) -> float:
        """The product of the pulses' fidelities, through the worst arm of each branch.

        It also counts static couplings between blocks and, with ``noise``, decay and readout.
        """
        return math.prod(fidelity.factors(self).values())

    @cached_property
    def qubits(self) -> tuple[int, ...]:
        """The qubits that are driven, measured or reset."""
        used: set[int] = set()
        for event in self.leaves():
            used.update(event.pulse.qubits if isinstance(event, Play) else event.qubits)
        return tuple(sorted(used))

    def leaves(self) -> Iterator[Play | Marker | Store]:
        """Each distinct pulse, marker and store, those in branches too."""
        for event in self.templates:
            if isinstance(event, Branch):
                for body in event.bodies:
                    yield from body.leaves()
            else:
                yield event

    def register_sizes(self) -> tuple[tuple[str, int], ...]:
        """``registers``, or for a schedule stored without them, one that holds what is measured."""
        markers = (event for event in self.leaves() if isinstance(event, Marker))
        bits = [bit for marker in markers if marker.kind == "measure" for bit in marker.clbits]
        return self.registers or ((("c", max(bits) + 1),) if bits else ())

    def waveforms(
        self,
        channels: Iterable[str] | None = None,
        *,
        start_ns: float = 0.0,
        stop_ns: float | None = None,
    ) -> dict[str, np.ndarray]:
        """Channel name → one value per sample, from ``start_ns`` up to ``stop_ns``.

        By default it gives the whole schedule, and every channel that a pulse uses. These are
        the u of the device's Hamiltonian. An I/Q line may need their conjugate, as exports give it.
        """
        start, stop = self._window(start_ns, stop_ns)
        if any(isinstance(event, Branch) for event in self.templates):
            raise EpocError(
                "This schedule branches on measurements, so it has no single set of waveforms. "
                "Take them from the bodies of each branch in schedule.events."
            )
        names = self.channel_names(channels)
        if len(names) * (stop - start) > MAX_RENDERED_SAMPLES:
            raise EpocError(
                f"{len(names)} channels of {stop - start} samples are over the limit of "
                f"{MAX_RENDERED_SAMPLES:,} samples. Ask for fewer channels or a shorter window."
            )
        return render(self.device, self._plays_between(start, stop, names), names, start, stop)

    def _window(self, start_ns: float, stop_ns: float | None) -> tuple[int, int]:
        """A span of the schedule, in samples."""
        dt_ns = self.device.dt_ns
        start = checks.whole_samples("start_ns", start_ns, dt_ns)
        stop = self.num_samples
        if stop_ns is not None:
            stop = checks.whole_samples("stop_ns", stop_ns, dt_ns)
        if not start <= stop <= self.num_samples:
            raise EpocError(
                f"The window {start_ns:g} to {stop * dt_ns:g} ns must run forward, "
                f"within the schedule's {self.duration_ns:g} ns."
            )
        return start, stop

    def _plays_between(self, start: int, stop: int, channels: Iterable[str]) -> list[Play]:
        """The pulses outside branches that use ``channels`` between two samples."""
        wanted = set(channels)
        pulses = (event.pulse if isinstance(event, Play) else None for event in self.templates)
        each = [p.num_samples if p and not wanted.isdisjoint(p.channels) else 0 for p in pulses]
        lengths = np.array(each, np.int64)[self.indices]
        return self._events((lengths > 0) & (self.starts < stop) & (self.starts + lengths > start))

    @cached_property
    def channels(self) -> tuple[str, ...]:
        """The channels that pulses use, in the device's order."""
        pulses = {e.pulse for e in self.leaves() if isinstance(e, Play) and e.pulse.num_samples}
        used = {name for pulse in pulses for name in pulse.channels}
        return tuple(channel.name for channel in self.device.channels if channel.name in used)

    def channel_names(self, channels: Iterable[str] | None) -> tuple[str, ...]:
        if channels is None:
            return self.channels
        names = (channels,) if isinstance(channels, str) else tuple(channels)
        known = [channel.name for channel in self.device.channels]
        for name in sorted(set(names) - set(known)):
            listed = ", ".join(known[:24]) + (", ..." if len(known) > 24 else "")
            raise EpocError(f"The device has no channel {name!r}. Choose among {listed}.")
        return names

    def draw(
        self,
        channels: Iterable[str] | None = None,
        *,
        start_ns: float = 0.0,
        stop_ns: float | None = None,
    ) -> Figure:
        """A Matplotlib figure of the channels over time, with an outline around each block."""
        from qiskit_epoc.visualization.schedule import draw

        window = self._window(start_ns, stop_ns)
        return draw(self, self.channel_names(channels), *window)

    def energy(self, *, drift: bool = False, identity: bool = False) -> float:
        """The sum of ``Pulse.energy`` over the pulses, through the costliest arm of each branch."""
        known: dict[int, float] = {}
        total = 0.0
        for event, count in self.tally():
            if isinstance(event, Play):
                if (same := id(event.pulse.samples)) not in known:
                    known[same] = event.pulse.energy(drift=drift, identity=identity)
                total += count * known[same]
            elif isinstance(event, Branch):
                arms = [body.energy(drift=drift, identity=identity) for body in event.bodies]
                total += count * (sum(arms) if event.kind == "for" else max(arms))
        return total

    def save(self, path: StrPath) -> None:
        """Write the schedule and its device as a ZIP of JSON and raw numbers."""
        schedule_file.save(self, path)

    @staticmethod
    def load(path: StrPath) -> Schedule:
        return schedule_file.load(path, Schedule)

    def to_openpulse(self, *, extern: bool = False) -> str:
        """An OpenQASM 3 program with OpenPulse, with the samples inline.

        A frame plays Re[s(t)·exp(iωt)], and the samples s have the sign of Q that this needs.
        With ``extern`` it only declares each waveform, and ``openpulse_waveforms`` gives them.
        """
        from qiskit_epoc.export import openpulse, score

        return openpulse.program(score.Score.of(self), extern=extern)

    def openpulse_waveforms(self) -> dict[str, np.ndarray]:
        """The samples of each ``extern`` in ``to_openpulse(extern=True)``, by its name.

        They are for a line that plays Re[s(t)·exp(iωt)]. LabOne Q needs their conjugates.
        """
        from qiskit_epoc.export import openpulse, score

        return openpulse.waveforms(score.Score.of(self))

    def to_qblox(self, *, shots: int = 1, rest_ns: float = REST_NS) -> dict[str, dict[str, Any]]:
        """Channel name → the dict that a Qblox ``sequencer.sequence`` takes.

        Compile for ``device.for_instrument("qblox")``. On an I/Q channel, turn modulation on and
        set the oscillator's frequency. Measurements are waits, for your readout to fill.

        Args:
            shots: How often the sequences play.
            rest_ns: The least time between shots. Their period is a whole number of µs.
        """
        from qiskit_epoc.export import qblox, score

        return qblox.sequences(score.Score.of(self), shots=shots, rest_ns=rest_ns)

    def to_laboneq(
        self,
        *,
        shots: int = 1,
        rest_ns: float = REST_NS,
        readout: Mapping[int, Mapping[str, Any]] | None = None,
        local_oscillator_ghz: float | Mapping[str, float] | None = None,
        instrument: str | None = None,
    ) -> Any:
        """A LabOne Q ``Experiment`` with one signal per channel, for you to map to lines.

        Compile for ``device.for_instrument("shfsg")``, or for ``"hdawg"``.

        Args:
            shots, rest_ns: As for ``to_qblox``.
            readout: Qubit → arguments of ``Experiment.measure``, such as ``measure_pulse`` and
                ``integration_kernel``. It adds the signals ``measure{qubit}`` and
                ``acquire{qubit}``, and a handle ``bit{k}`` for each classical bit. Without it,
                measurements are waits, and branches are refused.
            local_oscillator_ghz: On a chip, one for all drives, or one by each channel's name.
            instrument: Whose memory the I/Q channels must fit. By default the rate tells.
        """
        from qiskit_epoc.export import laboneq, score

        return laboneq.experiment(
            score.Score.of(self),
            shots=shots,
            rest_ns=rest_ns,
            readout=readout,
            local_oscillator_ghz=local_oscillator_ghz,
            instrument=instrument,
        )

    def to_qutip(self) -> Any:
        """The Hamiltonian on ``qubits`` as a ``QobjEvo``, in rad/ns. ``qubits[0]`` is last.

        On a chip, their neighbours and then all their couplers follow them, and each mode is in
        the frame of its carrier.

        With its default options QuTiP steps over the pulses, and gives a wrong state without a
        word. Limit its step to one sample::

            options = {"max_step": schedule.device.dt_ns, "nsteps": 10**9, "method": "dop853"}
            qutip.sesolve(schedule.to_qutip(), start, [0, schedule.duration_ns], options=options)
        """
        from qiskit_epoc.export import qutip

        return qutip.hamiltonian(self)

    def to_qiskit_pulse(self) -> Any:
        """A ``qiskit.pulse.Schedule``, which only Qiskit 1 has. Q is signed as for OpenPulse."""
        from qiskit_epoc.export import qiskit_pulse

        return qiskit_pulse.to_schedule(self)

    def __repr__(self) -> str:
        return (
            f"<Schedule on {len(self.qubits)} {self.device.name} qubits: {self.duration_ns:g} ns, "
            f"estimated fidelity {self.estimated_fidelity:.5f}>"
        )

    def __str__(self) -> str:
        return f"{repr(self)[1:-1]}\n{self.report}"
