"""Starting operations as early as their wires allow."""

from __future__ import annotations

import numpy as np

from qiskit_epoc.control.kernels.compiler import kernel


@kernel
def earliest_starts(
    rows: np.ndarray, lengths: np.ndarray, holds: np.ndarray, bounds: np.ndarray, wires: np.ndarray
) -> np.ndarray:
    """The start of each operation, and then the end of the last.

    Operation k meets the ``wires`` within the ``bounds`` of both ``rows[k]``. One that ``holds``
    waits for all wires, and keeps them all waiting.
    """
    free = np.zeros(wires.max() + 1, np.int64)
    starts = np.empty(len(rows) + 1, np.int64)
    held, end = 0, 0
    for op in range(len(rows)):
        start = end if holds[op] else held
        for row in rows[op]:
            for index in range(bounds[row], bounds[row + 1]):
                start = max(start, free[wires[index]])
        for row in rows[op]:
            for index in range(bounds[row], bounds[row + 1]):
                free[wires[index]] = start + lengths[op]
        starts[op], end = start, max(end, start + lengths[op])
        held = end if holds[op] else held
    starts[-1] = end
    return starts
