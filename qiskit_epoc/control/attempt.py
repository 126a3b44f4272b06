"""One pulse on its way to a target."""

from __future__ import annotations

from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from qiskit_epoc.control.evaluate import Solution, assess
from qiskit_epoc.control.grid import Grid, aligned_grid, fit, free_grid, transfer
from qiskit_epoc.control.kernels.descent import descend
from qiskit_epoc.control.kernels.knots import confine, fill_noise
from qiskit_epoc.control.kernels.layout import System, narrowed, system_of
from qiskit_epoc.control.leeway import Leeway
from qiskit_epoc.device.model import LocalModel

_GOAL_MARGIN = 0.95  # It covers float32, so that the float64 check seldom disagrees.
_TONES, _WANDERS = 8, 4  # In a resonant start: tones on a control, and phases that each passes.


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
    leeway: Leeway | None = None

    def __post_init__(self) -> None:
        self.target = np.array(self.target, complex, order="C")
        # What the target makes of each input that counts.
        self.outputs = self.target @ self.leeway.inputs if self.leeway else self.target

    @cached_property
    def system(self) -> System:
        whole, leeway = system_of(self.model), self.leeway
        return narrowed(whole, leeway.inputs, leeway.others, leeway.unseen) if leeway else whole

    @property
    def time_share(self) -> float:
        return self.leeway.time_share if self.leeway else 1.0

    @property
    def coarsest_width(self) -> int:
        """How many samples one slot can span without sub-steps."""
        return max(1, int(self.system.max_step_ns / self.model.dt_ns))

    def spend(self, steps: int) -> None:
        self.steps += steps
        if self.cancelled[0]:
            raise CancelledError

    def assess(self, amplitudes: np.ndarray, reason: str = "") -> Solution:
        return assess(self.model, self.target, amplitudes, self.steps, reason, self.leeway)

    def accept(self, amplitudes: np.ndarray, reason: str) -> Solution | None:
        """A solution, if the device can play the samples and they reach the goal in float64."""
        found = self.assess(amplitudes, reason)
        return found if found.infidelity <= self.goal and self.model.allows(amplitudes) else None


