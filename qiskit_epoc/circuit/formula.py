"""A unitary as a function of rotation angles."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qiskit_epoc.control.kernels.tracking import evaluate_formula
from qiskit_epoc.pickling import stable


@stable
@dataclass(frozen=True, eq=False)
class Formula:
    """``constants`` with a rotation between each two: an RX or RZ on the qubit ``positions[k]``.

    ``angles`` are the caller's own expressions. Nothing here looks into them.
    """

    constants: np.ndarray
    positions: tuple[int, ...]
    about_x: tuple[bool, ...]
    angles: tuple[Any, ...]

    @cached_property
    def _arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        constants = np.array(self.constants, complex, order="C")
        return constants, 1 << np.array(self.positions, np.int64), np.array(self.about_x)

    def at(self, angles: Sequence[float]) -> np.ndarray:
        return evaluate_formula(*self._arrays, np.array(angles, float))

    def generic(self) -> np.ndarray:
        """At unrelated angles, where a property holds only if it holds at all angles."""
        return self.at(0.5 + np.sqrt(np.arange(2, len(self.angles) + 2) * np.pi) % 2)

    @cached_property
    def digest(self) -> str:
        about = repr((self.positions, self.about_x, list(map(str, self.angles)))).encode()
        constants = (np.round(self.constants, 12) + 0.0).tobytes()
        return hashlib.sha256(about + constants).hexdigest()[:32]
