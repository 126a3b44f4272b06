"""Recent jobs' codes, for jobs that begin as one of them did.

Codes depend on all that came before, and on little that comes after. So a job takes the codes of
the beginning that it shares, and the filters resume from the states that hold all its tails.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qiskit_epoc.fpga.gate_list import KEY_BYTES, GateList, Keys
from qiskit_epoc.fpga.kernels.assembly import ORDER, STRIDE

STATE_BYTES = 4
_MOST_SEQUENCES = 16  # Each job is compared with them all.


class Sequence(NamedTuple):
    job: GateList
    keys: Keys
    samples: int  # The job's length. The codes stop short of it if there was no room.
    codes: np.ndarray  # [DAC, sample]
    states: np.ndarray  # [sample // STRIDE, DAC, ORDER]


class Sequences:
    """The least recently used make room."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        # With their sizes. It is replaced whole, so threads can at worst lose an entry.
        self.kept: tuple[tuple[Sequence, int], ...] = ()

    def find(self, job: GateList, samples: int) -> tuple[Sequence | None, int]:
        """The one that agrees with ``job`` for longest, and how long: ``samples`` only if equal."""
        best, longest = None, 0
        for entry in self.kept:
            sequence = entry[0]
            agreed = min(job.first_difference(sequence.job), sequence.codes.shape[1])
            if agreed >= samples and sequence.samples == samples:
                self.kept = entry, *(other for other in self.kept if other is not entry)
                return sequence, samples
            if (agreed := min(agreed, samples - 1)) > longest:
                best, longest = sequence, agreed
        return best, longest

    def keep(self, sequence: Sequence, code_bytes: int) -> None:
        """All of it, or as much of its beginning as fits."""
        dacs, fixed = len(sequence.codes), KEY_BYTES * (1 + len(sequence.job.gates))
        per_stride = dacs * (STRIDE * code_bytes + ORDER * STATE_BYTES)
        needed = -(-sequence.samples // STRIDE)
        if (strides := min(needed, (self.capacity - fixed) // per_stride)) <= 0:
            return
        if strides < needed:
            codes, states = sequence.codes[:, : strides * STRIDE], sequence.states[: strides + 1]
            sequence = sequence._replace(codes=codes.copy(), states=states.copy())
        room, kept = self.capacity, []
        for entry in ((sequence, fixed + strides * per_stride), *self.kept)[:_MOST_SEQUENCES]:
            if (room := room - entry[1]) >= 0:
                kept.append(entry)
        self.kept = tuple(kept)