class Attempt:
    """Knots on a grid. While searching, the duration need not be a whole number of samples."""

    def __init__(self, problem: Problem, knots: np.ndarray, grid: Grid) -> None:
        self.problem, self.infidelity, self.damping = problem, 1.0, 1.0
        self.step_ns = problem.system.max_step_ns  # The longest that the kernels take.
        self._set(np.array(knots, float, order="C"), grid)

    def _set(self, knots: np.ndarray, grid: Grid) -> None:
        confine(self.problem.system.partners, knots)
        self.knots, self.grid, self.duration_ns = knots, grid, grid.duration_ns

    @classmethod
    def from_samples(cls, problem: Problem, amplitudes: np.ndarray) -> Attempt:
        grid = aligned_grid(problem.model, len(amplitudes), 1)
        return cls(problem, fit(amplitudes, grid), grid)

    @classmethod
    def random(
        cls, problem: Problem, grid: Grid, rng: np.random.Generator, coupling: float, drive: float
    ) -> Attempt:
        return cls.seeded(problem, grid, int(rng.bit_generator.random_raw()), coupling, drive)

    @classmethod
    def seeded(
        cls, problem: Problem, grid: Grid, key: int, coupling: float, drive: float
    ) -> Attempt:
        """Noise around a steady ``coupling``, and a steady ``drive`` of either sign.

        Weak pulses fall into traps: near them, the controls barely reach many-body terms.
        """
        system, count = problem.system, grid.knots
        knots = np.empty((count, len(system.strengths)))
        fill_noise(
            system.strengths, system.entangling, system.partners, grid.duration_ns / count,
            (float(coupling), float(drive)), key % 2**63, knots,
        )  # fmt: skip
        return cls(problem, knots, grid)

    @classmethod
    def resonant(cls, problem: Problem, grid: Grid, rng: np.random.Generator) -> Attempt:
        """Tones at the drift's transitions. Under a strong drift, noise moves next to nothing."""
        energies, states = np.linalg.eigh(problem.model.drift)
        lower, upper = np.triu_indices(len(energies), 1)
        couplings = np.abs(states.conj().T @ problem.model.controls @ states)[:, lower, upper]
        times_ns = (np.arange(grid.knots) + 0.5) * grid.slots_ns.sum() / grid.knots
        knots = np.zeros((grid.knots, len(couplings)))
        for column, weights in zip(knots.T, couplings, strict=True):
            for k in np.argsort(-weights)[:_TONES]:
                # A slow wander keeps the tone from being a single rotation that undoes itself.
                phases = rng.uniform(0, 2 * np.pi, _WANDERS)
                wander = np.interp(times_ns, np.linspace(0, times_ns[-1], _WANDERS), phases)
                gap = energies[upper[k]] - energies[lower[k]]
                column += weights[k] * np.cos(gap * times_ns + wander)
            column /= np.abs(column).max() or 1.0
        return cls(problem, knots, grid)

    def _descend(
        self, until: tuple[float, int, float, bool], slide: tuple[int, float, float]
    ) -> None:
        problem, grid = self.problem, self.grid
        self.infidelity, self.damping, steps = descend(
            problem.system, problem.outputs, self.knots, grid.basis, grid.slots_ns, self.step_ns,
            until, slide, self.infidelity, self.damping, problem.cancelled,
        )  # fmt: skip
        problem.spend(steps)

    def improve(
        self, goal: float, max_steps: int, patience: float = 1e9, *, direct: bool = False
    ) -> bool:
        """Take solver steps at the present duration, and say whether they reached ``goal``.

        From afar, ``direct`` saves a fifth of the steps, but leads to pulses that shrink less well.
        """
        self._descend((_GOAL_MARGIN * goal, max_steps, float(patience), direct), (0, 0.0, 0.0))
        return self.infidelity <= _GOAL_MARGIN * goal

    def slide(self, level: float, size: float, rounds: int) -> None:
        """Change the duration by turns, toward that at which the infidelity is ``level``."""
        # Sliding squeezes a smooth pulse's bumps, so they are laid out afresh after each round.
        for count in [1] * rounds if self.problem.model.limits.ramp_ns else [rounds]:
            self.stretch(self.duration_ns)  # The grid is then this attempt's own, to be changed.
            until = level / 4, 3 if size > 0.1 else 5, 1e9, False
            self._descend(until, (count, level, float(size)))
            self.duration_ns = self.grid.duration_ns

    def stretch(self, duration_ns: float) -> None:
        """Change the duration freely, on slots that are as long as the kernels allow."""
        model, longest = self.problem.model, self.step_ns
        duration_ns = max(duration_ns, model.playable_length(1) * model.dt_ns)
        slots = len(self.grid.slots_ns)
        if 0.6 * longest < duration_ns / slots <= longest and not model.limits.ramp_ns:
            self._move_to(Grid(np.full(slots, duration_ns / slots)))
        else:
            self._move_to(
                free_grid(model, duration_ns, (1 if model.limits.ramp_ns else 0.85) * longest)
            )

    def align(self, samples: int, width: int) -> None:
        """Change the duration to whole samples, ``width`` of them to a slot."""
        self.step_ns = self.problem.system.max_step_ns
        self._move_to(aligned_grid(self.problem.model, samples, width))

    def _move_to(self, grid: Grid) -> None:
        self._set(transfer(self.knots, self.grid, grid), grid)

    def samples(self) -> np.ndarray:
        return self.grid.samples(self.knots, self.problem.model.dt_ns)

    def solution(self, reason: str) -> Solution | None:
        """The samples of an aligned attempt, if they reach the goal."""
        return self.problem.accept(self.samples(), reason)
