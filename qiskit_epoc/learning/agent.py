"""A REINFORCE agent with a Gaussian policy. It sees only observations and rewards."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
import optax

from qiskit_epoc.support import checks
from qiskit_epoc.support.errors import EpocError, LabError

_HIDDEN = (64, 32)
_BATCH = 16
_IMITATION_STEPS = 300
_LAST_SPREAD = {False: 0.01, True: 0.03}  # With shots, a smaller change would drown in their noise.
_STEP_WITH_SHOTS = 0.5  # In spreads. A quarter of it is slow, and twice as much scatters.
Layers = list[tuple[Any, Any]]


@dataclass(frozen=True, eq=False)
class Training:
    """The best ``action`` that the policy proposed, and its ``reward``.

    ``rewards`` and ``infos`` are what the environment returned for the policy's mean action, before
    each update. ``episodes`` counts every call of the environment, and ``shots`` what they cost.

    Where rewards come from shots, the best one is mostly luck. ``action`` and ``reward`` are then
    means over the later half of the training.
    """

    action: np.ndarray
    reward: float
    rewards: list[float]
    infos: list[dict[str, Any]]
    episodes: int
    shots: int = 0


def _mean_action(layers: Layers, observation: Any) -> Any:
    for weights, bias in layers[:-1]:
        observation = jnp.tanh(observation @ weights + bias)
    return observation @ layers[-1][0] / _HIDDEN[-1] + layers[-1][1]


def _stepper(optimizer: Any, loss: Any) -> Any:
    @jax.jit
    def step(layers: Layers, state: Any, *data: Any) -> tuple[Layers, Any]:
        updates, state = optimizer.update(jax.grad(loss)(layers, *data), state)
        return optax.apply_updates(layers, updates), state

    return step


def _imitate(layers: Layers, observation: np.ndarray, action: np.ndarray) -> Layers:
    """The warm start. Its reward (equation 34) has a closed form, so it is climbed directly."""
    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, _IMITATION_STEPS))
    step = _stepper(optimizer, lambda p: jnp.sum((_mean_action(p, observation) - action) ** 2))
    state = optimizer.init(layers)
    for _ in range(_IMITATION_STEPS):
        layers, state = step(layers, state)
    return layers


def _loss(layers: Layers, observation: Any, actions: Any, advantages: Any) -> Any:
    """Minus the advantage-weighted log-likelihood, without its constant factors."""
    return jnp.mean(
        advantages * jnp.sum((actions - _mean_action(layers, observation)) ** 2, axis=1)
    )


def train(
    environment: gymnasium.Env, *, episodes: int = 4000, warm_start: Any = None, seed: int = 0
) -> Training:
    """Learn the action with the highest reward.

    Args:
        environment: Any Gymnasium environment with bounded ``Box`` actions and one step to an
            episode: a ``PulseEnvironment``, or your own experiment. The info of its ``reset``
            may give the ``shots`` behind each reward, and an action to ``start`` from.
        episodes: The most times that it is called.
        warm_start: An action that the policy first learns to imitate.
        seed: Of the network and the exploration.

    Raises:
        LabError: Its ``action`` is the policy's latest, from which ``warm_start`` goes on.
            A ``KeyboardInterrupt`` has one too.
    """
    space, rng = environment.action_space, np.random.default_rng(checks.integer("seed", seed))
    if not isinstance(space, gymnasium.spaces.Box) or not space.is_bounded():
        raise EpocError(f"The action space must be a bounded Box; got {space}.")
    updates = checks.integer("episodes", episodes, _BATCH + 1) // (_BATCH + 1)
    middle, half = (space.high + space.low).ravel() / 2, (space.high - space.low).ravel() / 2

    def in_space(action: np.ndarray) -> np.ndarray:
        scaled = (middle + half * action).reshape(space.shape)
        return np.asarray(np.clip(scaled, space.low, space.high), space.dtype)

    def play(action: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, float, dict[str, Any]]:
        try:
            _, reward, ended, cut, info = environment.step(scaled := in_space(action))
        except (LabError, KeyboardInterrupt) as stop:
            vars(stop)["action"] = in_space(mean)
            stop.add_note("Its action is what was learned so far. Give it to train as warm_start.")
            raise
        if not ended and not cut:
            raise EpocError("An episode must be a single step. Return terminated=True from step.")
        return scaled, checks.number("A reward", float(reward)), info

    def observe() -> np.ndarray:
        return np.ravel(environment.reset()[0]).astype(np.float32)

    first, about = environment.reset(seed=seed)
    shots = checks.integer("The shots of a reward", about.get("shots", 0))
    warm_start = about.get("start") if warm_start is None else warm_start
    sizes = [np.size(first), *_HIDDEN, len(middle)]
    layers: Layers = [(rng.normal(0, a**-0.5, (a, b)), np.zeros(b)) for a, b in pairwise(sizes)]
    layers[-1] = layers[-1][0], rng.normal(0, 0.2, len(middle))
    if warm_start is not None:
        if np.shape(warm_start) != space.shape:
            raise EpocError(
                f"warm_start must have the shape {space.shape}; got {np.shape(warm_start)}."
            )
        layers = _imitate(layers, observe(), (np.ravel(warm_start) - middle) / half)
    # A warm start is explored gently, so that it is not lost.
    spreads = np.geomspace(0.2 if warm_start is None else 0.04, _LAST_SPREAD[bool(shots)], updates)
    if shots:  # Adam would scale the shot noise up to full steps.
        rate = _STEP_WITH_SHOTS * spreads[0]
        optimizer = optax.sgd(optax.linear_schedule(rate, 0.3 * rate, updates))
    else:
        rate = 0.25 * spreads[0]
        optimizer = optax.adam(optax.exponential_decay(rate, updates, 0.004 / spreads[0]))
    step, state, policy = _stepper(optimizer, _loss), optimizer.init(layers), jax.jit(_mean_action)

    trials = []
    for spread in spreads:
        observation = observe()
        mean = np.asarray(policy(layers, observation))
        trials.append(play(mean, mean))
        # Each draw comes with its mirror image, which cancels much of the gradient's noise.
        noise = spread * rng.normal(size=(_BATCH // 2, len(mean)))
        actions, rewards = mean + np.concatenate([noise, -noise]), []
        for action in actions:
            observe()
            rewards.append(play(action, mean)[1])
        advantages = (np.array(rewards) - np.mean(rewards)) / (spread * np.std(rewards) + 1e-12)
        layers, state = step(layers, state, observation, actions, advantages)
    best, reward, _ = max(trials, key=lambda trial: trial[1])
    if shots:
        later = trials[updates // 2 :]
        best = np.mean([trial[0] for trial in later], axis=0).astype(space.dtype)
        reward = float(np.mean([trial[1] for trial in later]))
    history = [trial[1] for trial in trials], [trial[2] for trial in trials]
    played = updates * (_BATCH + 1)
    return Training(best, reward, *history, played, played * shots)
