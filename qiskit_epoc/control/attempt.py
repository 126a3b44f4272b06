"""One pulse on its way to a target."""

from __future__ import annotations

import math
from concurrent.futures import CancelledError
from dataclasses import dataclass, field

import numpy as np

from qiskit_epoc.control.evaluate import infidelity_of
from qiskit_epoc.control.kernels.descent import descend, slide
from qiskit_epoc.control.kernels.layout import system_of
from qiskit_epoc.device.model import LocalModel
from qiskit_epoc.linalg import frozen

_MIN_SLOTS = 8


@dataclass(frozen=True, eq=False)
class Solution:
    """``amplitudes[sample, control]`` for a model, with their float64 infidelity."""

    amplitudes: np.ndarray
    infidelity: float
    steps: int = 0
    stop_reason: str = ""


@dataclass(eq=False)
class Problem:
    """A target, the infidelity to reach, and the solver steps spent so far.

    Setting ``cancelled[0]`` from another thread stops the work within one step.
    """

    model: LocalModel
    target: np.ndarray
    goal: float
    cancelled: np.ndarray = field(default_factory=lambda: np.zeros(1, bool))
    steps: int = 0

    def __post_init__(self) -> None:
        self.target = np.array(self.target, complex, order="C")
        self.system = system_of(self.model)

    @property
    def coarsest_width(self) -> int:
        """How many samples one slot can span without sub-steps."""
        return max(1, int(self.system.max_step_ns / self.model.dt_ns))

    def spend(self, steps: int) -> None:
        self.steps += steps
        if self.cancelled[0]:
            raise CancelledError

    def accept(self, amplitudes: np.ndarray, reason: str) -> Solution | None:
        """A solution, if the samples reach the goal in float64."""
        reached = infidelity_of(self.model, self.target, amplitudes)
        return (
            Solution(frozen(amplitudes), reached, self.steps, reason)
            if reached <= self.goal
            else None
        )


class Attempt:
    """Amplitudes that are constant within slots. A slot may be any length while searching."""

    def __init__(self, problem: Problem, amplitudes: np.ndarray, slots_ns: np.ndarray) -> None:
        self.problem = problem
        self.amplitudes = np.array(amplitudes, float, order="C")
        self.slots_ns = slots_ns
        self.duration_ns = float(slots_ns.sum())
        self.infidelity = 1.0
        self._damping = 1.0

    @classmethod
    def from_samples(cls, problem: Problem, amplitudes: np.ndarray) -> Attempt:
        return cls(problem, amplitudes, np.full(len(amplitudes), problem.model.dt_ns))

    @classmethod
    def random(
        cls, problem: Problem, slots_ns: np.ndarray, rng: np.random.Generator, drive: float = 0.0
    ) -> Attempt:
        """Noise with the couplers nearly full on, as they are in the shortest pulses.

        Weak pulses fall into traps: near them, the controls barely reach many-body terms.
        """
        system = problem.system
        spread = np.minimum(0.4, 0.3 / (system.strengths * slots_ns[0]))
        bias = np.where(system.entangling, 0.8, np.where(spread < 0.4, 0.0, drive))
        noise = rng.uniform(-1, 1, (len(slots_ns), len(spread)))
        return cls(problem, np.clip(bias + spread * noise, -1, 1), slots_ns)

    def improve(self, goal: float, max_steps: int, patience: float = 1e9) -> bool:
        """Take solver steps at the present duration, and say whether they reached ``goal``."""
        problem = self.problem
        # The margin covers float32, so that the float64 check seldom disagrees.
        self.infidelity, self._damping, steps = descend(
            problem.system,
            problem.target,
            self.amplitudes,
            self.slots_ns,
            0.95 * goal,
            max_steps,
            float(patience),
            self._damping,
            problem.cancelled,
        )
        problem.spend(steps)
        return self.infidelity <= 0.95 * goal

    def slide(self, level: float, size: float, rounds: int) -> None:
        """Change the duration by turns, toward that at which the infidelity is ``level``."""
        problem = self.problem
        self.stretch(max(self.duration_ns, problem.model.dt_ns))
        state = self.amplitudes, self.duration_ns, self.infidelity
        self.duration_ns, self.infidelity, self._damping, steps = slide(
            problem.system,
            problem.target,
            *state,
            level,
            size,
            rounds,
            self._damping,
            problem.cancelled,
        )
        self.slots_ns = np.full(len(self.slots_ns), self.duration_ns / len(self.slots_ns))
        problem.spend(steps)

    def stretch(self, duration_ns: float) -> None:
        """Change the duration freely, on slots that are as long as the kernels allow."""
        longest, slots = self.problem.system.max_step_ns, len(self.slots_ns)
        if not 0.6 * longest < duration_ns / slots <= longest:
            slots = max(_MIN_SLOTS, math.ceil(duration_ns / (0.85 * longest)))
        self._move_to(np.full(slots, duration_ns / slots))

    def align(self, samples: int, width: int) -> None:
        """Change the duration to whole samples, ``width`` of them to a slot."""
        self._move_to(aligned_slots(samples, width, self.problem.model.dt_ns))

    def _move_to(self, slots_ns: np.ndarray) -> None:
        """Keep the area under each channel, as far as the bounds let it."""
        old, new = self.slots_ns, slots_ns
        duration_ns = float(new.sum())
        areas = self.amplitudes * old[:, None]
        if len(old) != len(new) or old[0] != old[-1] or new[0] != new[-1]:
            old_ends = np.cumsum(old)
            ends = np.cumsum(new) * (self.duration_ns / duration_ns)
            slot = np.minimum(np.searchsorted(old_ends, ends), len(old) - 1)
            beyond = (old_ends[slot] - ends)[:, None] * self.amplitudes[slot]
            areas = np.cumsum(areas, axis=0)[slot] - beyond
            areas[1:] -= areas[:-1].copy()
        self.amplitudes = np.minimum(np.maximum(areas / new[:, None], -1), 1)
        self.slots_ns, self.duration_ns = new, duration_ns

    def solution(self, reason: str) -> Solution | None:
        """The samples of an aligned attempt, if they reach the goal."""
        widths = np.rint(self.slots_ns / self.problem.model.dt_ns).astype(int)
        return self.problem.accept(np.repeat(self.amplitudes, widths, axis=0), reason)


def aligned_slots(samples: int, width: int, dt_ns: float) -> np.ndarray:
    width = max(1, min(width, samples // _MIN_SLOTS))
    slots_ns = np.full(-(-samples // width), width * dt_ns)
    slots_ns[-1] = (samples - (len(slots_ns) - 1) * width) * dt_ns
    return slots_ns
