"""CPU time to infidelity 1e-3 at a fixed duration, on one core, beside two peers.

Needs the extra ``benchmarks``. Compilation is left out for JAX and for our kernels alike. Each
figure is the median over seeds; a peer that stops short restarts, and that time counts.

The peers get every advantage that is no part of our solver's method: each its best length of slot,
unknowns in rad/ns, and a first guess of a good size.

The second table sets the useful arithmetic of one of our steps against the core's peak.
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
from qiskit_epoc.control.attempt import Problem
from qiskit_epoc.control.kernels.compiler import kernel
from qiskit_epoc.control.kernels.simd import LANES, fma, load, store
from qiskit_epoc.control.search import rough_start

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


@kernel
def multiply_add(values, rounds):
    """Six independent chains of vectors, which stay in registers."""
    a, b, c = load(values, 0), load(values, LANES), load(values, 2 * LANES)
    d, e, f = load(values, 3 * LANES), load(values, 4 * LANES), load(values, 5 * LANES)
    factor, term = values[0], load(values, 6 * LANES)
    for _ in range(rounds):
        a, b, c = fma(factor, a, term), fma(factor, b, term), fma(factor, c, term)
        d, e, f = fma(factor, d, term), fma(factor, e, term), fma(factor, f, term)
    store(values, LANES, fma(factor, fma(factor, a, b), fma(factor, fma(factor, c, d), e)))
    store(values, 2 * LANES, f)


def least_seconds(function, *arguments):
    return min(cpu_timed(function, *arguments)[0] for _ in range(30))


def peak_flops():
    """In float32: the better of a bare loop of multiply-adds and BLAS's matrix product."""
    rounds, matrix = 500_000, np.ones((512, 512), np.float32)
    values = np.random.default_rng(0).uniform(0.1, 0.9, 7 * LANES).astype(np.float32)
    return max(
        2 * 6 * LANES * rounds / least_seconds(multiply_add, values, rounds),
        2 * len(matrix) ** 3 / least_seconds(np.matmul, matrix, matrix.copy()),
    )


def flops_of_step(attempt):
    """Of the sweep, the derivatives and the normal equations, without padding or zeros."""
    size, knots = len(attempt.problem.target), attempt.knots
    controls = controls_of(attempt.problem.target)
    controls = controls - np.einsum("kii,ab->kab", controls, np.eye(size)) / size
    substeps = math.ceil(attempt.grid.slots_ns.max() / attempt.step_ns)
    steps, equations = substeps * len(knots), size**2
    exponents = np.tensordot(knots * attempt.grid.slots_ns[:, None] / substeps, controls, 1)
    # Only the Taylor terms that the true norm calls for count. The kernel takes a few more.
    terms = substeps * sum(
        next(n for n in range(1, 50) if norm ** (n + 1) / math.factorial(n + 1) < 1e-4)
        for norm in np.linalg.norm(exponents, 2, axis=(1, 2))
    )
    sweep = terms * 4 * size * np.count_nonzero(np.abs(controls).sum(axis=0))
    derivatives = steps * 4 * equations * np.count_nonzero(controls)
    normal = knots.size * equations * (equations + 5) + equations**3 / 3
    return sweep + derivatives + normal


def step_and_flops(target, duration_ns):
    """The seconds that a first step adds to the evaluation of its start, and its arithmetic."""
    problem = Problem(DEVICE.hamiltonian.local(qubits_of(target))[0], target, GOAL)
    samples = round(duration_ns / DEVICE.dt_ns)

    def seconds(steps):
        attempts = [rough_start(problem, samples, 0) for _ in range(200)]
        return min(cpu_timed(each.improve, GOAL, steps, direct=True)[0] for each in attempts)

    return seconds(1) - seconds(0), flops_of_step(rough_start(problem, samples, 0))


def print_arithmetic():
    peak = peak_flops()
    print(f"\nThe core's peak is {peak / 1e9:.0f} GFLOP/s in float32.\n")
    print_header("Target", "A step (µs)", "Its kFLOP", "GFLOP/s", "Share of the peak")
    for name, target, duration_ns in CASES:
        seconds, flops = step_and_flops(target, duration_ns)
        rate = flops / seconds
        print_row(name, 1e6 * seconds, flops / 1e3, rate / 1e9, f"{rate / peak:.0%}")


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
    print_arithmetic()


if __name__ == "__main__":
    main()
