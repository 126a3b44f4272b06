"""A wiring on one device: its effect on samples, and the calibration that cancels it.

Signals are arrays ``[channel, sample]``, complex if the device has I/Q channels.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy  # Its signal module takes a second to import, and loads on first use.
from scipy.sparse import csr_array

from qiskit_epoc.device.device import Device
from qiskit_epoc.export.lines import line_samples, quadrature_sign
from qiskit_epoc.fpga.wiring import MAX_DISTORTIONS, Wire, Wiring, is_xy, no_stable_inverse
from qiskit_epoc.support.errors import EpocError


def distortion_filter(name: str, wire: Wire, dt_ns: float) -> tuple[np.ndarray, np.ndarray]:
    """The filter whose step response is 1 + ε·exp(−t/τ), averaged over each sample."""
    numerator = denominator = np.ones(1)
    for epsilon, tau_ns in wire.distortion:
        pole = math.exp(-dt_ns / tau_ns)
        mean = epsilon * tau_ns / dt_ns * (1 - pole)
        if abs(pole + mean) >= abs(1 + mean):
            raise no_stable_inverse(name)
        numerator = np.convolve(numerator, [1 + mean, -pole - mean])
        denominator = np.convolve(denominator, [1, -pole])
    return numerator, denominator


def _inverse_taps(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """The inverse filter's coefficients at the highest order: forward, and then feedback."""
    padding = 0, MAX_DISTORTIONS + 1 - len(numerator)
    return np.r_[np.pad(denominator, padding), np.pad(numerator, padding)[1:]] / numerator[0]


def delayed(row: np.ndarray, samples: float) -> np.ndarray:
    """Held samples arriving ``samples`` late, or early, averaged over each sample."""
    whole, result = math.floor(samples), np.zeros_like(row)
    for shift, share in ((whole, 1 - (samples - whole)), (whole + 1, samples - whole)):
        if share and abs(shift) < len(row):
            kept = len(row) - abs(shift)
            result[max(shift, 0) :][:kept] += share * row[max(-shift, 0) :][:kept]
    return result


