"""The learning agent as an optimiser that a backend can be told to use."""

from __future__ import annotations

from typing import Any

import gymnasium
import numpy as np

from qiskit_epoc.control.attempt import Attempt
from qiskit_epoc.control.optimizers import PulseTask, eo_grape
from qiskit_epoc.learning.agent import train
from qiskit_epoc.learning.environment import Actions


class _OnTheModel(gymnasium.Env):
    """Rewards a low energy, among the pulses that meet the task's infidelity."""

    def __init__(self, actions: Actions) -> None:
        self._actions = actions
        self.action_space = gymnasium.spaces.Box(-1, 1, actions.shape, np.float64)
        self.observation_space = gymnasium.spaces.Box(0, 1, (1,), np.float32)

    def reset(
        self, *, seed: int | None = None, options: Any = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        return np.ones(1, np.float32), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        problem, amplitudes = self._actions.problem, self._actions.amplitudes(action)
        error = problem.assess(amplitudes).infidelity
        reward = (
            0.8 * (1 - error) + 0.2 * (1 - self._actions.cost(amplitudes)) - (error > problem.goal)
        )
        return np.array([error], np.float32), reward, True, False, {}


def eo_drlpe(task: PulseTask) -> np.ndarray:
    """Learning on the model, from an EO-GRAPE pulse. It suits infidelities of 1e-3 and above."""
    start = eo_grape(task)
    actions = Actions(task.problem, len(start), len(start))
    warm_start = Attempt.from_samples(task.problem, start).knots
    environment = _OnTheModel(actions)
    learned = train(environment, episodes=1000, warm_start=warm_start, seed=task.seed).action
    return actions.amplitudes(
        max(learned, warm_start, key=lambda action: environment.step(action)[1])
    )
