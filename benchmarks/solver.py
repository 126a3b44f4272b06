"""CPU time to infidelity 1e-3 at a fixed duration, on one core, beside two peers.

Needs the extra ``benchmarks``. Compilation is left out for JAX and for our kernels alike. Each
figure is the median over seeds; a peer that stops short restarts, and that time counts.

The peers get every advantage that is no part of our solver's method: each its best length of slot,
unknowns in rad/ns, and a first guess of a good size.
"""

import argparse
import math
import os

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"

import jax
import jax.numpy as jnp
import numpy as np
import qutip
from qiskit.circuit.library import CCXGate, CXGate, SwapGate
from qiskit.transpiler import CouplingMap
from qutip_qtrl.pulseoptim import create_pulse_optimizer
from scipy.linalg import expm
from scipy.optimize import Bounds, minimize
from scipy.stats import unitary_group

from qiskit_epoc import Device, optimize_pulse

from common import cpu_timed, geometric_mean, print_header, print_machine, print_row

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_cpu_enable_async_dispatch", False)

GOAL = 1e-3
SLOT_SAMPLES = (5, 10, 20)
GUESS_RAD_PER_NS = 0.6
MAX_ITERATIONS, MAX_STARTS = 300, 3  # Then a slot counts as too long for the target.
TAYLOR = [1 / math.factorial(order) for order in range(10)]
TAYLOR_NS = 0.25  # The series is exact enough over this, at the rates that pulses use.
DEVICE = Device.gmon(CouplingMap.from_line(3))
CASES = [
    ("CX", CXGate().to_matrix(), 4),
    ("SWAP", SwapGate().to_matrix(), 8),
    ("Toffoli on a line", CCXGate().to_matrix(), 22),
    ("Haar 3-qubit", unitary_group.rvs(8, random_state=0), 30),
]


def qubits_of(target):
    return tuple(range(len(target).bit_length() - 1))


def ours(target, duration_ns):
    def solve(seed):
        options = {"duration_ns": duration_ns, "infidelity": GOAL, "seed": seed}
        return optimize_pulse(target, DEVICE, qubits_of(target), **options).samples.T

    return solve


def controls_of(target):
    return DEVICE.hamiltonian.local(qubits_of(target))[0].controls


def qtrl(target, operators, limits, slots, slot_ns):
    """A function from a first guess to the rates that reach the goal, or to ``None``."""
    optimizer = create_pulse_optimizer(
        qutip.qzero(len(target)),
        [qutip.Qobj(operator) for operator in operators],
        qutip.qeye(len(target)),
        qutip.Qobj(target),
        num_tslots=slots,
        evo_time=slots * slot_ns,
        amp_lbound=list(-limits),
        amp_ubound=list(limits),
        fid_err_targ=1 - np.sqrt(1 - GOAL),
        max_iter=MAX_ITERATIONS,
        dyn_type="UNIT",
        fid_params={"phase_option": "PSU"},
    )

    def descend(guess):
        optimizer.dynamics.initialize_controls(guess)
        result = optimizer.run_optimization()
        return result.final_amps if result.goal_achieved else None

    return descend


def product(left, right):
    """XLA fuses this, which on small matrices is faster than its matrix product."""
    return (left[..., None] * right[..., None, :, :]).sum(axis=-2)


