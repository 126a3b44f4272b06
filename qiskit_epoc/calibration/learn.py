"""The loop of choosing experiments, playing them and fitting their counts."""

from __future__ import annotations

import math
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qiskit_epoc.backend.lab import Lab, play
from qiskit_epoc.calibration import design, record
from qiskit_epoc.calibration.experiments import Round, Trial, schedule_of
from qiskit_epoc.calibration.fit import Belief, Comparison, evidence_of
from qiskit_epoc.calibration.groups import Layout
from qiskit_epoc.calibration.report import LearningReport, doubts, estimates
from qiskit_epoc.calibration.rivals import settle
from qiskit_epoc.calibration.unknowns import Unknowns
from qiskit_epoc.device.device import Device
from qiskit_epoc.library.workers import progress_bar
from qiskit_epoc.support import checks
from qiskit_epoc.support.errors import EpocError, LabError
from qiskit_epoc.support.files import StrPath

_GROWTH = 8  # However sure a fit is, the next experiments are at most this many times as long.
_USUAL_ROUNDS, _MOST_ROUNDS = 5, 10
_LEAST_SHOTS = 50  # With fewer, a fit is not Gaussian enough for its uncertainties to hold.
_CHECK_SHARE = 0.1  # Of the budget.
_BATCH = 12  # Schedules in one call of the lab, which is the most that an interruption loses.
_DRIFT_SPREAD = 0.5  # Below this the device was learned before, and its couplings were checked.
_MOST_SPREAD = 20.0
# A fit is lost if its chances are off by this much in root mean square, and far beyond noise.
_LOST_GAP, _LOST_MISFIT = 0.05, 5.0
_LOST_ROUNDS, _WIDENING = 3, 4.0  # If that happens this early, it starts again this much wider.


class _Effort(NamedTuple):
    margin: float  # It aims this many times below the errors that pulses can bear.
    shots: int  # For each schedule. Checks get half.


# Beyond 2,000 shots the model's error outweighs their noise. A chip that drifts will soon have
# moved again, so there a wide margin buys nothing.
_LEARNING, _FOLLOWING = _Effort(5, 2000), _Effort(2, 1000)


