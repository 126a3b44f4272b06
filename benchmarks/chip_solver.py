"""CPU time for a block on a chip to reach infidelity 1e-3, on one core, beside jitted JAX.

Needs the extra ``benchmarks``. Both solvers get the same Hamiltonian, levels, duration, unknowns
and start, and free last Z rotations. Compilation is left out for both. Each answer is checked on
an integrator that shares no code with either.

JAX splits each step as our solver does, in single precision, with all steps' propagators made at
once. It takes shorter steps only if the check fails. L-BFGS-B gets a long memory.
"""

import argparse
import math
import os
import sys
import time
from functools import reduce
from itertools import pairwise
from pathlib import Path

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
sys.path.append(str(Path(__file__).parents[1] / "tests"))

import jax
import jax.numpy as jnp
import numpy as np
from qiskit.circuit.library import CCXGate, CXGate
from scipy.linalg import expm
from scipy.optimize import minimize

from qiskit_epoc import Device
from qiskit_epoc.control.attempt import Problem
from qiskit_epoc.control.chips.descent import Descent
from qiskit_epoc.control.chips.scenes import ALONE
from qiskit_epoc.control.chips.shape import Shape
from qiskit_epoc.control.chips.stage import FINE, ROUGH
from qiskit_epoc.control.chips.starts import starts_for
from qiskit_epoc.device.backends import fake_backend

from common import cpu_timed, geometric_mean, print_header, print_machine, print_row
from whole_chip import WholeChip

jax.config.update("jax_cpu_enable_async_dispatch", False)

GOAL, MARGIN = 1e-3, 0.9
OUR_STEPS, MEMORY, TAYLOR_ORDER = 60, 50, 7
# The gate, Manila's qubits, and samples that leave about a fifth over the shortest pulse.
CASES = [("CX", CXGate(), (1, 2), 864), ("Toffoli", CCXGate(), (1, 2, 3), 4096)]


def cut_out(qubits):
    """Those qubits of Manila as a chip of their own, since JAX is not asked to mind neighbours."""
    device = Device.from_hamiltonian(fake_backend("manila"))
    figures, pairs = device.figures, enumerate(pairwise(qubits))
    return Device.chip(
        num_qubits=len(qubits),
        frequency_ghz=[figures.frequency_ghz[qubit] for qubit in qubits],
        anharmonicity_ghz=[figures.anharmonicity_ghz[qubit] for qubit in qubits],
        coupling_ghz={(k, k + 1): figures.coupling_ghz[pair] for k, pair in pairs},
        rabi_ghz=[figures.rabi_ghz[qubit] for qubit in qubits],
        dt_ns=device.dt_ns,
    )


def true_error(device, shape, target, unknowns):
    chip = WholeChip(device.figures)
    lines = {f"d{k}": row for k, row in enumerate(shape.lines(unknowns)[0].T)}
    actual = chip.play(lines, device.hamiltonian.carriers_ghz, device.dt_ns, np.eye(len(target)))
    overlaps = np.mean(target.conj() * actual, axis=1)
    guess = np.angle(overlaps[0] / overlaps[2 ** np.arange(device.num_qubits)])
    return minimize(lambda z: 1 - abs(np.exp(1j * chip.bits @ z) @ overlaps) ** 2, guess).fun


def ours(model, samples, target, start):
    """The unknowns that reach the goal, or ``None``, and the steps taken."""
    descent = Descent(Shape(model, samples), start, Problem(model, target, GOAL))
    for accuracy, fewer in ((ROUGH, 1), (FINE, 0)):
        descent.watch({ALONE: 1.0}, accuracy, fewer)
        if not descent.run(lambda errors: errors[0] / GOAL / MARGIN, OUR_STEPS, patient=True):
            return None, descent.steps
    return descent.unknowns, descent.steps


def product(left, right):
    """XLA fuses this, which on small matrices is faster than its matrix product."""
    return (left[..., None] * right[..., None, :, :]).sum(axis=-2)


