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
from qiskit_epoc.support.errors import EpocError

_HIDDEN = (64, 32)
_BATCH = 16
_IMITATION_STEPS = 300
Layers = list[tuple[Any, Any]]


@dataclass(frozen=True, eq=False)
class Training:
    """The best ``action`` that the policy proposed, and its ``reward``.

    ``rewards`` and ``infos`` are what the environment returned for the policy's mean action, before
    each update. ``episodes`` counts every call of the environment.
    """

    action: np.ndarray
    reward: float
    rewards: list[float]
    infos: list[dict[str, Any]]
    episodes: int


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
            episode: a ``PulseEnvironment``, or your own experiment.
        episodes: The most times that it is called.
        warm_start: An action that the policy first learns to imitate.
        seed: Of the network and the exploration.
    """
    space, rng = environment.action_space, np.random.default_rng(checks.integer("seed", seed))
    if not isinstance(space, gymnasium.spaces.Box) or not space.is_bounded():
        raise EpocError(f"The action space must be a bounded Box; got {space}.")
    updates = checks.integer("episodes", episodes, _BATCH + 1) // (_BATCH + 1)
    middle, half = (space.high + space.low).ravel() / 2, (space.high - space.low).ravel() / 2

    def play(action: np.ndarray) -> tuple[np.ndarray, float, dict[str, Any]]:
        scaled = (middle + half * action).reshape(space.shape)
        scaled = np.clip(scaled, space.low, space.high).astype(space.dtype)
        _, reward, ended, cut, info = environment.step(scaled)
        if not ended and not cut:
            raise EpocError("An episode must be a single step. Return terminated=True from step.")
        return scaled, checks.number("A reward", float(reward)), info

    def observe(seed: int | None = None) -> np.ndarray:
        return np.ravel(environment.reset(seed=seed)[0]).astype(np.float32)

    sizes = [len(observe(seed)), *_HIDDEN, len(middle)]
    layers: Layers = [(rng.normal(0, a**-0.5, (a, b)), np.zeros(b)) for a, b in pairwise(sizes)]
    layers[-1] = layers[-1][0], rng.normal(0, 0.2, len(middle))
    if warm_start is not None:
        if np.shape(warm_start) != space.shape:
            raise EpocError(
                f"warm_start must have the shape {space.shape}; got {np.shape(warm_start)}."
            )
        layers = _imitate(layers, observe(), (np.ravel(warm_start) - middle) / half)
    # A warm start is explored gently, so that it is not lost.
    spreads = np.geomspace(0.2 if warm_start is None else 0.04, 0.01, updates)
    optimizer = optax.adam(optax.exponential_decay(0.25 * spreads[0], updates, 0.004 / spreads[0]))
    step, state, policy = _stepper(optimizer, _loss), optimizer.init(layers), jax.jit(_mean_action)

    trials = []
    for spread in spreads:
        observation = observe()
        mean = np.asarray(policy(layers, observation))
        trials.append(play(mean))
        # Each draw comes with its mirror image, which cancels much of the gradient's noise.
        noise = spread * rng.normal(size=(_BATCH // 2, len(mean)))
        actions, rewards = mean + np.concatenate([noise, -noise]), []
        for action in actions:
            observe()
            rewards.append(play(action)[1])
        advantages = (np.array(rewards) - np.mean(rewards)) / (spread * np.std(rewards) + 1e-12)
        layers, state = step(layers, state, observation, actions, advantages)
    best, reward, _ = max(trials, key=lambda trial: trial[1])
    history = [trial[1] for trial in trials], [trial[2] for trial in trials]
    return Training(best, reward, *history, updates * (_BATCH + 1))