class _Run:
    """``_belief`` is what the counts say. ``_wary`` is wider, and chooses the experiments."""

    def __init__(
        self, device: Device, lab: Lab, max_shots: int, seed: int, spread: float, path: Path | None
    ) -> None:
        self._device, self._lab, self._max_shots, self._seed = device, lab, max_shots, seed
        self._effort = _FOLLOWING if spread < _DRIFT_SPREAD else _LEARNING
        self._unknowns = Unknowns(device, self._effort.margin)
        self._layout, self._path, self._first_spread = Layout(self._unknowns), path, spread
        self._rounds = record.load(path, self._layout, spread) if path else []
        self._resumed, self._is_spent = self._spent, False
        teams = self._layout.teams(self._layout.pairs)
        self._round_size = sum(max(design.most_picks(self._layout[q]) for q in t) for t in teams)
        self._begin(spread)

    def _begin(self, spread: float) -> None:
        self._spread, self._spreads = spread, self._unknowns.spreads(spread)
        self._belief = self._wary = Belief(self._unknowns.start, np.diag(self._spreads**2))
        self._fitted: list[Round] = []
        self._comparisons: list[Comparison] = []
        self._checked: list[Comparison] | None = None

    @property
    def _spent(self) -> int:
        return sum(each.spent for each in self._rounds)

    @property
    def _lessons(self) -> list[Round]:
        return [each for each in self._rounds if not each.is_check]

    def _rng(self) -> np.random.Generator:
        """A round's own, so that a resumed run chooses as an unbroken one would."""
        return np.random.default_rng([self._seed, len(self._lessons)])

    def _save(self) -> None:
        if self._path:
            record.save(self._path, self._device, self._first_spread, self._rounds)

    def _next_lesson(self) -> Round | None:
        if self._is_lost():
            self._begin(min(max(1.0, _WIDENING * self._spread), _MOST_SPREAD))
        if len(self._fitted) >= _MOST_ROUNDS:
            return None
        left = int((1 - _CHECK_SHARE) * self._max_shots) - sum(each.spent for each in self._lessons)
        ahead = _USUAL_ROUNDS + math.log(self._spread, _GROWTH) - len(self._fitted)
        shots = int(
            np.clip(left / max(ahead, 1) / self._round_size, _LEAST_SHOTS, self._effort.shots)
        )
        rng, layout = self._rng(), self._layout
        chosen = {
            q: design.lessons(layout[q], self._wary, shots, shots / self._effort.shots, rng)
            for q in layout.pairs
        }
        trials = design.trials_of(layout, chosen)
        is_over = shots * len(trials) > min(left, self._max_shots - self._spent)
        self._is_spent = is_over or shots < self._effort.shots
        return Round(trials, shots, self._spread) if trials and not is_over else None

    def _next_check(self) -> Round | None:
        rng, layout = self._rng(), self._layout
        places = layout.pairs + (layout.strangers() if self._spread >= _DRIFT_SPREAD else [])
        trials = design.trials_of(
            layout,
            {q: design.checks(layout[q], self._belief, self._effort.shots, rng) for q in places},
        )
        shots = min(self._effort.shots // 2, (self._max_shots - self._spent) // max(len(trials), 1))
        if not trials:
            self._checked = []
        return (
            Round(trials, shots, self._spread, True) if trials and shots >= _LEAST_SHOTS else None
        )

    def _is_lost(self) -> bool:
        def is_far(each: Comparison) -> bool:
            gap = np.sqrt(np.mean((each.measured - each.predicted) ** 2))
            return bool(gap > _LOST_GAP and each.misfit > _LOST_MISFIT)

        restarts = len({each.spread for each in self._rounds}) - 1
        least = _LEAST_SHOTS * self._round_size * _USUAL_ROUNDS
        can_restart = self._spread < _MOST_SPREAD and restarts < 2
        can_restart &= self._max_shots - self._spent >= least and len(self._fitted) <= _LOST_ROUNDS
        return can_restart and any(map(is_far, self._comparisons))

    def _play_batch(self, trials: list[Trial], shots: int) -> None:
        schedules = [schedule_of(self._device, trial) for trial in trials]
        try:
            tallies = play(self._lab, schedules, shots, len(schedules))
        except LabError as error:
            kept = f"{self._path} has the {self._spent:,} shots so far, and the same call resumes."
            advice = "With counts_file, a run keeps its counts and can resume."
            cause = str(error).partition(" This error's counts")[0]
            message = f"{cause} {kept if self._path else advice}"
            raise LabError(message, [], error.answer) from error.__cause__
        for trial, tally in zip(trials, tallies, strict=True):
            trial.keep(tally)
        self._save()

    def _complete(self, each: Round, bar: Any) -> None:
        """Play what the round still lacks, as far as the budget goes, and take in its counts."""
        pending = [trial for trial in each.trials if trial.counts is None]
        pending = pending[: (self._max_shots - self._spent) // each.shots]
        name = "Check" if each.is_check else f"Round {len(self._fitted) + 1}"
        longest_ns = max(trial.length for trial in each.trials) * self._device.dt_ns
        bar.set_description(f"{name}, up to {longest_ns:.0f} ns")
        for first in range(0, len(pending), _BATCH):
            self._play_batch(batch := pending[first : first + _BATCH], each.shots)
            bar.update(len(batch) * each.shots)
        if each.spread != self._spread:
            self._begin(each.spread)
        if each.is_check:
            evidence = evidence_of(self._layout, [each], self._belief)
            self._checked = [one.compared(self._belief, is_check=True) for one in evidence]
            return
        self._fitted.append(each)
        evidence = evidence_of(self._layout, self._fitted, self._belief)
        found = settle(evidence, self._unknowns.start, self._spreads, self._wary)
        self._belief, self._comparisons, self._checked = found.belief, found.comparisons, None
        wider = self._belief.covariance + self._wary.covariance / _GROWTH**2
        self._wary = Belief(self._belief.values, wider)

    def _check_budget(self) -> None:
        least = math.ceil(_LEAST_SHOTS * self._round_size / (1 - _CHECK_SHARE)) + 1
        if self._max_shots < least:
            enough = self._effort.shots // 2 * self._round_size * _USUAL_ROUNDS
            raise EpocError(
                f"max_shots is {self._max_shots:,}, and one round of experiments on this device "
                f"takes {least:,}. Give about {enough:,} to learn it well."
            )
        if self._spent > self._max_shots:
            raise EpocError(
                f"{self._path} already holds {self._spent:,} shots, and max_shots, which counts "
                f"those, is {self._max_shots:,}. Raise it, or name a new file."
            )

    def learn(self) -> LearningReport:
        self._check_budget()
        self._save()  # A file that cannot be written fails before it costs a shot.
        with progress_bar(self._max_shots, "Learning") as bar:
            bar.unit = " shots"
            bar.update(self._spent)
            for each in self._rounds:
                self._complete(each, bar)
            while True:
                if not (following := self._next_lesson()) and self._checked is None:
                    following = self._next_check()
                if following is None:
                    break
                self._rounds.append(following)
                self._complete(following, bar)
                if following.is_check:
                    break
        return self._report()

    def _report(self) -> LearningReport:
        comparisons = (*self._comparisons, *(self._checked or ()))
        found = list(doubts(self._unknowns, self._belief, comparisons, is_spent=self._is_spent))
        if self._checked is None:
            found.append("The budget left no shots to test the fit. Raise max_shots.")
        squares = sum(each.misfit * each.freedoms for each in comparisons)
        return LearningReport(
            figures=estimates(self._unknowns, self._belief),
            misfit=squares / max(sum(each.freedoms for each in comparisons), 1),
            shots=self._spent,
            schedules=sum(bool(trial.counts) for each in self._rounds for trial in each.trials),
            warnings=tuple(found),
            comparisons=comparisons,
            resumed_shots=self._resumed,
            wider_spread=self._spread if self._spread != self._first_spread else None,
        )

    def device(self) -> Device:
        report = self.learn()
        learned = self._unknowns.device_with(
            {key: each.value for key, each in report.figures.items()}
        )
        object.__setattr__(learned, "report", report)
        return learned


def learn_device(
    device: Device,
    lab: Lab,
    *,
    max_shots: int,
    seed: int = 0,
    spread: float = 1.0,
    counts_file: StrPath | None = None,
) -> Device:
    """``device`` with the figures that best explain a lab's counts. Its ``report`` says how well.

    It learns a chip's figures, or the strength of each term and channel, and readout errors. It
    warns if the model cannot explain the counts, or the budget was too small.

    Args:
        device: The first guess.
        lab: ``lab(schedules, shots)`` returns one counts dict per schedule. A backend will do.
        max_shots: The most in all. It stops sooner, once the figures are good enough for pulses.
        seed: Of the choice of experiments.
        spread: How far off ``device`` may be, as a multiple of a data sheet's usual error: 2 MHz
            in frequency, 5% in gain and 10% in coupling. To follow a drift, give 0.1.
        counts_file: Keeps the counts as they come. If it exists, the run resumes from it.
    """
    checks.instance("device", device, Device)
    if not callable(lab) or isinstance(lab, type):
        raise EpocError(f"lab must be callable as lab(schedules, shots); got {lab!r:.80}.")
    if not device.channels:
        raise EpocError("The device has no channels, so no experiment can be played. Add them.")
    learned = _Run(
        device,
        lab,
        checks.integer("max_shots", max_shots, 1, 10**15),
        checks.integer("seed", seed),
        checks.number("spread", spread, 0.01, _MOST_SPREAD),
        None if counts_file is None else checks.path("counts_file", counts_file),
    ).device()
    for warning in learned.report.warnings:
        warnings.warn(warning, stacklevel=2)
    return learned