def jax_loss(device, shape, target, width):
    """The infidelity and its gradient, in steps of ``width`` samples."""
    chip, modes, dt = WholeChip(device.figures), shape.model.patch.modes, device.dt_ns
    count, level = len(modes), np.arange(modes[0].levels)
    lowering, identity = np.diag(np.sqrt(level[1:]), 1), np.eye(len(level))
    each = [
        reduce(np.kron, [lowering if k == m else identity for k in reversed(range(count))])
        for m in range(count)
    ]
    hopping = sum(j * each[a].T @ each[b] for a, b, j in shape.model.patch.couplings)
    half_kick = expm(-0.5j * width * dt * (hopping + hopping.T))
    kick, first, last = (
        half_kick @ half_kick,
        half_kick @ chip.basis,
        chip.basis.T @ half_kick.conj(),
    )
    offsets = np.array([mode.carrier - modes[0].carrier for mode in modes])
    own = np.array([mode.energies() - mode.carrier * level for mode in modes])
    own -= own.mean(axis=1, keepdims=True)  # It keeps the series short.
    times = (np.arange(shape.samples) + 0.5) * dt
    edges = np.arange(0, shape.samples + 1, width) * dt
    frames = np.exp(-1j * edges[:, None, None] * offsets[:, None] * level)
    frames = frames[1:, :, :, None] * frames[:-1, :, None, :].conj()
    wanted = np.exp(-1j * chip.bits @ offsets * shape.duration_ns)[:, None] * target
    rates = np.array([mode.drive for mode in modes])
    place = times / shape.duration_ns * (shape.knots + 1)
    before, rise = place.astype(int), np.sin(np.pi / 2 * (place % 1)) ** 2
    tones = [modes[tone].carrier - modes[line].carrier for line, tone in shape.voices]
    waves = np.exp(1j * np.outer(tones, times))
    mixer = np.array([[(v.line == m) / rates[m] for v in shape.voices] for m in range(count)])

    def propagators(unknowns):
        pairs = unknowns.reshape(len(shape.voices), -1, 2)
        knots = jnp.pad(pairs[..., 0] + 1j * pairs[..., 1], ((0, 0), (1, 1)))
        drives = mixer @ ((knots[:, before] * (1 - rise) + knots[:, before + 1] * rise) * waves)
        drives *= rates[:, None] * (1 + (drives.real**2 + drives.imag**2) ** 4) ** -0.125
        drives = drives.T[:, :, None, None]
        exponents = (
            -1j * dt * (own[:, None] * identity + drives * lowering + drives.conj() * lowering.T)
        )
        square = product(exponents, exponents)
        terms = [
            identity / math.factorial(k) + exponents / math.factorial(k + 1)
            for k in range(0, TAYLOR_ORDER, 2)
        ]
        steps = reduce(lambda total, term: term + product(square, total), terms[::-1])
        while len(steps) > shape.samples // width:
            steps = product(steps[1::2], steps[::2])
        return steps * frames

    def step(states, ladders):
        for mode in range(count):
            states = states.reshape(len(level) ** (count - 1 - mode), len(level), -1)
            states = product(ladders[mode], states)
        return kick.astype(np.complex64) @ states.reshape(first.shape), None

    def loss(unknowns):
        states, _ = jax.lax.scan(step, first.astype(np.complex64), propagators(unknowns))
        overlaps = jnp.mean(wanted.conj() * (last @ states), axis=1)
        norm = jnp.sum(jnp.abs(states) ** 2) / len(target)  # Rounding takes some.
        fixed, turns = jax.lax.stop_gradient(overlaps), jnp.zeros(count)
        for qubit in [*range(count)] * 4:
            turned = fixed * jnp.exp(1j * chip.bits @ turns)
            ones = turned @ chip.bits[:, qubit]
            turns = turns.at[qubit].add(jnp.angle((turned.sum() - ones) * ones.conj()))
        return 1 - jnp.abs(jnp.exp(1j * chip.bits @ turns) @ overlaps) ** 2 / norm

    return jax.jit(jax.value_and_grad(loss))


def peer(losses, start, is_right, seconds):
    """The CPU seconds, the gradients and the last unknowns. Checks are not counted.

    It goes on with the next of ``losses`` if the check fails, and stops after ``seconds``.
    """
    spent, gradients, unknowns = 0.0, 0, start

    def stop(intermediate_result):
        if intermediate_result.fun < MARGIN * GOAL or time.process_time() > end:
            raise StopIteration

    for loss in losses:
        end = time.process_time() + seconds - spent
        taken, result = cpu_timed(
            minimize,
            lambda flat, loss=loss: tuple(np.asarray(x, float) for x in loss(flat)),
            unknowns,
            jac=True,
            method="L-BFGS-B",
            callback=stop,
            options={"maxcor": MEMORY, "ftol": 0, "gtol": 0, "maxfun": 10**6, "maxiter": 10**6},
        )
        spent, gradients, unknowns = spent + taken, gradients + result.nfev, result.x
        if spent > seconds or is_right(unknowns):
            break
    return spent, gradients, unknowns


def compare(name, gate, qubits, samples, seeds, seconds):
    device, target = cut_out(qubits), gate.to_matrix()
    model = device.hamiltonian.local(tuple(range(len(qubits))))[0]
    shape = Shape(model, samples)
    losses = [jax_loss(device, shape, target, width) for width in (4, 2, 1)]
    for loss in losses:
        loss(np.zeros(shape.size))[0].block_until_ready()

    def error(unknowns):
        return true_error(device, shape, target, unknowns)

    ratios = []
    for seed in range(seeds):
        start = shape.unknowns(starts_for(model.patch)[0](shape, np.random.default_rng(seed)))
        ours(model, samples, target, start)  # Loads the kernels.
        own, (found, steps) = cpu_timed(ours, model, samples, target, start)
        taken, gradients, reached = peer(losses, start, lambda x: error(x) < GOAL, seconds)
        errors = error(reached), math.nan if found is None else error(found)
        ratios.append(taken / own if errors[1] < GOAL else math.nan)
        title = f"{name}, {shape.duration_ns:.0f} ns, {shape.size} unknowns"
        ratio = ratios[-1] if errors[0] < GOAL else f"over {ratios[-1]:.0f}"
        print_row(title, taken, gradients, errors[0], own, steps, errors[1], ratio)
    if seeds > 1:
        print_row(f"**{name}, geometric mean**", *[""] * 6, geometric_mean(ratios))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=[7, 1], help="for each block")
    parser.add_argument("--seconds", type=float, default=90, help="after which JAX is stopped")
    arguments = parser.parse_args()
    print_machine()
    print_header(
        "Block", "JAX (s)", "Gradients", "Its error", "Ours (s)", "Steps", "Our error", "JAX / ours"
    )
    for case, seeds in zip(CASES, arguments.seeds, strict=True):
        if seeds:
            compare(*case, seeds, arguments.seconds)


if __name__ == "__main__":
    main()
