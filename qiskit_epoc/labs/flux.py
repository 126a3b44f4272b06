"""From a shift in frequency to the amplitude that a flux line must play."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from qiskit_epoc.support.errors import EpocError

Tuning: TypeAlias = Callable[[np.ndarray], np.ndarray]

_STEPS = 10_000  # To full amplitude. Between them a transmon's curve is straight to 0.1 kHz.
_SLACK_GHZ = 1e-6


def _monotonic(rises: np.ndarray) -> int:
    """How many of these steps go up, before the first that does not."""
    return int(np.argmin(np.append(rises > 0, False)))


class FluxCurve:
    """The part of a mode's tuning curve that runs through its bias without turning back.

    Args:
        line: The flux channel, for errors.
        tuning: The mode's frequency in GHz, for an array of amplitudes on top of ``bias``.
    """

    def __init__(self, line: str, tuning: Tuning, bias: float) -> None:
        self.line = line
        amplitudes = np.arange(-_STEPS, _STEPS + 1) / _STEPS
        ghz = self._sampled(tuning, amplitudes)
        self.idle_ghz = float(ghz[_STEPS])
        branches = []
        # At a sweet spot either sign lowers the frequency. The one against the bias stays in range.
        for order in (1, -1) if bias > 0 else (-1, 1):
            shifts = ghz[::order] - self.idle_ghz
            rises = np.diff(shifts)
            below, above = _monotonic(rises[_STEPS - 1 :: -1]), _monotonic(rises[_STEPS:])
            part = slice(_STEPS - below, _STEPS + above + 1)
            branches.append((shifts[part], amplitudes[::order][part]))
        self._shifts, self._amplitudes = max(branches, key=lambda each: round(np.ptp(each[0]), 1))
        self.depth_ghz, self.rise_ghz = float(-self._shifts[0]), float(self._shifts[-1])

    def _sampled(self, tuning: Tuning, amplitudes: np.ndarray) -> np.ndarray:
        rule = f"The flux curve of {self.line} must turn an array of amplitudes into one of GHz"
        try:
            with np.errstate(all="ignore"):  # A curve may be NaN beyond where it was measured.
                ghz = np.asarray(tuning(amplitudes), float).reshape(amplitudes.shape)
        except (TypeError, ValueError) as error:
            raise EpocError(f"{rule}, as numpy.poly1d does. It gave: {error}") from error
        if not np.isfinite(ghz[_STEPS]) or np.abs(ghz[_STEPS - 1 : _STEPS + 2]).max() > 100:
            raise EpocError(f"{rule}. Near the bias it gives {ghz[_STEPS - 1]:g}.")
        if not np.any(np.abs(ghz[[_STEPS - 1, _STEPS + 1]] - ghz[_STEPS]) > 0):
            raise EpocError(f"{rule} that change with them. For a line not to use, give None.")
        return ghz

    def amplitudes(self, shifts_ghz: np.ndarray) -> np.ndarray:
        lowest, highest = shifts_ghz.min(initial=0), shifts_ghz.max(initial=0)
        if lowest < -self.depth_ghz - _SLACK_GHZ or highest > self.rise_ghz + _SLACK_GHZ:
            raise EpocError(
                f"The schedule moves the frequency on {self.line} by {lowest:.4g} to {highest:.4g} "
                f"GHz, and its curve allows {-self.depth_ghz:.4g} to {self.rise_ghz:.4g}. Compile "
                "for the lab's device(), or correct your device's flux_ghz and sweet_spots."
            )
        return np.asarray(np.interp(shifts_ghz, self._shifts, self._amplitudes))