def jitted_lbfgs(target, operators, limits, slots, slot_ns):
    identity = np.eye(len(target), dtype=complex)
    # A Taylor series is JAX's fastest exponential, on a slot halved until its norm is small.
    halvings = max(0, math.ceil(math.log2(slot_ns / TAYLOR_NS)))
    generators = jnp.asarray(-1j * slot_ns / 2**halvings * operators)

    @jax.jit
    @jax.value_and_grad
    def loss(flat):
        exponents = jnp.tensordot(flat.reshape(slots, -1), generators, 1)
        squares = product(exponents, exponents)
        cubes = product(squares, exponents)
        low, middle, high = (
            TAYLOR[k] * identity + TAYLOR[k + 1] * exponents + TAYLOR[k + 2] * squares
            for k in (0, 3, 6)
        )
        steps = low + product(cubes, middle + product(cubes, high + TAYLOR[9] * cubes))
        for _ in range(halvings):
            steps = product(steps, steps)
        total, _ = jax.lax.scan(lambda total, step: (product(step, total), None), identity, steps)
        return 1 - jnp.abs(jnp.vdot(target, total)) ** 2 / len(target) ** 2

    def stop_at_goal(intermediate_result):
        if intermediate_result.fun < 0.99 * GOAL:
            raise StopIteration

    def descend(guess):
        result = minimize(
            lambda flat: tuple(np.asarray(part) for part in loss(flat)),
            guess.ravel(),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(np.tile(-limits, slots), np.tile(limits, slots)),
            callback=stop_at_goal,
            options={"maxiter": MAX_ITERATIONS},
        )
        return result.x.reshape(slots, -1) if result.fun < GOAL else None

    loss(np.zeros(slots * len(operators)))[0].block_until_ready()
    return descend


def peer(method, target, duration_ns, slot_samples):
    """``method`` on slots, with its unknowns in rad/ns. It gives the device's samples."""
    controls, slot_ns = controls_of(target), slot_samples * DEVICE.dt_ns
    controls = controls - np.einsum("kii,ab->kab", controls, np.eye(len(target))) / len(target)
    limits, slots = np.linalg.norm(controls, 2, axis=(1, 2)), round(duration_ns / slot_ns)
    descend = method(target, controls / limits[:, None, None], limits, slots, slot_ns)

    def solve(seed):
        rng = np.random.default_rng(seed)
        for _ in range(MAX_STARTS):
            guess = rng.uniform(-GUESS_RAD_PER_NS, GUESS_RAD_PER_NS, (slots, len(limits)))
            if (rates := descend(np.clip(guess, -limits, limits))) is not None:
                return np.repeat(rates / limits, slot_samples, axis=0)
        return None

    return solve


def seconds_to_goal(solve, target, duration_ns, seed):
    """Infinite if the solver gave up. Every answer is checked with SciPy's exponential."""
    seconds, amplitudes = cpu_timed(solve, seed)
    if amplitudes is None:
        return math.inf
    assert len(amplitudes) == round(duration_ns / DEVICE.dt_ns)
    assert np.abs(amplitudes).max() < 1 + 1e-9
    total = np.eye(len(target))
    for step in expm(-1j * DEVICE.dt_ns * np.tensordot(amplitudes, controls_of(target), 1)):
        total = step @ total
    assert 1 - abs(np.vdot(target, total)) ** 2 / len(target) ** 2 < 1.001 * GOAL
    return seconds


def median_seconds(solve, target, duration_ns, seeds):
    times = [seconds_to_goal(solve, target, duration_ns, seed) for seed in range(seeds)]
    return float(np.median(times))


def at_its_best(method, target, duration_ns, seeds):
    """The peer's least median time, and the slot that gave it."""
    solvers = {slot: peer(method, target, duration_ns, slot) for slot in SLOT_SAMPLES}
    return min((median_seconds(s, target, duration_ns, seeds), k) for k, s in solvers.items())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    seeds = parser.parse_args().seeds
    print_machine()
    print_header(
        "Target", "qutip-qtrl (ms)", "Its slot", "JAX (ms)", "Its slot", "Ours (ms)",
        "qtrl / ours", "JAX / ours",
    )  # fmt: skip
    ratios = []
    for name, target, duration_ns in CASES:
        peers = [at_its_best(m, target, duration_ns, seeds) for m in (qtrl, jitted_lbfgs)]
        solve = ours(target, duration_ns)
        solve(seeds)  # Loads the kernels.
        own = median_seconds(solve, target, duration_ns, seeds)
        ratios.append([seconds / own for seconds, _ in peers])
        cells = [cell for seconds, slot in peers for cell in (1e3 * seconds, slot)]
        print_row(f"{name}, {duration_ns} ns", *cells, 1e3 * own, *ratios[-1])
    print_row("Geometric mean", *[""] * 5, *map(geometric_mean, zip(*ratios, strict=True)))


if __name__ == "__main__":
    main()