class Lines:
    """Calibrated for ``wiring``. The signals pass through ``actual``, if those wires differ."""

    _actual: Lines | None = None
    _mixer_inputs: tuple[list[str], np.ndarray] | None = None

    def __init__(self, wiring: Wiring, device: Device, actual: Wiring | None = None) -> None:
        if not device.channels:
            raise EpocError("The device has no channels for a controller to drive. Add some.")
        self.wiring, self.names = wiring, [channel.name for channel in device.channels]
        self.index = {name: line for line, name in enumerate(self.names)}
        self.paired = [channel.quadrature is not None for channel in device.channels]
        self.is_xy = np.array([is_xy(device, channel) for channel in device.channels], bool)
        carriers = device.hamiltonian.carriers_ghz
        self._cycles = np.array([carriers.get(name, 0.0) * device.dt_ns for name in self.names])
        self._check_names()
        self.dtype = complex if any(self.paired) else float
        # Each DAC's line, and whether it plays Q.
        self.dacs = np.array([(k, q) for k, two in enumerate(self.paired) for q in range(1 + two)])
        wires = [wiring.wires.get(name, Wire()) for name in self.names]
        self.filters = [
            distortion_filter(n, w, device.dt_ns) for n, w in zip(self.names, wires, strict=True)
        ]
        self.inverse_taps = np.array([_inverse_taps(*each) for each in self.filters])
        self.delays = np.array([(w.delay_ns, w.delay_ns + w.skew_ns) for w in wires]) / device.dt_ns
        # Room for the samples that shifts move before the start and past the end.
        shifts = [self.delays]
        if actual is not None:
            self._actual = Lines(actual, device)
            shifts += [self._actual.delays, self._actual.delays - self.delays]
        self.margin = device.granularity * math.ceil(
            (np.abs(shifts).max() + 1) / device.granularity
        )
        self._mixing = csr_array(wiring.mixing(self.names))
        self.unmixing = np.linalg.inv(self._mixing.toarray())
        self._cancelling = self.unmixing - np.eye(len(wires))
        self.top_code = 2 ** (wiring.dac_bits - 1) - 1
        # The sum of the magnitudes of each inverse filter's impulse response, at most.
        filter_gains = [
            math.prod(max(1, 2 / (1 + e) - 1, (1 + 2 * e) / (1 + e)) for e, _ in w.distortion)
            for w in wires
        ]
        self._peak_gain = np.max(np.abs(self.unmixing).sum(axis=1) * filter_gains)

    def _check_names(self) -> None:
        wiring = self.wiring
        for name in sorted(
            {*wiring.wires, *(n for pair in wiring.crosstalk for n in pair)} - set(self.names)
        ):
            raise EpocError(
                f"The wiring has the channel {name!r}, which the device lacks. Remove it."
            )
        for name, wire in wiring.wires.items():
            if wire.skew_ns and not self.paired[self.index[name]]:
                raise EpocError(
                    f"Channel {name!r} has no Q, so it can have no skew_ns. Remove that."
                )
        for source, victim in wiring.crosstalk:
            if self.paired[self.index[source]] != self.paired[self.index[victim]]:
                raise EpocError(
                    f"Crosstalk from {source!r} to {victim!r} joins an I/Q channel and a real "
                    "one. Remove it."
                )

    def headroom(self) -> float:
        """The largest amplitude whose compensation can never clip."""
        return min(1.0, math.floor(1000 * self.wiring.dac_range / self._peak_gain + 1e-6) / 1000)

    def predistorted(self, line: int, row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``row`` through the line's inverse filter, and the state that makes its tail."""
        numerator, denominator = self.filters[line]
        if len(numerator) == 1:
            return row, row[:0]
        return scipy.signal.lfilter(denominator, numerator, row, zi=np.zeros(len(numerator) - 1))

    @property
    def has_beats(self) -> bool:
        """Whether crosstalk turns with time, as it does between a chip's carriers."""
        return bool(self._cycles.any() and self.wiring.crosstalk)

    def compensation(self, ideal: np.ndarray) -> np.ndarray:
        """What to add to each line so that the crosstalk cancels."""
        return self._across(self._cancelling, ideal)

    def _across(self, shares: Any, signals: np.ndarray) -> np.ndarray:
        """What each line takes from the others. On a chip, a drive keeps its own carrier."""
        if not self.has_beats:
            # The shares are real, so I and Q need no complex product.
            return np.asarray(shares @ signals.view(float)).view(signals.dtype)
        carriers = np.exp(2j * np.pi * np.outer(self._cycles, np.arange(signals.shape[1]) + 0.5))
        return np.asarray(shares @ (signals * carriers) / carriers)

    def joined(self, codes: np.ndarray) -> np.ndarray:
        """From one row for each DAC to one for each line."""
        is_q = self.dacs[:, 1] == 1
        signals = codes[~is_q].astype(self.dtype)
        if is_q.any():
            signals.imag[self.dacs[is_q, 0]] = codes[is_q]
        return signals

    def mixer_inputs(self, device: Device) -> tuple[list[str], np.ndarray]:
        """Each DAC's name, and the sign with which a mixer needs its codes."""
        if self._mixer_inputs is not None:
            return self._mixer_inputs
        names, signs = [], []
        for channel in device.channels:
            if channel.quadrature is None:
                names.append(channel.name)
                signs.append(1)
            else:
                names += [f"{channel.name}.i", f"{channel.name}.q"]
                signs += [1, int(line_samples(device, channel, np.array([1j]))[0].imag)]
        inputs = names, np.array(signs, np.int32)
        if all(quadrature_sign(device, c) for c in device.channels):  # Or each job must be warned.
            self._mixer_inputs = inputs
        return inputs

    def amplitudes(self, codes: np.ndarray) -> np.ndarray:
        return codes * (self.wiring.dac_range / self.top_code)

    def delivered(self, codes: np.ndarray) -> np.ndarray:
        if self._actual is not None:
            return self._actual.delivered(codes)
        signals = self.amplitudes(codes)
        for line, (numerator, denominator) in enumerate(self.filters):
            row = delayed(signals[line].real, self.delays[line, 0])
            if self.paired[line]:
                row = row + 1j * delayed(signals[line].imag, self.delays[line, 1])
            signals[line] = scipy.signal.lfilter(numerator, denominator, row)
        return self._across(self._mixing, signals)
