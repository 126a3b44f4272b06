"""The learning agent as an optimiser that a backend can be told to use."""

from __future__ import annotations

from typing import Any

import gymnasium
import numpy as np

from qiskit_epoc.control.attempt import Attempt
from qiskit_epoc.control.optimizers import PulseTask, eo_grape
from qiskit_epoc.learning.agent import train
from qiskit_epoc.learning.environment import Actions

# An action changes each knot by up to this share of itself. Noise added to knots that are nearly
# zero would cost more energy than learning saves.
_REACH = 0.5
_LEAST_SAVING = 1e-4  # Of the energy. Rounding alone gives less.
_EPISODES = 1000


class _OnTheModel(gymnasium.Env):
    """Rewards a low energy, among the pulses that meet the task's infidelity."""

    def __init__(self, actions: Actions, knots: np.ndarray) -> None:
        self._actions, self._knots = actions, knots
        self.action_space = gymnasium.spaces.Box(-1, 1, actions.shape, np.float64)
        self.observation_space = gymnasium.spaces.Box(0, 1, (1,), np.float32)

    def amplitudes(self, action: np.ndarray) -> np.ndarray:
        return self._actions.amplitudes(self._knots * (1 + _REACH * action))

    def reset(
        self, *, seed: int | None = None, options: Any = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        return np.ones(1, np.float32), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        problem, amplitudes = self._actions.problem, self.amplitudes(action)
        error = problem.assess(amplitudes).infidelity
        reward = (
            0.8 * (1 - error) + 0.2 * (1 - self._actions.cost(amplitudes)) - (error > problem.goal)
        )
        return np.array([error], np.float32), reward, True, False, {}


def eo_drlpe(task: PulseTask) -> np.ndarray:
    """Learning on the model, from an EO-GRAPE pulse. It suits infidelities of 1e-3 and above."""
    start = eo_grape(task)
    if not start.any():  # There is no energy to save.
        return start
    actions = Actions(task.problem, len(start), len(start))
    environment = _OnTheModel(actions, Attempt.from_samples(task.problem, start).knots)
    unchanged = np.zeros(actions.shape)
    training = train(environment, episodes=_EPISODES, warm_start=unchanged, seed=task.seed)
    learned = environment.amplitudes(training.action)
    if (
        training.reward > max(training.rewards[0], environment.step(unchanged)[1])
        and actions.cost(learned) < (1 - _LEAST_SAVING) * actions.cost(start)
        and task.problem.accept(learned, "")
    ):
        return learned
    task.fallbacks.append("to EO-GRAPE, since the agent learned no leaner pulse at this infidelity")
    return start
