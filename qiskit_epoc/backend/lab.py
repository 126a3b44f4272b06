"""Playing schedules on a lab, which is any ``lab(schedules, shots)`` that returns their counts."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from qiskit_epoc.pulse.counts import counts_of
from qiskit_epoc.pulse.events import Marker, Store
from qiskit_epoc.pulse.schedule import Schedule
from qiskit_epoc.support.errors import EpocError, LabError

Lab: TypeAlias = Callable[[list[Schedule], int], Sequence[Mapping[str, int]]]
BATCH_SIZE = 50  # Enough to hide a call's overhead, and little to lose when one fails.


class _WrongShape(Exception):
    """Completes the sentence "The lab's answer ..."."""


def _written_bits(schedule: Schedule) -> int:
    """A mask of the classical bits that may be 1 at the end."""
    events = (event for event in schedule.leaves() if isinstance(event, Marker | Store))
    return sum({1 << bit for event in events for bit in event.clbits})


def _width(schedule: Schedule) -> int:
    return sum(size for _, size in schedule.register_sizes())


def _outcome(key: Any, written: int, width: int) -> int:
    digits = key.replace(" ", "") if isinstance(key, str) else ""
    if re.fullmatch("0x[0-9a-fA-F]+", digits):
        value = int(digits, 16)
    elif re.fullmatch("[01]+", digits) and written.bit_length() <= len(digits) <= width:
        value = int(digits, 2)
    else:
        raise _WrongShape(f"has the key {key!r:.80}, which is not a string of {width} bits")
    if stray := value & ~written:
        raise _WrongShape(
            f"has the key {key!r:.80}, which sets bit {stray.bit_length() - 1}, though nothing is "
            "measured into it"
        )
    return value


def _tally(counts: Any, schedule: Schedule, shots: int) -> Counter[int]:
    if not isinstance(counts, Mapping):
        raise _WrongShape(f"is of type {type(counts).__name__}, and not a dict")
    written, width = _written_bits(schedule), _width(schedule)
    tally: Counter[int] = Counter()
    for key, count in counts.items():
        if not isinstance(count, Real) or count < 0 or not float(count).is_integer():
            raise _WrongShape(f"gives {key!r:.80} the count {count!r:.80}, not a number of shots")
        tally[_outcome(key, written, width)] += int(float(count))
    if tally.total() != shots:
        raise _WrongShape(f"adds up to {tally.total()} shots, not {shots}")
    return +tally


def _one_each(answer: Any, count: int) -> list[Any]:
    if isinstance(answer, Mapping | str) or not isinstance(answer, Iterable):
        raise _WrongShape(f"is of type {type(answer).__name__}, and not a list")
    if len(each := list(answer)) != count:
        raise _WrongShape(f"has {len(each)} entries for {count} schedules")
    return each


def play(lab: Lab, schedules: list[Schedule], shots: int, batch_size: int) -> list[Counter[int]]:
    """How often each schedule ended with each value of its classical bits."""
    for index, schedule in enumerate(schedules):
        if not _written_bits(schedule):
            raise EpocError(
                f"Circuit {index} measures nothing, so a lab has no counts for it. "
                "Add measurements, as with measure_all()."
            )
    tallies: list[Counter[int]] = []

    def finished() -> list[dict[str, int]]:
        return list(map(counts_of, schedules, tallies))

    def failure(cause: str, answer: Any = None) -> LabError:
        done = len(tallies)
        kept = (
            f"This error's counts holds the first {done} of {len(schedules)}; run the rest again."
        )
        return LabError(f"{cause} {kept}" if done else cause, finished(), answer)

    for first in range(0, len(schedules), batch_size):
        batch, answer = schedules[first : first + batch_size], None
        place = (
            f"schedules {first} to {first + len(batch) - 1}" if batch[1:] else f"schedule {first}"
        )
        try:
            answer = lab(list(batch), shots)
            for counts, schedule in zip(_one_each(answer, len(batch)), batch, strict=True):
                place = f"schedule {len(tallies)}"
                tallies.append(_tally(counts, schedule, shots))
        except _WrongShape as wrong:
            raise failure(
                f"The lab's answer for {place} {wrong}. It must return a list with a dict for each "
                "schedule, such as [{'01': 480, '10': 544}], where bit 0 is on the right.",
                answer,
            ) from None
        except Exception as error:
            with suppress(_WrongShape):  # A lab may say how far it came in the batch.
                partial = error.counts if isinstance(error, LabError) else []
                for counts, schedule in zip(partial, batch, strict=False):
                    tallies.append(_tally(counts, schedule, shots))
            cause = (
                str(error) if isinstance(error, EpocError) else f"{type(error).__name__}: {error}"
            )
            raise failure(f"The lab failed on {place}. {cause.rstrip('.')}.") from error
        except KeyboardInterrupt as interrupt:
            vars(interrupt)["counts"] = finished()
            interrupt.add_note(f"Its counts holds those of the {len(tallies)} finished schedules.")
            raise
    return tallies


def shuffled(tally: Counter[int], rng: np.random.Generator) -> list[int]:
    """One value for each shot. A lab gives no order, and a sorted one would bias any slice."""
    values = list(tally.elements())
    return [values[index] for index in rng.permutation(len(values))]
