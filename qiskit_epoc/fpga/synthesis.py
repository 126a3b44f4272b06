"""What the controller made of one schedule."""

from __future__ import annotations

import csv
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from qiskit_epoc.device.instruments import REST_NS
from qiskit_epoc.export import laboneq, openpulse, qblox
from qiskit_epoc.export.score import Score
from qiskit_epoc.fpga.cycles import Traffic, latency_us
from qiskit_epoc.fpga.gate_list import GateList
from qiskit_epoc.fpga.lines import Lines
from qiskit_epoc.pulse.schedule import Schedule
from qiskit_epoc.support import files

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Synthesis:
    """The waveforms at each step, by channel name, on the time axis of ``schedule``.

    That is the schedule as it plays: with any overlaps, and a margin at each end for time shifts.
    """

    schedule: Schedule
    _lines: Lines
    _job: GateList
    _dac_codes: np.ndarray
    _traffic: Traffic
    _figures: dict[str, Any]

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_dac_codes" not in state:  # Older pickles have only ``_ideal`` and ``_codes``.
            rows = zip(state["_codes"], state["_lines"].paired, strict=True)
            parts = [part for row, paired in rows for part in (row.real, row.imag)[: 1 + paired]]
            state["_dac_codes"] = np.array(parts, np.int32)
        self.__dict__.update(state)

    @cached_property
    def _ideal(self) -> np.ndarray:
        return self._job.signals(len(self._lines.names), self._dac_codes.shape[1])

    @cached_property
    def _codes(self) -> np.ndarray:
        return self._lines.joined(self._dac_codes)

    def _by_name(self, signals: np.ndarray) -> dict[str, np.ndarray]:
        rows = zip(self._lines.names, signals, self._lines.paired, strict=True)
        return {name: row if paired else row.real for name, row, paired in rows}

    @cached_property
    def ideal(self) -> dict[str, np.ndarray]:
        return self._by_name(self._ideal)

    @cached_property
    def sent(self) -> dict[str, np.ndarray]:
        """What leaves the DACs."""
        return self._by_name(self._lines.amplitudes(self._codes))

    @cached_property
    def delivered(self) -> dict[str, np.ndarray]:
        """What reaches the chip."""
        return self._by_name(self._lines.delivered(self._codes))

    @cached_property
    def codes(self) -> dict[str, np.ndarray]:
        """Signed DAC codes. An I/Q channel has two entries, ``name.i`` and ``name.q``.

        They suit a mixer that plays I·cos ωt − Q·sin ωt, so Q may be the negative of ``sent``'s.
        """
        names, signs = self._lines.mixer_inputs(self.schedule.device)
        signed = self._dac_codes * signs.astype(self._dac_codes.dtype)[:, None]
        return dict(zip(names, signed.astype(np.int32), strict=True))

    @property
    def report(self) -> dict[str, Any]:
        """Hits, misses, bytes, clipping and overlaps, and the modelled cycles and latency."""
        figures = dict(self._figures)
        latency = latency_us(figures["modelled_cycles"], figures.pop("layers"))
        traffic = {**asdict(self._traffic), "hit_rate": self._traffic.hit_rate}
        return traffic | figures | {"modelled_latency_us": latency}

    def save_codes(self, path: files.StrPath) -> None:
        """Write the DAC codes as CSV: a row of names, and then one row per sample."""
        with (
            files.replacing(path) as temporary,
            temporary.open("w", newline="", encoding="utf-8") as file,
        ):
            csv.writer(file, lineterminator="\n").writerow(self.codes)
            np.savetxt(file, np.transpose(list(self.codes.values())), "%d", ",")

    @cached_property
    def _score(self) -> Score:
        """In exports, 1 is the DACs' full scale."""
        return Score.of_samples(self.schedule, self._by_name(self._codes / self._lines.top_code))

    def to_openpulse(self, *, extern: bool = False) -> str:
        """As ``Schedule.to_openpulse``, with the predistorted samples."""
        return openpulse.program(self._score, extern=extern)

    def openpulse_waveforms(self) -> dict[str, np.ndarray]:
        """As ``Schedule.openpulse_waveforms``, with the predistorted samples."""
        return openpulse.waveforms(self._score)

    def to_qblox(self, *, shots: int = 1, rest_ns: float = REST_NS) -> dict[str, dict[str, Any]]:
        """As ``Schedule.to_qblox``, with the predistorted samples."""
        return qblox.sequences(self._score, shots=shots, rest_ns=rest_ns)

    def to_laboneq(
        self,
        *,
        shots: int = 1,
        rest_ns: float = REST_NS,
        readout: Mapping[int, Mapping[str, Any]] | None = None,
        local_oscillator_ghz: float | Mapping[str, float] | None = None,
        instrument: str | None = None,
    ) -> Any:
        """As ``Schedule.to_laboneq``, with the predistorted samples."""
        return laboneq.experiment(
            self._score,
            shots=shots,
            rest_ns=rest_ns,
            readout=readout,
            local_oscillator_ghz=local_oscillator_ghz,
            instrument=instrument,
        )

    def draw(self, channels: Iterable[str] | None = None) -> Figure:
        """The ideal, sent and delivered waveforms, and what is left of the wires' error."""
        from qiskit_epoc.visualization.wires import draw

        names = self.schedule.channel_names(channels)
        signals = [(self.ideal[name], self.sent[name], self.delivered[name]) for name in names]
        return draw(names, signals, self.schedule.device.dt_ns)

    def __repr__(self) -> str:
        report = self.report
        return (
            f"<Synthesis: {report['hit_rate']:.0%} hits, {report['clipped_samples']} samples "
            f"clipped, modelled latency {report['modelled_latency_us']:.1f} us>"
        )
