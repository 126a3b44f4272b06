"""A Qibolab platform as a lab."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from qiskit_epoc.device.device import Device
from qiskit_epoc.device.figures import CHIP_LEVELS
from qiskit_epoc.labs import model, sequences
from qiskit_epoc.labs.emulator import emulated_drive, lossless_updates
from qiskit_epoc.labs.flux import Tuning
from qiskit_epoc.labs.modes import HZ_PER_GHZ, Mode, Name, Pairs, calibrated, emulated, flux_lines
from qiskit_epoc.labs.ranges import STEP, FluxRange, flux_ranges, safe_amplitude
from qiskit_epoc.pulse.counts import counts_of
from qiskit_epoc.pulse.schedule import Schedule
from qiskit_epoc.support import checks
from qiskit_epoc.support.errors import EpocError, LabError, require

_RATES = 0.1, 40.0  # In GS/s.
_LEAST_LEVELS = 3


class _Experiment(NamedTuple):
    schedule: Schedule
    sequence: Any
    carriers: dict[str, dict[str, float]]  # As updates of the platform's configuration.
    results: dict[int, Any]  # The id of each classical bit's result.


class Qibolab:
    """Plays schedules on a ``qibolab.Platform``, and measures with the platform's own readout.

    Args:
        platform: An emulator or a real one. If it is not connected, it is for each batch.
        qubits: The names of the qubits to use, in the device's order. By default, all.
        flux_curves: On a real platform, for each qubit or ``"coupler_{name}"`` with a flux line: a
            function from an array of pulse amplitudes to its frequencies in GHz, or ``None`` to
            leave the line at its bias. For a qubit the detuning will do.
    """

    def __init__(
        self,
        platform: Any,
        *,
        qubits: Sequence[Name] | None = None,
        flux_curves: Mapping[Name, Tuning | None] | None = None,
    ) -> None:
        checks.instance("platform", platform, require("qibolab", extra="qibolab").Platform)
        checks.number("The platform's sampling_rate, in GS/s,", platform.sampling_rate, *_RATES)
        self._platform, self._device_name = platform, f"qibolab_{platform.name}"
        emulator = require("qibolab.instruments.emulator", extra="qibolab").EmulatorController
        instruments = platform.instruments.values()
        self._is_emulator = any(isinstance(each, emulator) for each in instruments)
        # The driver for Quantum Machines lengthens every delay by a clock cycle.
        self._has_exact_delays = not any(".qm." in type(each).__module__ for each in instruments)
        self._qubits = self._checked_qubits(qubits)
        self._tunings = self._checked_curves(flux_curves)
        self._modes()

    def _checked_qubits(self, qubits: Any) -> list[Name]:
        known = list(self._platform.qubits)
        chosen = known if qubits is None else qubits
        names = list(chosen) if isinstance(chosen, Iterable) and not isinstance(chosen, str) else []
        if not names or any(name not in known or names.count(name) > 1 for name in names):
            raise EpocError(f"qubits must list some of {known}, each once; got {qubits!r}.")
        return names

    def _checked_curves(self, curves: Any) -> dict[Name, Tuning | None]:
        if curves is None:
            return {}
        if self._is_emulator:
            raise EpocError("An emulator's Hamiltonian gives its flux curves. Leave them out.")
        checks.instance("flux_curves", curves, Mapping)
        names = list(flux_lines(self._platform, self._qubits))
        for name in curves.keys() - set(names):
            raise EpocError(f"flux_curves has {name!r}, and those with a flux line are {names}.")
        return dict(curves)

    def _modes(self) -> tuple[list[Mode], Pairs]:
        """Read anew each time, since a platform's parameters can be updated."""
        if self._is_emulator:
            return emulated(self._platform, self._qubits)
        return calibrated(self._platform, self._qubits, self._tunings)

    def _measurement(self, name: Name) -> Any:
        return getattr(self._platform.natives.single_qubit.get(name), "MZ", None)

    def _levels(self) -> int:
        if not self._is_emulator:
            return CHIP_LEVELS
        levels = self._platform.config("hamiltonian").transmon_levels
        if levels < _LEAST_LEVELS:
            raise EpocError(
                f"The emulator's transmons have {levels} levels, and a chip's pulses count on a "
                "third. Set transmon_levels to 3 or more, and give each its anharmonicity."
            )
        return int(min(levels, CHIP_LEVELS))

    def device(
        self,
        *,
        anharmonicity_ghz: Mapping[Name, float] | float | None = None,
        coupling_ghz: Mapping[tuple[Name, Name], float] | None = None,
        rabi_ghz: Mapping[Name, float] | float | None = None,
        **others: Any,
    ) -> Device:
        """A first model of the platform. An error names each figure that it lacks.

        An emulator knows them all. A real platform knows its qubits' frequencies, their Rabi
        frequencies from RX, and their anharmonicities if it drives 1–2.

        Args:
            anharmonicity_ghz, coupling_ghz, rabi_ghz: As in ``Device.chip``, but by the
                platform's names. They replace what the platform knows.
            others: Other fields of a device, such as ``t1_ns`` or ``max_amplitude``.
        """
        (modes, pairs), count = self._modes(), len(self._qubits)
        fluxes, amplitude = flux_ranges(modes, count, pairs), safe_amplitude(modes)
        modes = model.with_figure(modes, "anharmonicity_ghz", anharmonicity_ghz, len(modes))
        modes = model.with_figure(modes, "rabi_ghz", rabi_ghz, count)
        pairs = model.with_couplings(modes, pairs, coupling_ghz)
        self._ask_for(model.missing(modes, count, pairs))
        levels, figures = self._levels(), model.figures_of(modes, count, pairs, fluxes)
        figures = figures if self._is_emulator else model.undressed(figures)
        rate = self._platform.sampling_rate
        fixed = {**vars(figures), "dt_ns": 1 / rate, "name": self._device_name}
        for name in sorted(others.keys() & fixed.keys()):
            raise EpocError(f"{name} comes from the platform. Change it there, and leave it out.")
        cell_ns = checks.integer("granularity", others.get("granularity", 1), 1) / rate
        readout_ns = max(getattr(self._measurement(name), "duration", 0) for name in self._qubits)
        defaults = {
            "levels": levels,
            "max_amplitude": min(amplitude, safe_amplitude(modes)),
            "measure_ns": math.ceil(readout_ns / cell_ns - 1e-9) * cell_ns,
            **model.coherence(modes[:count]),
        }
        return Device.chip(**fixed, **(defaults | others))

    def _ask_for(self, figures: list[str]) -> None:
        lines = {} if self._is_emulator else flux_lines(self._platform, self._qubits)
        remedies = [f"Give device() {'; '.join(figures)}."] if figures else []
        if curves := [name for name in lines if name not in self._tunings]:
            remedies.append(
                f"Give Qibolab() flux_curves for {curves}: each a function from amplitude to "
                "frequency in GHz, or None for a line that stays at its bias."
            )
        if remedies:
            raise EpocError(f"The platform does not know all its figures. {' '.join(remedies)}")

    def __call__(self, schedules: Iterable[Schedule], shots: int) -> list[dict[str, int]]:
        """The counts of each schedule. All are checked before the first is played."""
        shots, (modes, pairs) = checks.integer("shots", shots, 1), self._modes()
        fluxes = flux_ranges(modes, len(self._qubits), pairs)
        checks.instance("schedules", schedules, Iterable)
        experiments = [self._experiment(schedule, modes, fluxes) for schedule in schedules]
        counts: list[dict[str, int]] = []
        with self._connected():
            # One at a time: drivers join a list into one shot, and let the carriers' phases run on.
            for experiment in experiments:
                try:
                    counts.append(_counts(experiment, self._execute(experiment, shots)))
                except Exception as error:
                    cause = f"Qibolab raised {type(error).__name__}: {error}"
                    raise LabError(cause, counts) from error
        return counts

    def _execute(self, experiment: _Experiment, shots: int) -> Any:
        qibolab, updates = require("qibolab", extra="qibolab"), [experiment.carriers]
        if self._is_emulator:
            updates.append(lossless_updates(self._platform.config("hamiltonian")))
        return self._platform.execute(
            [experiment.sequence],
            nshots=shots,
            acquisition_type=qibolab.AcquisitionType.DISCRIMINATION,
            averaging_mode=qibolab.AveragingMode.SINGLESHOT,
            updates=updates,
        )

    @contextmanager
    def _connected(self) -> Iterator[None]:
        if self._platform.is_connected:
            yield
            return
        self._platform.connect()
        try:
            yield
        finally:
            self._platform.disconnect()

    def _check(self, schedule: Schedule) -> None:
        checks.instance("Each of schedules", schedule, Schedule)
        device, rate = schedule.device, self._platform.sampling_rate
        if device.figures is None:
            raise _unfit(f"its device {device.name!r} is not a chip, so it has no carriers")
        if not math.isclose(device.dt_ns * rate, 1, rel_tol=1e-9):
            raise _unfit(f"its samples last {device.dt_ns:g} ns, not {1 / rate:g} ns")
        if device.num_qubits != len(self._qubits):
            raise _unfit(f"its device has {device.num_qubits} qubits, not {len(self._qubits)}")

    def _experiment(
        self, schedule: Schedule, modes: list[Mode], fluxes: dict[int, FluxRange]
    ) -> _Experiment:
        self._check(schedule)
        qubit_of, end = sequences.final_measurements(schedule)
        rate, dt_ns = self._platform.sampling_rate, schedule.device.dt_ns
        waveforms = schedule.waveforms(stop_ns=end * dt_ns)
        grid_ns = dt_ns if self._is_emulator else sequences.GRID_NS
        readout_ns = math.ceil(end * dt_ns / grid_ns - 1e-9) * grid_ns
        steps, carriers = [], {}
        for name, samples in ((name, row) for name, row in waveforms.items() if row.any()):
            samples = np.pad(samples, (0, max(int(readout_ns * rate) - len(samples), 0)))
            index = int(name[1:])
            mode = modes[index] if index < len(modes) else None
            if mode and mode.drive and (ghz := schedule.carriers_ghz.get(name)):
                line = mode.drive
                samples = emulated_drive(samples, ghz, dt_ns) if self._is_emulator else samples
                carriers[line] = {"frequency": round(ghz * HZ_PER_GHZ, 3)}
            elif mode and mode.flux and index in fluxes and name.startswith("z"):
                line, scale_ghz = (
                    mode.flux.line,
                    self._flux_scale(schedule.device, index, fluxes[index]),
                )
                samples = mode.flux.amplitudes(scale_ghz * samples)
            else:
                raise _unfit(f"it plays {name}, and that mode has no such line, or no flux curve")
            # Some outputs run at a multiple of their instrument's rate.
            own_hz = getattr(self._platform.config(line), "sampling_rate", rate * HZ_PER_GHZ)
            repeats = max(round(own_hz / HZ_PER_GHZ / rate), 1)
            pulses = sequences.pulses(
                np.repeat(samples, repeats), rate * repeats, delays=self._has_exact_delays
            )
            steps += [(line, pulse) for pulse in pulses]
        ids = {}
        for qubit in sorted(set(qubit_of.values())):
            if not (native := self._measurement(owner := self._qubits[qubit])):
                raise EpocError(f"The platform's qubit {owner!r} has no native MZ. Calibrate one.")
            reading, ids[qubit] = sequences.readout(native, readout_ns)
            steps += reading
        sequence = require("qibolab", extra="qibolab").PulseSequence(steps)
        return _Experiment(schedule, sequence, carriers, {c: ids[q] for c, q in qubit_of.items()})

    def _flux_scale(self, device: Device, mode: int, line: FluxRange) -> float:
        """What a sample of 1 asks of the curve, in GHz.

        Models that stem from ``device()`` all get one scale, so that a gain learned on this lab
        stays true. Any other device is taken at its word.
        """
        assert device.figures is not None
        believed = float(device.figures.flux_ghz[mode])
        if device.name != self._device_name:
            return believed
        if not STEP**-0.5 < believed / line.scale_ghz < STEP**0.5:
            raise _unfit(f"its flux_ghz for z{mode} is {believed:.4g}, not {line.scale_ghz:.4g}")
        return line.scale_ghz


def _unfit(cause: str) -> EpocError:
    return EpocError(
        f"This schedule cannot play on the platform: {cause}. Compile for its device()."
    )


def _counts(experiment: _Experiment, results: Mapping[Any, np.ndarray]) -> dict[str, int]:
    """A leaked qubit reads as 1."""
    bits = np.array([np.ravel(results[key]) > 0.5 for key in experiment.results.values()])
    tally: Counter[int] = Counter()
    for column, count in zip(*np.unique(bits.T, axis=0, return_counts=True), strict=True):
        value = sum(
            int(bit) << clbit for clbit, bit in zip(experiment.results, column, strict=True)
        )
        tally[value] = int(count)
    return counts_of(experiment.schedule, tally)
